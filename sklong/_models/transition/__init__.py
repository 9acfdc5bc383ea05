"""The joint transition model of Zeng and Cook."""
