"""MTREM's two links, and the convolution equation that gives Δ* under each."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit, ndtr, ndtri

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._models.mtrem.numerics import increasing_roots, log_density, probit_terms
from sklong._structures.normal import cdf_and_density
from sklong._structures.quadrature import normal_nodes

LOGIT_PER_PROBIT = 15 / 16 * np.pi / np.sqrt(3)  # Johnson, Kotz and Balakrishnan's constant, 1.700437


class Centre(NamedTuple):
    """Δ*, with its derivatives by the transition model's predictor and by the random effect's sd."""

    value: Array
    by_predictor: Array
    by_sd: Array
    predictors: Array | float
    mixed: Array
    sds: Array


class Link:
    """A distribution function F that is symmetric about 0, so that both tails are exact."""

    unit: float  # of its predictors, per unit of a probit
    reach: float  # the predictor beyond which a probability is within 1e-21 of certain
    # Where the likelihood rises for ever, a penalty holds the fit near these limits. Within them there is no penalty.
    max_sd: float  # a latent correlation of 0.96
    max_gamma: float  # a change of state once in 3,000 or 4,000 steps; beyond it the constraint is all but a kink

    def cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def quantile(self, p: Array) -> Array:
        raise NotImplementedError

    def density(self, x: Array) -> Array:
        raise NotImplementedError

    def log_slope(self, x: Array) -> Array:
        """The derivative of the log density."""
        raise NotImplementedError

    def cdf_and_hazard(self, x: Array) -> tuple[Array, Array]:
        """F and the derivative of log F, both right wherever F is above 1e-290."""
        raise NotImplementedError

    def terms(self, sign: Array, predictor: Array) -> tuple[Array, Array, Array]:
        """log F(sign · predictor) and its two derivatives. Sign 0, an empty cell, gives log ½ and no derivative."""
        raise NotImplementedError

    def centre(self, predictor: Array, sd: Array, n_nodes: int) -> Centre:
        """The Δ* for which F(Δ* + sd · z) averages to F(predictor) over a standard normal z."""
        raise NotImplementedError


class Probit(Link):
    unit, reach, max_sd, max_gamma = 1.0, 10.0, 5.0, 7.0

    def cdf(self, x: Array) -> Array:
        return ndtr(x)

    def quantile(self, p: Array) -> Array:
        return ndtri(p)

    def density(self, x: Array) -> Array:
        return np.exp(log_density(x))

    def log_slope(self, x: Array) -> Array:
        return -x

    def cdf_and_hazard(self, x: Array) -> tuple[Array, Array]:
        cdf, density = cdf_and_density(x)
        return cdf, np.divide(density, cdf, out=density)

    def terms(self, sign: Array, predictor: Array) -> tuple[Array, Array, Array]:
        return probit_terms(sign, predictor)

    def centre(self, predictor: Array, sd: Array, n_nodes: int) -> Centre:
        """In closed form, (17) and (19)."""
        scale = np.sqrt(1 + sd**2)
        share = sd / scale
        return Centre(scale * predictor, scale, predictor * share, 0.0, share, predictor / (scale * scale * scale))


class Logit(Link):
    unit, reach, max_sd, max_gamma = LOGIT_PER_PROBIT, 50.0, 8.5, 16.0

    def cdf(self, x: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-x, 700.0)))

    def quantile(self, p: Array) -> Array:
        return logit(p)

    def density(self, x: Array) -> Array:
        tail = np.exp(-np.abs(x))
        return tail / (1 + tail) ** 2

    def log_slope(self, x: Array) -> Array:
        return -np.tanh(x / 2)

    def cdf_and_hazard(self, x: Array) -> tuple[Array, Array]:
        odds = np.exp(np.minimum(-x, 700.0))
        cdf = 1 / (1 + odds)
        return cdf, odds * cdf

    def terms(self, sign: Array, predictor: Array) -> tuple[Array, Array, Array]:
        return log_expit(sign * predictor), sign * expit(-sign * predictor), -np.abs(sign) * self.density(predictor)

    def centre(self, predictor: Array, sd: Array, n_nodes: int) -> Centre:
        """Solved on the quadrature's nodes. Δ* is odd in the predictor, so the lower tail serves for both."""
        side, sd = np.where(predictor > 0, -1.0, 1.0), np.broadcast_to(sd, predictor.shape)
        low, spread = (side * predictor).ravel(), sd.ravel()
        held, out = np.maximum(low, -200.0), np.empty((6, len(low)))  # out there Δ* is the predictor less sd² / 2
        for at in slices(len(low), max(2**15 // n_nodes, 64)):
            out[:, at] = self._lower_centre(held[at], spread[at], *useful_nodes(n_nodes))
        out[0] += low - held
        value, by_predictor, by_sd, predictors, mixed, sds = out.reshape(6, *predictor.shape)
        return Centre(side * value, by_predictor, side * by_sd, side * predictors, mixed, side * sds)

    def _lower_centre(self, predictor: Array, sd: Array, nodes: Array, weights: Array) -> tuple[Array, ...]:
        target, shifts = log_expit(predictor), sd * nodes[:, None]

        def excess(at: Array, centre: Array) -> tuple[Array, Array]:
            event = self.cdf(centre + shifts[:, at])
            total = weights @ event
            return np.log(total) - target[at], 1 - weights @ (event * event) / total

        start = predictor * np.sqrt(1 + (sd / self.unit) ** 2)
        value = increasing_roots(excess, start, predictor - sd**2 / 2 - 1e-9, predictor + 1e-9)
        event, powers = self.cdf(value + shifts), weights * nodes ** np.arange(3)[:, None]
        height = event * (1 - event)
        first, second = powers[:2] @ height, powers @ (height * (1 - 2 * event))
        by_predictor, by_sd, second = self.density(predictor) / first[0], -first[1] / first[0], second / first[0]
        predictors = by_predictor * (self.log_slope(predictor) - second[0] * by_predictor)
        mixed = -by_predictor * (second[0] * by_sd + second[1])
        return (
            value,
            by_predictor,
            by_sd,
            predictors,
            mixed,
            -(second[0] * by_sd**2 + 2 * second[1] * by_sd + second[2]),
        )


def useful_nodes(n_nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights, less those that weigh nothing."""
    nodes, weights = normal_nodes(n_nodes)
    return nodes[weights > 1e-18], weights[weights > 1e-18]


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit()}
