"""The copula's latent process: level + drift + noise, with variances that sum to one.

The mean and covariance of (level, drift) are carried from visit to visit. An outcome says that the sum lay in an
interval, and the result is replaced by the normal law with the same two moments: assumed-density filtering. That is
exact for a subject's first outcome and approximate afterwards, and the parameters are fitted to these very forecasts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri, softmax
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._engine.batching import BLOCK_ROWS, shared, slices
from sklong._notes import warn
from sklong._structures.normal import cdf_and_density

_FAR = 40.0  # stands for an infinite threshold
_PRIOR_SD = 2.0  # of the log ratios of the variances and the log half-life: it settles what few waves leave open
_STEP = 1e-4  # of central differences


@dataclass(frozen=True)
class Steps:
    """Rows by their position within the subject. Subjects with more rows come first, so each step is a prefix."""

    rows: list[Array]
    gaps: list[Array]  # the time since the row before

    @classmethod
    def of(cls, starts: Array, time: Array) -> "Steps":
        sizes = np.diff(starts)
        first = starts[:-1][np.argsort(-sizes, kind="stable")]
        remaining = len(sizes) - np.cumsum(np.bincount(sizes))[:-1]
        rows = [first[:count] + step for step, count in enumerate(remaining)]
        return cls(rows, [time[at] - time[at - (step > 0)] for step, at in enumerate(rows)])

    def batches(self, size: int) -> Iterator["Steps"]:
        """Of so many subjects."""
        for at in slices(len(self.rows[0]), size):
            depth = sum(len(rows) > at.start for rows in self.rows)
            yield Steps([rows[at] for rows in self.rows[:depth]], [gap[at] for gap in self.gaps[:depth]])


def thresholds(proba: Array) -> Array:
    """(rows, classes + 1) limits of the intervals that have these probabilities."""
    inner = ndtri(np.clip(np.cumsum(proba[:, :-1], axis=1), 1e-15, 1 - 1e-15))
    return np.pad(inner, ((0, 0), (1, 1)), constant_values=(-_FAR, _FAR))


def interval(cuts: Array, codes: Array) -> Array:
    """(rows, 2) limits for each row's outcome; NaN if it or its margin is not known."""
    at = np.nan_to_num(codes).astype(int)[:, None] + np.arange(2)
    limits = np.take_along_axis(cuts, at, axis=1)
    return np.where(np.isnan(codes + limits.sum(axis=1))[:, None], np.nan, limits)


def probabilities(cuts: Array, mean: Array, sd: Array) -> Array:
    return np.diff(ndtr((cuts - mean[:, None]) / sd[:, None]), axis=1)


def truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log probability that a standard normal lies in an interval, and its mean and variance there."""
    sign = np.where(low + high > 0, -1.0, 1.0)  # the lower tail keeps its precision
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    (lower, at_low), (upper, at_high) = cdf_and_density(low), cdf_and_density(high)
    mass = np.maximum(upper - lower, 1e-300)
    log_mass, at_low, at_high = np.log(mass), at_low / mass, at_high / mass
    if (hard := (high < -8) | (mass < 1e-3 * upper)).any():  # far out or narrow
        upper = log_ndtr(high[hard])
        log_mass[hard] = upper + np.log(np.maximum(-np.expm1(log_ndtr(low[hard]) - upper), 1e-300))
        at_low[hard], at_high[hard] = (
            np.exp(-0.5 * limit[hard] ** 2 - log_mass[hard]) / np.sqrt(2 * np.pi) for limit in (low, high)
        )
    mean = at_low - at_high
    return log_mass, sign * mean, np.clip(1 + low * at_low - high * at_high - mean**2, 0, 1)


def forecast(steps: Steps, bounds: Array, params: Array) -> tuple[Array, Array]:
    """(sets, rows) means and standard deviations of the latent variable given earlier rows.

    Each row of `params` is one set: the variances of level and drift, and the half-life.
    """
    means, sds = np.zeros((2, len(params), len(bounds)))
    for rows, mean, sd, _ in _filter(steps, bounds, params):
        means[:, rows], sds[:, rows] = mean, sd
    return means, sds


def _filter(steps: Steps, bounds: Array, params: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Some rows at a time, with those forecasts and each outcome's log probability, which is 0 where there is none."""
    for batch in steps.batches(BLOCK_ROWS // len(params)):
        yield from _filter_batch(batch, bounds, params)


def _filter_batch(steps: Steps, bounds: Array, params: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    level, drift, half_life = params.T[:, :, None]
    # The means of level and drift, and how much the outcomes have taken off their variances and covariance.
    state = np.zeros((5, len(params), len(steps.rows[0])))
    for rows, gap in zip(steps.rows, steps.gaps, strict=True):
        m_level, m_drift, less_level, less_drift, less_both = state[:, :, : len(rows)]
        kept = 0.5 ** (shared(gap[None]) / half_life)
        m_drift *= kept
        less_drift *= kept**2
        less_both *= kept
        mean, sd = m_level + m_drift, np.sqrt(1 - less_level - less_drift - 2 * less_both)

        known = ~np.isnan(bounds[rows, 0])
        low, high = np.where(known, bounds[rows].T, [[-1.0], [1.0]])
        mass, shift, variance = truncated((low - mean) / sd, (high - mean) / sd)
        yield rows, mean, sd, known * mass
        shift, learned = known * shift, known * (1 - variance)
        to_level, to_drift = (level - less_level - less_both) / sd, (drift - less_drift - less_both) / sd
        m_level += to_level * shift
        m_drift += to_drift * shift
        less_level += to_level**2 * learned
        less_drift += to_drift**2 * learned
        less_both += to_level * to_drift * learned


def _natural(working: Array) -> Array:
    """From the log ratios of level and drift to noise, and the log of half the half-life."""
    shares = softmax(np.column_stack([working[:, :2], np.zeros(len(working))]), axis=1)
    return np.column_stack([shares[:, :2], 2 * np.exp(working[:, 2])])


def fit(steps: Steps, bounds: Array, weight: Array, response: str) -> list[float]:
    """The variances of level, drift and noise, and the half-life, that minimise the penalised one-step log loss."""
    known = ~np.isnan(bounds[:, 0])
    if sum(known[rows].any() for rows in steps.rows) < 2:
        return [0.0, 0.0, 1.0, 1.0]
    weight, size = weight / weight[known].sum(), known.sum()
    around = _STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])

    def objective(working: Array) -> tuple[float, Array]:
        points = working + around
        penalty = (points**2).sum(axis=1) / (2 * _PRIOR_SD**2 * size)
        loss = penalty - sum(mass @ weight[rows] for rows, _, _, mass in _filter(steps, bounds, _natural(points)))
        return 100 * loss[0], 100 * (loss[1:4] - loss[4:]) / (2 * _STEP)

    options: Any = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 200}
    result = minimize(objective, np.zeros(3), jac=True, method="L-BFGS-B", bounds=[(-10, 10)] * 3, options=options)
    if not result.success and np.abs(result.jac).max() > 1e-3:
        warn(
            f"The copula's dependence for {response!r} did not converge, so its forecasts may be poor. Compare them "
            "with HistoryClassifier's.",
            ConvergenceWarning,
        )
    level, drift, half_life = _natural(result.x[None])[0]
    return [level, drift, 1 - level - drift, half_life]
