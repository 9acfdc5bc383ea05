"""Marginal models for ordinal and nominal responses in longitudinal surveys."""
