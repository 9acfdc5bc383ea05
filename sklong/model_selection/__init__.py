"""Splitting panels, and comparing models across folds."""

from sklong.model_selection._compare import compare, cross_val_proba
from sklong.model_selection._split import GroupTimeSplit

__all__ = ["GroupTimeSplit", "compare", "cross_val_proba"]
