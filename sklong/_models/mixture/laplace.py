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
    residual: Array  # Σ⁻¹ (logits − mean), which at the mode is successes less their fitted number
    precision: Array  # (Σ + W⁻¹)⁻¹, where W holds the binomial variances
    inflation: Array  # I + W^½ Σ W^½
    log_joint: Array  # (subject,) the log joint density, without constants

    @property
    def loglik(self) -> Array:
        return self.log_joint - 0.5 * np.linalg.slogdet(self.inflation)[1]


def find_mode(mean: Array, covariance: Array, successes: Array, trials: Array, near: Array | None = None) -> Mode:
    """Newton's method for all subjects at once. Each stops on its own, so that none affects another."""
    logits = np.log((successes + 0.5) / (trials - successes + 0.5)) if near is None else near.copy()
    residual, log_joint = np.zeros(mean.shape), _log_binomial(mean, successes, trials)
    precision, inflation = np.empty((2, *mean.shape, mean.shape[1]))
    at = np.arange(len(mean))
    for _ in range(100):
        own = covariance if len(covariance) == 1 else covariance[at]
        new = _step(mean[at], own, successes[at], trials[at], logits[at], residual[at], log_joint[at])
        moving = np.abs(new.logits - logits[at]).max(axis=1) > 1e-9
        logits[at], residual[at], log_joint[at] = new.logits, new.residual, new.log_joint
        precision[at], inflation[at] = new.precision, new.inflation
        if not len(at := at[moving]):
            break
    return Mode(logits, residual, precision, inflation, log_joint)


def _step(
    mean: Array, covariance: Array, successes: Array, trials: Array, logits: Array, residual: Array, log_joint: Array
) -> Mode:
    """Expand about `logits`, and move from `residual` as far as raises the joint density."""
    event, other = expit(logits), expit(-logits)
    root = np.sqrt(np.maximum(trials * event * other, 1e-100))
    inflation = root[:, :, None] * covariance * root[:, None, :] + np.eye(mean.shape[1])
    inverse = inverses(inflation)
    working = root * (logits - mean) + (successes * other - (trials - successes) * event) / root
    step = root * _times(inverse, working) - residual
    for _ in range(40):
        tried = residual + step
        shift = _times(covariance, tried)
        reached = _log_binomial(mean + shift, successes, trials) - 0.5 * (tried * shift).sum(axis=1)
        worse = ~(reached >= log_joint - 1e-10 * (1 + np.abs(log_joint)))
        if not worse.any():
            break
        step[worse] *= 0.5
    return Mode(mean + shift, tried, root[:, :, None] * inverse * root[:, None, :], inflation, reached)


def _posterior(mode: Mode, covariance: Array, trials: Array) -> tuple[Array, Array, Array, Array]:
    """M = (I + ΣW)⁻¹, the posterior variances, and the first two derivatives of W by the logits."""
    event, shrinkage = expit(mode.logits), np.eye(trials.shape[1]) - covariance @ mode.precision
    unit = event * (1 - event)
    variance = np.einsum("...st,...st->...s", shrinkage, covariance)
    return shrinkage, variance, trials * unit * (1 - 2 * event), trials * unit * (1 - 6 * unit)


def gradients(mode: Mode, covariance: Array, trials: Array) -> tuple[Array, Array]:
    """The derivatives of each subject's approximate log-likelihood by the mean and by the covariance."""
    shrinkage, variance, first, _ = _posterior(mode, covariance, trials)
    implicit = np.einsum("nst,ns->nt", shrinkage, -0.5 * variance * first)  # the determinant changes with the mode
    half = (0.5 * mode.residual + implicit)[:, :, None] * mode.residual[:, None, :] - 0.5 * mode.precision
    return mode.residual + implicit, (half + half.transpose(0, 2, 1)) / 2


def second_derivatives(mode: Mode, covariance: Array, jacobian: Array, trials: Array) -> tuple[Array, Array, Array]:
    """The parts of the observed information, where `jacobian` stacks the derivatives Σₖ of the covariance.

    Parameter k moves the mode by M vₖ, with vₖ = μₖ + Σₖ · residual. With P the precision, the information on k and l
    is vₖ'A vₗ + bₖ'vₗ + vₖ'bₗ − ½ tr(P Σₖ P Σₗ), less the gradient by Σ against Σₖₗ. Returns Σₖ · residual, A and bₖ,
    with k last.
    """
    shrinkage, variance, first, second = _posterior(mode, covariance, trials)
    posterior, transposed, by_mode = shrinkage @ covariance, shrinkage.transpose(0, 2, 1), -0.5 * variance * first
    diagonal = 0.5 * variance * second + first * _times(posterior, by_mode)
    inner = np.eye(trials.shape[1]) * diagonal[:, None] - 0.5 * first[:, None] * posterior**2 * first[:, :, None]
    variances = np.einsum("nsku,nsu->nsk", np.tensordot(shrinkage, jacobian, (2, 1)), shrinkage)  # their derivatives
    mixed = mode.precision @ np.tensordot(_times(transposed, by_mode), jacobian.T, 1)
    mixed += transposed @ (0.5 * first[:, :, None] * variances)
    return np.tensordot(mode.residual, jacobian.T, 1), mode.precision + transposed @ inner @ shrinkage, mixed


def forecast(mean: Array, covariance: Array, successes: Array, trials: Array) -> tuple[Array, Array]:
    """The mean and variance of each wave's logit, given the counts at earlier waves."""
    centre = mean.copy()
    variance = np.broadcast_to(np.diagonal(covariance, axis1=1, axis2=2), mean.shape).copy()
    for t in range(1, mean.shape[1]):
        mode = find_mode(mean[:, :t], covariance[:, :t, :t], successes[:, :t], trials[:, :t])
        between = np.broadcast_to(covariance[:, t, :t], mode.residual.shape)
        centre[:, t] += (between * mode.residual).sum(axis=1)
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
