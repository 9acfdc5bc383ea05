"""Displays in the style of scikit-learn. Drawing needs matplotlib, from the ``plot`` extra."""

from sklong.plotting._correlation import CorrelationDisplay
from sklong.plotting._curves import CalibrationCurvesDisplay, RocCurvesDisplay
from sklong.plotting._folds import FoldsDisplay
from sklong.plotting._intervals import CoefficientsDisplay, ComparisonDisplay
from sklong.plotting._moments import MomentTestsDisplay
from sklong.plotting._panel import DependenceDisplay, MeansDisplay, PatternsDisplay
from sklong.plotting._probabilities import ProbabilitiesDisplay, StayersDisplay
from sklong.plotting._states import OccupancyDisplay, TransitionsDisplay
from sklong.plotting._trajectories import TrajectoriesDisplay

__all__ = [
    "CalibrationCurvesDisplay",
    "CoefficientsDisplay",
    "ComparisonDisplay",
    "CorrelationDisplay",
    "DependenceDisplay",
    "FoldsDisplay",
    "MeansDisplay",
    "MomentTestsDisplay",
    "OccupancyDisplay",
    "PatternsDisplay",
    "ProbabilitiesDisplay",
    "RocCurvesDisplay",
    "StayersDisplay",
    "TrajectoriesDisplay",
    "TransitionsDisplay",
]
