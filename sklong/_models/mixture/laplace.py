"""Laplace's approximation for binomial counts whose logits are jointly normal.

Arrays are (subject, wave), with zero trials at a missed wave. Covariances are (subject or 1, wave, wave), and may be
singular: nothing here inverts one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sklong._arrays import Array
from sklong._linalg import inverses


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...st,...t->...s", matrices, vectors)


def _log_binomial(logits: Array, successes: Array, trials: Array) -> Array:
    against = np.where(logits > 0, successes - trials, successes) * logits
    return (against - trials * np.log1p(np.exp(-np.abs(logits)))).sum(axis=1)


@dataclass(frozen=True)
class Mode:
    """The logits' posterior mode, and the normal approximation there."""

    logits: Array
    pull: Array  # Σ⁻¹ (logits − mean)
    precision: Array  # (Σ + W⁻¹)⁻¹, where W holds the binomial variances
    inflation: Array  # I + W^½ Σ W^½
    height: Array  # (subject,) the log joint density, without constants

    @property
    def loglik(self) -> Array:
        return self.height - 0.5 * np.linalg.slogdet(self.inflation)[1]


def find_mode(mean: Array, covariance: Array, successes: Array, trials: Array, near: Array | None = None) -> Mode:
    """Newton's method for all subjects at once. Each stops on its own, so that none affects another."""
    logits = np.log((successes + 0.5) / (trials - successes + 0.5)) if near is None else near.copy()
    pull, height = np.zeros(mean.shape), _log_binomial(mean, successes, trials)
    precision, inflation = np.empty((2, *mean.shape, mean.shape[1]))
    at = np.arange(len(mean))
    for _ in range(100):
        own = covariance if len(covariance) == 1 else covariance[at]
        new = _step(mean[at], own, successes[at], trials[at], logits[at], pull[at], height[at])
        moving = np.abs(new.logits - logits[at]).max(axis=1) > 1e-9
        logits[at], pull[at], height[at] = new.logits, new.pull, new.height
        precision[at], inflation[at] = new.precision, new.inflation
        if not len(at := at[moving]):
            break
    return Mode(logits, pull, precision, inflation, height)


def _step(
    mean: Array, covariance: Array, successes: Array, trials: Array, logits: Array, pull: Array, height: Array
) -> Mode:
    """Expand about `logits`, and move from `pull` as far as raises the height."""
    event, other = expit(logits), expit(-logits)
    root = np.sqrt(np.maximum(trials * event * other, 1e-100))
    inflation = root[:, :, None] * covariance * root[:, None, :] + np.eye(mean.shape[1])
    inverse = inverses(inflation)
    working = root * (logits - mean) + (successes * other - (trials - successes) * event) / root
    step = root * _times(inverse, working) - pull
    for _ in range(40):
        tried = pull + step
        shift = _times(covariance, tried)
        reached = _log_binomial(mean + shift, successes, trials) - 0.5 * (tried * shift).sum(axis=1)
        worse = ~(reached >= height - 1e-10 * (1 + np.abs(height)))
        if not worse.any():
            break
        step[worse] *= 0.5
    return Mode(mean + shift, tried, root[:, :, None] * inverse * root[:, None, :], inflation, reached)


def gradients(mode: Mode, covariance: Array, trials: Array) -> tuple[Array, Array]:
    """The derivatives of each subject's approximate log-likelihood by the mean and by the covariance."""
    event, spread = expit(mode.logits), mode.precision @ covariance
    variance = np.diagonal(covariance, axis1=1, axis2=2) - (covariance * spread).sum(axis=1)
    skew = -0.5 * variance * trials * event * (1 - event) * (1 - 2 * event)
    moving = skew - _times(spread, skew)  # the determinant changes as the mode moves
    half = (0.5 * mode.pull + moving)[:, :, None] * mode.pull[:, None, :] - 0.5 * mode.precision
    return mode.pull + moving, (half + half.transpose(0, 2, 1)) / 2


def forecast(mean: Array, covariance: Array, successes: Array, trials: Array) -> tuple[Array, Array]:
    """The mean and variance of each wave's logit, given the counts at earlier waves."""
    centre = mean.copy()
    variance = np.broadcast_to(np.diagonal(covariance, axis1=1, axis2=2), mean.shape).copy()
    for t in range(1, mean.shape[1]):
        mode = find_mode(mean[:, :t], covariance[:, :t, :t], successes[:, :t], trials[:, :t])
        between = np.broadcast_to(covariance[:, t, :t], mode.pull.shape)
        centre[:, t] += (between * mode.pull).sum(axis=1)
        variance[:, t] -= np.einsum("ns,nst,nt->n", between, mode.precision, between)
    return centre, np.maximum(variance, 0.0)


def mean_proportion(centre: Array, spread: Array | float, widest: float) -> Array:
    """E expit(centre + spread · Z), for spreads up to `widest`.

    The trapezoid rule is exact to about 1e-11 at this step, where Gauss-Hermite needs ever more nodes as the spread
    grows.
    """
    nodes = np.linspace(-8, 8, 1 + 2 * int(np.ceil(11 * np.clip(widest, 1.0, 100.0))))
    weights = np.exp(-0.5 * nodes**2)
    total = np.zeros(len(centre))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * expit(centre + spread * node)
    return np.minimum(total, 1.0)
