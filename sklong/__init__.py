"""scikit-learn estimators for longitudinal data."""

from sklong._data.design import SurveyDesign
from sklong._data.dropout import Dropout
from sklong._description.describe import describe_panel
from sklong._description.report import PanelDescription
from sklong._dichotomized import DichotomizedClassifier
from sklong._forecasters.copula import CopulaClassifier
from sklong._forecasters.history import HistoryClassifier, HistoryRegressor
from sklong._models.gee.estimator import GEEClassifier, GEERegressor
from sklong._models.gmm.estimator import GMMClassifier, GMMRegressor
from sklong._models.mixed.estimator import MixedClassifier, MixedRegressor
from sklong._models.mixture.estimator import LogitNormalBinomial
from sklong._models.mtrem.estimator import MTREMClassifier
from sklong._models.ordinal.estimator import OrdinalGEEClassifier
from sklong._models.qls.binomial import QLSBinomial
from sklong._models.qls.estimator import QLSClassifier, QLSRegressor
from sklong._models.transition.estimator import TransitionClassifier
from sklong._results.summary import Summary

__version__ = "1.1.0"

__all__ = [
    "CopulaClassifier",
    "DichotomizedClassifier",
    "Dropout",
    "GEEClassifier",
    "GEERegressor",
    "GMMClassifier",
    "GMMRegressor",
    "HistoryClassifier",
    "HistoryRegressor",
    "LogitNormalBinomial",
    "MTREMClassifier",
    "MixedClassifier",
    "MixedRegressor",
    "OrdinalGEEClassifier",
    "PanelDescription",
    "QLSBinomial",
    "QLSClassifier",
    "QLSRegressor",
    "Summary",
    "SurveyDesign",
    "TransitionClassifier",
    "describe_panel",
]
