"""scikit-learn estimators for longitudinal data."""

from sklong._gee.estimators import GEEClassifier, GEERegressor
from sklong._panel.design import SurveyDesign
from sklong._results.summary import Summary

__version__ = "1.0.0"

__all__ = [
    "GEEClassifier",
    "GEERegressor",
    "Summary",
    "SurveyDesign",
]
