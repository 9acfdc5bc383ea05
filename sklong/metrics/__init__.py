"""Scorers for marginal and conditional predictions."""

from sklong.metrics._scorer import make_scorer

__all__ = ["make_scorer"]
