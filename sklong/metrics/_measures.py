"""Measures of a forecast with no empty cell, under row weights."""

from collections.abc import Callable

import numpy as np

from sklong._arrays import Array
from sklong.metrics._forecasts import Forecast


def auroc_by_weights(forecast: Forecast) -> Callable[[Array], float]:
    """AUROC as a function of row weights, so that a bootstrap sorts only once.

    With more than two classes it is the mean, over those present, of each against the rest.
    """
    n_classes = forecast.predicted.shape[1]
    slots = []
    for k in range(1 if n_classes == 2 else 0, n_classes):
        distinct, rank = np.unique(forecast.predicted[:, k], return_inverse=True)
        slots.append((2 * rank + (forecast.truth == k), 2 * len(distinct)))

    def area(weight: Array) -> float:
        areas = []
        for slot, size in slots:
            others, cases = np.bincount(slot, weight, size).reshape(-1, 2).T
            if pairs := cases.sum() * others.sum():
                areas.append(cases @ (np.cumsum(others) - others / 2) / pairs)
        return float(np.mean(areas)) if areas else np.nan

    return area


def auroc(forecast: Forecast, weight: Array) -> float:
    return auroc_by_weights(forecast)(weight)


def _of_outcome(forecast: Forecast) -> Array:
    return forecast.predicted[np.arange(len(forecast.truth)), forecast.truth.astype(int)]


def _errors(forecast: Forecast) -> Array:
    return forecast.predicted - (forecast.truth[:, None] == np.arange(forecast.predicted.shape[1]))


def log_losses(forecast: Forecast) -> Array:
    return -np.log(np.maximum(_of_outcome(forecast), np.finfo(float).eps))


def log_loss(forecast: Forecast, weight: Array) -> float:
    return float(np.average(log_losses(forecast), weights=weight))


def epcp(forecast: Forecast, weight: Array) -> float:
    """The expected proportion of correct predictions: the mean probability given to what happened."""
    return float(np.average(_of_outcome(forecast), weights=weight))


def brier(forecast: Forecast, weight: Array) -> float:
    """Summed over classes; with two, for the event alone, as in scikit-learn."""
    squares = (_errors(forecast) ** 2).sum(axis=1)
    return float(np.average(squares, weights=weight)) / (2 if forecast.predicted.shape[1] == 2 else 1)


def rps(forecast: Forecast, weight: Array) -> float:
    """The ranked probability score: the mean Brier score over the cuts between ordered classes."""
    return float(np.average((np.cumsum(_errors(forecast), axis=1)[:, :-1] ** 2).mean(axis=1), weights=weight))


def mean_squared_error(forecast: Forecast, weight: Array) -> float:
    return float(np.average((forecast.truth - forecast.predicted) ** 2, weights=weight))


def r2(forecast: Forecast, weight: Array) -> float:
    spread = np.average((forecast.truth - np.average(forecast.truth, weights=weight)) ** 2, weights=weight)
    return float(1 - mean_squared_error(forecast, weight) / spread) if spread > 0 else np.nan
