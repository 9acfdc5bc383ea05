"""A first look at a panel, before any model."""
