"""Calibration slope and intercept."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logit

from sklong._arrays import Array
from sklong.metrics._forecasts import Forecast


def calibration(forecast: Forecast, weight: Array) -> tuple[float, float]:
    """The slope of the outcome on its forecast, and the intercept with that slope held at 1. NaN if there is none.

    Probabilities are taken as logits, in a logistic regression. With more than two classes the results are averaged
    over the cuts between them.
    """
    if forecast.classes is None:
        predicted = forecast.predicted
        centred = predicted - np.average(predicted, weights=weight)
        slope = (weight * centred) @ forecast.truth / (weight @ centred**2) if np.ptp(predicted) > 0 else np.nan
        return float(slope), float(np.average(forecast.truth - predicted, weights=weight))
    found = []
    for cut in range(1, len(forecast.classes)):
        event = forecast.truth >= cut
        if event.any() and not event.all():
            logits = logit(np.clip(forecast.predicted[:, cut:].sum(axis=1), 1e-15, 1 - 1e-15))
            found.append((_slope(event, logits, weight), _intercept(event, logits, weight)))
    slope, intercept = np.mean(found, axis=0) if found else (np.nan, np.nan)
    return float(slope), float(intercept)


def _intercept(event: Array, logits: Array, weight: Array) -> float:
    return float(brentq(lambda shift: weight @ (event - expit(logits + shift)), -100, 100))


def _slope(event: Array, logits: Array, weight: Array) -> float:
    if logits[event].min() >= logits[~event].max() or logits[event].max() <= logits[~event].min():
        return np.nan  # the forecasts are constant, or separate the outcomes
    spread = logits.std()
    design = np.column_stack([np.ones(len(logits)), (logits - logits.mean()) / spread])
    params, sign = np.zeros(2), 2.0 * event - 1
    for _ in range(100):
        mean, before = expit(design @ params), weight @ log_expit(sign * (design @ params))
        step = np.linalg.solve(design.T * (weight * mean * (1 - mean)) @ design, (weight * (event - mean)) @ design)
        while weight @ log_expit(sign * (design @ (params + step))) < before:
            step /= 2
        params += step
        if np.abs(step).max() < 1e-9:
            return float(params[1] / spread)
    return np.nan
