"""Each row's integral over its random effect, in (21) and (22) of Asar and Ilk, with two analytic derivatives."""

from typing import NamedTuple

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._models.mtrem.links import Link, Probit, useful_nodes

_POINTS = 2**17  # cells times nodes at a time, to stay in the processor's cache


class Integral(NamedTuple):
    """A weighted log-likelihood. First derivatives are (response, row), and second ones (response, response, row)."""

    loglik: float
    by_predictor: Array
    by_sd: Array
    predictors: Array
    mixed: Array  # by a predictor and then by an sd
    sds: Array


def _posterior(link: Link, x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """From signed predictors, (response, node, row): each row's log-likelihood, its nodes' shares, and (log F)'."""
    chance, slope = link.cdf_and_hazard(x)
    joint, peak = chance.prod(axis=0), 0.0
    joint *= weights[:, None]
    if (total := joint.sum(axis=0)).min() < 1e-200:  # near enough to underflow to need logarithms
        value, slope, _ = link.terms(np.ones(1), x)
        joint = value.sum(axis=0) + np.log(weights)[:, None]
        joint = np.exp(joint - (peak := joint.max(axis=0)))
        total = joint.sum(axis=0)
    joint *= 1 / total
    return peak + np.log(total), joint, slope


def _posterior_moments(link: Link, sign: Array, centre: Array, sd: Array, n_nodes: int) -> tuple[Array, Array, Array]:
    """By Gauss-Hermite quadrature, (28): each row's log-likelihood, E(uⱼ zʳ), and E(uⱼ uₗ zʳ) with uⱼ' added if j = l.

    uⱼ is the derivative of a cell's log-probability by its predictor, centre + sd · z. The power r is the first axis.
    """
    (nodes, weights), probit = useful_nodes(n_nodes), isinstance(link, Probit)
    (k, n), powers, own = sign.shape, nodes ** np.arange(4)[:, None], np.arange(len(sign))
    loglik, single, pairs = np.empty(n), np.empty((k, 4, n)), np.zeros((k, k, 3, n))
    signed_centre, signed_sd = sign * centre, sign * sd
    for at in slices(n, max(_POINTS // (k * len(nodes)), 64)):
        x = signed_sd[:, None, at] * nodes[:, None]
        x += signed_centre[:, None, at]
        loglik[at], posterior, slope = _posterior(link, x, weights)
        weighted = np.multiply(slope, posterior, out=x)
        single[:, :, at] = powers @ weighted
        for j in range(1, k):
            pairs[j, :j, :, at] = pairs[:j, j, :, at] = powers[:3] @ (weighted[j] * slope[:j])
        if not probit:
            pairs[own, own, :, at] = powers[:3] @ (weighted * (2 * slope - 1))
    factor = sign.astype(float)
    loglik += np.log(2) * (sign == 0).sum(axis=0)  # an empty cell was given the probability ½
    single, pairs = single.transpose(1, 0, 2) * factor, pairs.transpose(2, 0, 1, 3) * (factor[:, None] * factor)
    if probit:  # u' + u² is −u times the predictor
        pairs[:, own, own] = -(centre * single[:3] + sd * single[1:])
    return loglik, single, pairs


def integrate(link: Link, sign: Array, predictor: Array, sd: Array, weight: Array, n_nodes: int) -> Integral:
    """For cells, as (response, row), whose event has the probability F(Δ* + sd · z)."""
    centre, own = link.centre(predictor, sd, n_nodes), np.arange(len(sign))
    loglik, single, pairs = _posterior_moments(link, sign, centre.value, sd, n_nodes)
    # Louis's identity gives the derivatives by Δ* and sd.
    by_centre, by_sd = single[:2]
    centres = (pairs[0] - by_centre[:, None] * by_centre) * weight
    cross = (pairs[1] - by_centre[:, None] * by_sd) * weight
    sds = (pairs[2] - by_sd[:, None] * by_sd) * weight

    by_centre, scale, slope = by_centre * weight, centre.by_predictor, centre.by_sd
    mixed = cross + centres * slope
    sds += slope[:, None] * mixed + cross.transpose(1, 0, 2) * slope
    sds[own, own] += centre.sds * by_centre
    mixed *= scale[:, None]
    mixed[own, own] += centre.mixed * by_centre
    predictors = centres * (scale[:, None] * scale)
    predictors[own, own] += centre.predictors * by_centre
    by_sd = by_sd * weight + slope * by_centre
    return Integral(float(weight @ loglik), scale * by_centre, by_sd, predictors, mixed, sds)
