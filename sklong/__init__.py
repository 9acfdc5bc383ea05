"""scikit-learn estimators for longitudinal data."""

from sklong._dichotomized import DichotomizedClassifier
from sklong._gee.estimators import GEEClassifier, GEERegressor
from sklong._gmm.estimators import GMMClassifier, GMMRegressor
from sklong._mixture.estimator import LogitNormalBinomial
from sklong._mtrem.estimator import MTREMClassifier
from sklong._ordinal.estimator import OrdinalGEEClassifier
from sklong._panel.design import SurveyDesign
from sklong._qls.binomial import QLSBinomial
from sklong._qls.estimators import QLSClassifier, QLSRegressor
from sklong._results.summary import Summary
from sklong._transition.estimator import TransitionClassifier

__version__ = "1.0.0"

__all__ = [
    "DichotomizedClassifier",
    "GEEClassifier",
    "GEERegressor",
    "GMMClassifier",
    "GMMRegressor",
    "LogitNormalBinomial",
    "MTREMClassifier",
    "OrdinalGEEClassifier",
    "QLSBinomial",
    "QLSClassifier",
    "QLSRegressor",
    "Summary",
    "SurveyDesign",
    "TransitionClassifier",
]
