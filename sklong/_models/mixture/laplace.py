"""Laplace's approximation for binomial counts whose logits are jointly normal.

Arrays are (subject, wave), with zero trials at a missed wave. Covariances are (subject or 1, wave, wave), and may be
singular: nothing here inverts one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sklong._arrays import Array
from sklong._linalg import inverses
from sklong._models.mixture.stacks import laid_out, log_determinants, product, times


def _log_binomial(logits: Array, successes: Array, trials: Array) -> Array:
    against = (successes - trials * (logits > 0)) * logits
    return (against - trials * np.log1p(np.exp(-np.abs(logits)))).sum(axis=0)


@dataclass(frozen=True)
class Mode:
    """The logits' posterior mode, and the normal approximation there."""

    logits: Array
    residual: Array  # Σ⁻¹ (logits − mean), which at the mode is successes less their fitted number
    precision: Array  # (Σ + W⁻¹)⁻¹, where W holds the binomial variances
    loglik: Array  # (subject,) without the binomial coefficients


def _empirical(successes: Array, trials: Array) -> Array:
    return np.log((successes + 0.5) / (trials - successes + 0.5))


def find_mode(mean: Array, covariance: Array, successes: Array, trials: Array, near: Array | None = None) -> Mode:
    """Newton's method for all subjects at once. Each stops on its own, so that none affects another."""
    near = _empirical(successes, trials) if near is None else near
    given = (np.ascontiguousarray(part.T) for part in (covariance, mean, successes, trials, near))
    logits, residual, log_joint, root, inverse = _climb(*given, tol=1e-9)
    loglik = log_joint + 0.5 * log_determinants(inverse)
    return Mode(laid_out(logits.T), laid_out(residual.T), laid_out(inverse * (root[:, None] * root).T), loglik)


def _climb(
    covariance: Array, mean: Array, successes: Array, trials: Array, logits: Array, *, tol: float
) -> tuple[Array, ...]:
    """Repeat `_step` from `logits` until it moves none by `tol`, and return each subject's last."""
    state = [logits, np.zeros(mean.shape), _log_binomial(mean, successes, trials)]
    given, at = [mean, successes, trials], np.arange(mean.shape[1])
    for _ in range(100):
        found = _step(covariance, *given, *state)
        if len(at) == mean.shape[1]:
            out = found
        else:
            out[0][:, at], out[1][:, at], out[2][at], out[3][:, at], out[4][at] = found
        moving = np.flatnonzero(np.abs(found[0] - state[0]).max(axis=0) > tol)
        if not len(moving):
            break
        state = list(found[:3])
        if len(moving) < len(at):
            at = at[moving]
            given, state = ([part.take(moving, axis=-1) for part in parts] for parts in (given, state))
            covariance = covariance if covariance.shape[2] == 1 else covariance.take(moving, axis=-1)
    return out


def _step(
    covariance: Array, mean: Array, successes: Array, trials: Array, logits: Array, residual: Array, log_joint: Array
) -> tuple[Array, ...]:
    """Expand about `logits`, and move from `residual` as far as raises the joint density. Subjects come last here.

    Returns the new logits, residual and density, with W^½ and (I + W^½ Σ W^½)⁻¹ at the old logits.
    """
    odds = np.exp(np.clip(logits, -700, 700))
    event, other = odds / (1 + odds), 1 / (1 + odds)
    root = np.sqrt(np.maximum(trials * event * other, 1e-100))
    inverse = inverses((root[:, None] * covariance * root + np.eye(len(mean))[..., None]).transpose(2, 0, 1))
    working = root * (logits - mean) + (successes * other - (trials - successes) * event) / root
    step = root * times(inverse, laid_out(working.T)).T - residual
    for _ in range(40):
        tried = residual + step
        shift = np.einsum("st...,t...->s...", covariance, tried)
        reached = _log_binomial(mean + shift, successes, trials) - 0.5 * (tried * shift).sum(axis=0)
        worse = ~(reached >= log_joint - 1e-10 * (1 + np.abs(log_joint)))
        if not worse.any():
            break
        step[:, worse] *= 0.5
    return mean + shift, tried, reached, root, inverse


def _posterior(mode: Mode, covariance: Array, trials: Array) -> tuple[Array, Array, Array, Array]:
    """M = (I + ΣW)⁻¹, the posterior variances, and the first two derivatives of W by the logits."""
    event, shrinkage = expit(mode.logits), np.eye(trials.shape[1]) - product(covariance, mode.precision)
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
    posterior, transposed = product(shrinkage, covariance), shrinkage.transpose(0, 2, 1)
    by_mode, waves = -0.5 * variance * first, np.arange(trials.shape[1])
    inner = posterior**2 * first[:, None] * (-0.5 * first[:, :, None])
    inner[:, waves, waves] += 0.5 * variance * second + first * times(posterior, by_mode)
    variances = np.einsum("nksu,nsu->nsk", product(shrinkage[:, None], jacobian), shrinkage)  # their derivatives
    mixed = product(mode.precision, _along(jacobian, times(transposed, by_mode)))
    mixed += product(transposed, 0.5 * first[:, :, None] * variances)
    return _along(jacobian, mode.residual), mode.precision + product(product(transposed, inner), shrinkage), mixed


def _along(jacobian: Array, vectors: Array) -> Array:
    """Σₖ times each subject's vector, with k last."""
    return laid_out(np.tensordot(jacobian, vectors.T, 1).T)


def forecast(mean: Array, covariance: Array, successes: Array, trials: Array) -> tuple[Array, Array]:
    """The mean and variance of each wave's logit, given the counts at earlier waves."""
    covariance, mean, successes, trials = (part.T.copy() for part in (covariance, mean, successes, trials))
    centre, variance = mean.copy(), np.broadcast_to(np.diagonal(covariance).T, mean.shape).copy()
    logits = _empirical(successes, trials)
    weight = trials * (successes + 0.5) * (trials - successes + 0.5) / (trials + 1) ** 2
    for t in range(1, len(mean)):
        # Start from the last mode, and for the new wave between its forecast and its own logit.
        logits[t - 1] += (centre[t - 1] - logits[t - 1]) / (1 + weight[t - 1] * np.maximum(variance[t - 1], 0.0))
        earlier = (part[:t] for part in (mean, successes, trials, logits))
        logits[:t], residual, _, root, inverse = _climb(covariance[:t, :t], *earlier, tol=1e-7)
        between = laid_out((covariance[:t, t] * root).T)
        centre[t] += (covariance[:t, t] * residual).sum(axis=0)
        variance[t] -= np.einsum("ns,ns->n", between, times(inverse, between))
    return centre.T, np.maximum(variance.T, 0.0)
