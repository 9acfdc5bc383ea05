"""The independence fit that everything starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.batching import BLOCK_ROWS, slices
from sklong._engine.blocks import LocalBlocks
from sklong._models.gee.equations import MeanModel, predictor
from sklong._models.gee.fit import MarginalFit, Problem, fit_marginal, orthonormalise
from sklong._models.gmm.equations import MomentBlock, Moments
from sklong._models.gmm.sampling import Sampling
from sklong._structures.links import Identity

FAR = 100.0  # a mean this many standard deviations from zero costs the moments' covariance too many digits


class NotEstimable(ValueError):
    """These subjects cannot support these moments."""


def cut(rows: Array, y: Array, weight: Array, covariates: Callable[[slice], Array]) -> list[MomentBlock]:
    """Blocks from (wave, subject) arrays. The subjects' weights are brought to mean 1."""
    codes, wave, weight = np.arange(y.shape[1]), np.arange(len(y))[:, None], weight / weight.max(axis=0).mean()
    parts = ((at, covariates(at)) for at in slices(len(codes), max(BLOCK_ROWS // len(y), 256)))
    return [
        MomentBlock(
            subjects=codes[at], rows=rows[:, at], x=x, covariates=x, y=y[:, at], wave=wave, weight=weight[:, at]
        )
        for at, x in parts
    ]


@dataclass(frozen=True)
class Start:
    """Independence GEE. Parameters, here and in every later step, are in the coordinates of `basis`."""

    blocks: LocalBlocks
    terms: list[str]
    intercept: bool
    basis: Basis
    fit: MarginalFit
    sampling: Sampling | None = None  # None if the subjects are independent

    def joined(self, function: Callable[[MomentBlock], Array]) -> Array:
        """For all subjects, an array whose last axis is a block's subjects."""
        return np.concatenate(self.blocks.collect(function), axis=-1)

    @cached_property
    def y(self) -> Array:
        return self.joined(lambda block: block.y)

    @cached_property
    def seen(self) -> Array:
        return self.joined(lambda block: block.seen)

    @cached_property
    def weight(self) -> Array:
        return self.joined(lambda block: block.w)

    @cached_property
    def weighted(self) -> bool:
        return bool(np.ptp(self.weight) > 1e-12)

    def covariate(self, term: int) -> Array:
        return self.joined(lambda block: block.covariates[term])

    def at_wave(self, wave: int) -> Array:
        return self.joined(lambda block: block.covariates[:, wave])

    def means(self, params: Array) -> tuple[Array, Array]:
        """μ and dμ/dη at the visits that took place."""
        return self.fit.model.link.evaluate(self.joined(lambda block: predictor(block, params))[self.seen])

    @cached_property
    def spread(self) -> float:
        """The root mean square of the raw residuals."""
        return float(np.sqrt(np.mean((self.y[self.seen] - self.means(self.fit.params)[0]) ** 2)))

    @property
    def exact(self) -> bool:
        return self.spread <= 1e-12 * np.abs(self.y).max()

    @cached_property
    def influence(self) -> Array:
        """Each subject's share of the estimate's error, (parameter, subject)."""
        return self.fit.solution.bread() @ self.joined(
            lambda block: self.fit.equations.scores(block, self.fit.params).T
        )

    @cached_property
    def _far(self) -> Array:
        spreads = np.array([self.covariate(j).std() for j in range(len(self.terms))])
        return self.intercept & (np.abs(self.basis.shift) > FAR * spreads)

    def moments(self, mask: Array, raw: bool = False) -> Moments:
        """A covariate far from zero is centred wherever that only subtracts a multiple of a moment of the intercept.

        `raw` keeps every covariate's own origin, which matters only to a weight matrix that is not estimated.
        """
        link = self.fit.model.link
        spanned = mask[0] | (np.diag(mask[0])[:, None] & (isinstance(link, Identity) and self.seen.all()))
        centred = self._far[:, None, None] & spanned & (not raw)
        return Moments(self.blocks, link, mask, centred, self.basis.shift, 1e-11 * self.spread)

    @cached_property
    def _covariates(self) -> Array:
        return self.joined(lambda block: block.covariates)

    def resampled(self, subjects: Array, weight: Array, sampling: Sampling | None) -> "Start":
        """The same fit to these subjects, with these weights."""
        rows, y, seen = (part[:, subjects] for part in (self.joined(lambda block: block.rows), self.y, self.seen))
        blocks = cut(rows, y, seen * weight, lambda at: np.take(self._covariates, subjects[at], axis=-1))
        return fit_independence(LocalBlocks(blocks), self.terms, self.intercept, self.fit.model, sampling)


def fit_independence(
    blocks: LocalBlocks, terms: list[str], intercept: bool, model: MeanModel, sampling: Sampling | None
) -> Start:
    basis = orthonormalise(blocks, intercept)
    if not basis.rank:
        raise NotEstimable("Every term is zero in every row, so no moment is left. Set fit_intercept=True.")
    return Start(blocks, terms, intercept, basis, fit_marginal(blocks, Problem(model, tol=1e-10), basis), sampling)
