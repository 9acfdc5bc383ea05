"""The logit-normal mixture of binomials (Chaganty, Sabo and Deng, 2012, section 2).

Given the probabilities p, subject i's counts y are independent binomials of n trials. The logits u of p are normal with
mean μ = Xβ and covariance Σ = φR. The likelihood (2.1) integrates u out. Laplace's approximation to its logarithm is

    log f(y | û) − ½ (û − μ)' Σ⁻¹ (û − μ) − ½ log |I + WΣ|,

where û maximises the subject's factor in (2.2), and W holds the binomial variances np(1 − p) there. The parameters are
β, then those of `Mixing`. `laplace` has û and the derivatives by μ and Σ; here the chain rule leads on from those.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Sums
from sklong._engine.layout import Layout
from sklong._linalg import block_diagonal
from sklong._models.mixture import laplace
from sklong._models.mixture.mixing import Mixing
from sklong._models.mixture.stacks import contracted, laid_out, product, times

BETA, MIXING = "coefficients", "mixing"


@dataclass(frozen=True, kw_only=True)
class CountBlock(Block):
    """Arrays are (subject, wave). A missed visit repeats a row of its subject, with no trials."""

    x: Array  # (subject, wave, term)
    successes: Array
    trials: Array


@dataclass(frozen=True)
class Integrals:
    """A block at one point. Each subject has one integral, or under independence one per row."""

    x: Array  # (integral, wave, term)
    trials: Array
    weight: Array  # (integral,)
    covariance: Array
    jacobian: Array  # of the covariance, (parameter, wave, wave)
    mode: laplace.Mode
    by_covariance: Array  # the weighted derivative of each log-likelihood
    scores: Array  # (integral, parameter), weighted

    def observed(self) -> tuple[Array, Array, Array]:
        """L, R and B, where L'R + L'B + B'L is an integral's observed information, but for the terms in `totals`.

        B has only the columns of the mixing parameters, which come last.
        """
        shifts, shifted, mixed = laplace.second_derivatives(self.mode, self.covariance, self.jacobian, self.trials)
        left, weight = np.concatenate([self.x, shifts], axis=2), self.weight[:, None, None]
        return left, product(shifted * weight, left), mixed * weight

    def turned(self) -> Array:
        """Factors T, (integral, parameter, wave, wave), such that tr(TT) is the normal model's information on Σ."""
        return product((self.mode.precision * np.sqrt(self.weight / 2)[:, None, None])[:, None], self.jacobian)


@dataclass(frozen=True)
class Mixture(Equations):
    """The score of the approximate log-likelihood, with its observed information."""

    mixing: Mixing
    layout: Layout

    def _integrals(self, block: CountBlock, params: Array) -> Integrals:
        beta, size = params[self.layout[BETA]], self.mixing.size
        covariance, jacobian = self.mixing.at(params[self.layout[MIXING]])
        successes, trials, weight = (part.reshape(-1, size) for part in (block.successes, block.trials, block.weights))
        x, trials = laid_out(block.x.reshape(*trials.shape, len(beta))), laid_out(trials)
        weight = laid_out(weight).max(axis=1)
        mode = laplace.find_mode(times(x, beta), covariance, successes, trials, block.memo.get("logits"))
        block.memo["logits"] = np.clip(mode.logits, -20, 20)  # where the next search starts
        by_mean, by_covariance = laplace.gradients(mode, covariance, trials)
        by_covariance *= weight[:, None, None]
        by_beta = np.einsum("ntp,nt->np", x, by_mean * weight[:, None])
        scores = np.hstack([by_beta, np.einsum("nst,kst->nk", by_covariance, jacobian)])
        return Integrals(x, trials, weight, covariance, jacobian, mode, by_covariance, scores)

    def scores(self, block: CountBlock, params: Array) -> Array:
        return self._integrals(block, params).scores.reshape(len(block.subjects), -1, len(params)).sum(axis=1)

    def information_factors(self, block: CountBlock, params: Array) -> tuple[Array, Array]:
        here, own = self._integrals(block, params), self.layout[MIXING]
        (left, right, mixed), turned, rows = here.observed(), here.turned(), np.eye(len(params))[own]
        rest = np.einsum("nkst,nlts->nkl", turned, turned) + self.mixing.curvature(params[own], here.by_covariance)
        mixed, shape = mixed @ rows, (len(block.subjects), -1, len(params))
        factors = [left, mixed, np.broadcast_to(rows, (len(left), *rows.shape))], [right + mixed, left, -rest @ rows]
        left, right = (np.ascontiguousarray(np.hstack(parts)).reshape(shape) for parts in factors)
        return left, right

    def sums(self, block: CountBlock, params: Array) -> Sums:
        return self.finish(params, *self.totals(block, params, True))

    def totals(self, block: CountBlock, params: Array, observed: bool) -> tuple[Any, ...]:
        """Sums for `finish`. Unless `observed`, the information is that of a normal model with covariance Σ + W⁻¹."""
        here, own = self._integrals(block, params), self.layout[MIXING]
        turned = here.turned()
        for_mixing = contracted(turned.transpose(0, 2, 3, 1), turned.transpose(0, 3, 2, 1))
        if observed:
            left, right, mixed = here.observed()
            right[..., own] += 2 * mixed  # `finish` takes the symmetric part
            information = contracted(left, right)
            information[own, own] -= for_mixing
        else:
            for_mean = contracted(here.x, product(here.mode.precision * here.weight[:, None, None], here.x))
            information = block_diagonal([for_mean, for_mixing])
        size, loglik = float(np.count_nonzero(here.trials)), here.weight @ here.mode.loglik
        return here.by_covariance.sum(axis=0), here.scores.sum(axis=0), information, size, loglik

    def finish(self, params: Array, by_covariance: Array, score: Array, information: Array, *rest: float) -> Sums:
        """Add the term in the second derivatives of Σ, which all blocks can share."""
        own, information = self.layout[MIXING], (information + information.T) / 2
        information[own, own] -= self.mixing.curvature(params[own], by_covariance)
        return Sums(score, information, *rest)
