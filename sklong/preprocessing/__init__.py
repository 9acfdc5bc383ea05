"""Transformers and multiple imputation for panels."""

from sklong.preprocessing._dichotomizer import QuantileDichotomizer
from sklong.preprocessing._impute import impute_panel
from sklong.preprocessing._lags import LagFeatures

__all__ = ["LagFeatures", "QuantileDichotomizer", "impute_panel"]
