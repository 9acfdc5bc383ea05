"""Transformers for panels."""

from sklong.preprocessing._dichotomizer import QuantileDichotomizer
from sklong.preprocessing._lags import LagFeatures

__all__ = ["LagFeatures", "QuantileDichotomizer"]
