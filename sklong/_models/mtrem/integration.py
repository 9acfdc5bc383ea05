"""Each row's integral over its random effect, in (21) and (22) of Asar and Ilk, with two analytic derivatives."""

from typing import NamedTuple

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._models.mtrem.numerics import log_cdf
from sklong._structures.quadrature import normal_nodes

_POINTS = 2**15  # cells times nodes at a time, to stay in the processor's cache


class Integral(NamedTuple):
    """A weighted log-likelihood. First derivatives are (response, row), and second ones (response, response, row)."""

    loglik: float
    by_probit: Array
    by_sd: Array
    probits: Array
    mixed: Array  # by a probit and then by an sd
    sds: Array


def _posterior_moments(sign: Array, centre: Array, sd: Array, n_nodes: int) -> tuple[Array, Array, Array]:
    """By Gauss-Hermite quadrature, (28): each row's log-likelihood, E(uⱼ zʳ) and, for j ≠ l, E(uⱼ uₗ zʳ).

    uⱼ is the derivative of a cell's log-probability by its predictor, centre + sd · z. The power r is the first axis.
    """
    nodes, weights = normal_nodes(n_nodes)
    nodes, weights = nodes[weights > 1e-18], weights[weights > 1e-18]
    (k, n), powers = sign.shape, nodes ** np.arange(4)[:, None]
    loglik, single, pairs = np.empty(n), np.empty((k, 4, n)), np.zeros((k, k, 3, n))
    centre, sd = sign * centre, sign * sd
    for at in slices(n, max(_POINTS // (k * len(nodes)), 64)):
        ratio = sd[:, None, at] * nodes[:, None]
        ratio += centre[:, None, at]
        value = log_cdf(ratio)
        ratio *= ratio
        ratio *= -0.5
        ratio -= value
        np.exp(ratio, out=ratio)  # √(2π) times the inverse Mills ratio
        posterior = value.sum(axis=0) + np.log(weights)[:, None]
        peak = posterior.max(axis=0)
        posterior = np.exp(posterior - peak)
        total = posterior.sum(axis=0)
        loglik[at] = peak + np.log(total)
        weighted = np.multiply(ratio, posterior / total, out=value)
        single[:, :, at] = powers @ weighted
        for j in range(1, k):
            pairs[j, :j, :, at] = pairs[:j, j, :, at] = powers[:3] @ (weighted[j] * ratio[:j])
    factor = sign / np.sqrt(2 * np.pi)
    loglik += np.log(2) * (sign == 0).sum(axis=0)  # an empty cell was given the probability ½
    return loglik, single.transpose(1, 0, 2) * factor, pairs.transpose(2, 0, 1, 3) * (factor[:, None] * factor)


def integrate(sign: Array, probit: Array, sd: Array, weight: Array, n_nodes: int) -> Integral:
    """For cells, as (response, row), whose event has the probability Φ(Δ* + sd · z)."""
    scale, own = np.sqrt(1 + sd**2), np.arange(len(sign))
    centre = scale * probit  # Δ*, (17) and (19)
    loglik, single, pairs = _posterior_moments(sign, centre, sd, n_nodes)
    # Louis's identity gives the derivatives by Δ* and sd. For the probit, u' + u² is −u times the predictor.
    pairs[:, own, own] = -(centre * single[:3] + sd * single[1:])
    by_centre, by_sd = single[:2]
    centres = (pairs[0] - by_centre[:, None] * by_centre) * weight
    cross = (pairs[1] - by_centre[:, None] * by_sd) * weight
    sds = (pairs[2] - by_sd[:, None] * by_sd) * weight

    by_centre, slope = by_centre * weight, probit * sd / scale  # the slope of Δ* in sd
    mixed = cross + centres * slope
    sds += slope[:, None] * mixed + cross.transpose(1, 0, 2) * slope
    sds[own, own] += probit / (scale * scale * scale) * by_centre
    mixed *= scale[:, None]
    mixed[own, own] += sd / scale * by_centre
    probits = centres * (scale[:, None] * scale)
    return Integral(float(weight @ loglik), scale * by_centre, by_sd * weight + slope * by_centre, probits, mixed, sds)
