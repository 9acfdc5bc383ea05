"""The generalised method of moments for time-dependent covariates (Yin, 2012).

Subject i has outcomes y with means μ, whose link is Xβ. For term j, the covariate's wave s and the residual's wave t,
the thesis's equation (1) is E[∂μ[s]/∂β[j] · (y[t] − μ[t])] = 0. The first factor, x[j, s] μ'[s], is the instrument.
The chosen moments make up the vector gᵢ, with the Jacobian Gᵢ and the sampling weight wᵢ. With g = Σ wᵢ gᵢ, the
estimate minimises g'Wg, where the weight matrix W = RR' inverts Σ wᵢ gᵢ gᵢ'.

W depends on all subjects, so a block has no score of its own. `Moments` adds up what the objective needs over blocks,
and at the minimum `Influence` gives the covariance layer each subject's share of the error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from sklong._arrays import Array, run_starts
from sklong._engine.batching import slices
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations
from sklong._linalg import inverse_root
from sklong._models.gee.equations import MarginalBlock, predictor
from sklong._models.gmm.sampling import Sampling
from sklong._structures.links import Identity, Link, Logit, Probit

REPEATED = 1e-10  # on the correlation scale, an eigenvalue under this share of the largest marks a repeated moment
BLOCK_CELLS = 2**16  # moments times subjects, where every moment of every subject is needed


@dataclass(frozen=True, kw_only=True)
class MomentBlock(MarginalBlock):
    """Consecutive subjects at every wave. A missed visit holds a copy of some real row, with weight 0."""

    covariates: Array  # `x` in the user's units

    @cached_property
    def seen(self) -> Array:
        return self.weights > 0

    @cached_property
    def w(self) -> Array:
        """Each subject's weight."""
        return self.weights.max(axis=0)


class Means(NamedTuple):
    """Residuals and the derivatives of the mean by its predictor, as (wave, subject), zero at missed visits."""

    residual: Array
    slope: Array
    curvature: Array
    third: Array


class Moments:
    """The moments in a (term, t, s) mask. Those in `centred` take their covariate from `shift`, not from zero.

    Moments that differ only in t share an instrument, so sums run over instruments and waves, not over moments.
    """

    def __init__(self, blocks: Blocks, link: Link, mask: Array, centred: Array, shift: Array, noise: float) -> None:
        self.blocks, self.link, self.linear, self._noise = blocks, link, isinstance(link, Identity), noise
        self.s, self.t, self.term = np.nonzero(mask.T)
        self.centred, self._n_waves = centred[self.term, self.t, self.s], mask.shape[1]
        key = 2 * (self.s * len(mask) + self.term) + self.centred
        _, first, self._instrument = np.unique(key, return_index=True, return_inverse=True)
        self._term, self._s, self._origin = self.term[first], self.s[first], (shift[self.term] * self.centred)[first]

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def n_subjects(self) -> int:
        return self.blocks.total(lambda block: (len(block.subjects),))[0]

    @cached_property
    def _by_wave(self) -> list[tuple[int, slice, slice]]:
        """Each covariate wave s, with its instruments and the range of residual waves that they meet."""
        runs = zip(pairwise(run_starts(self._s)), pairwise(run_starts(self.s)), strict=True)
        return [(self.s[a], slice(*own), slice(self.t[a], self.t[b - 1] + 1)) for own, (a, b) in runs]

    def _at(self, block: MomentBlock, params: Array) -> tuple[Means, Array]:
        """The means, which are remembered, and each instrument's covariate."""
        means = block.memo.get(key := ("means", params.tobytes()))
        if means is None:
            block.memo.clear()
            means = block.memo[key] = self._means(block, predictor(block, params))
        covariate = block.covariates[self._term, self._s]
        return means, covariate - self._origin[:, None] if self._origin.any() else covariate

    def _means(self, block: MomentBlock, eta: Array) -> Means:
        link = self.link
        if link.limits is not None:
            eta = np.clip(eta, max(link.limits[0], -60.0), min(link.limits[1], 60.0))  # μ⁴ stays finite
        mean, slope = link.evaluate(eta)
        residual, slope = (block.y - mean) * block.seen, slope * block.seen
        residual[np.abs(residual) < self._noise] = 0.0  # rounding error must not pass for a variance
        ratio = 1 - 6 * slope if isinstance(link, Logit) else eta**2 - 1 if isinstance(link, Probit) else 1.0
        return Means(residual, slope, link.curvature(eta, mean) * block.seen, slope * ratio)

    def _values(self, block: MomentBlock, params: Array, scale: Array, chosen: Array) -> Iterator[Array]:
        """gᵢ times `scale`, as (moment, subject), for a few of the `chosen` subjects at a time."""
        means, covariate = self._at(block, params)
        instrument, residual = covariate * means.slope[self._s], means.residual * scale
        for at in slices(len(chosen), max(BLOCK_CELLS // len(self), 256)):
            own = at if len(chosen) == len(scale) else chosen[at]
            values = instrument[:, own][self._instrument]
            values *= residual[:, own][self.t]
            yield values

    def _against(self, instrument: Array, values: Array) -> Array:
        """For each moment, the sum over subjects of its instrument times `values`, (any, wave, subject), at its t."""
        products = instrument @ values.reshape(-1, values.shape[-1]).T
        return products.reshape(len(instrument), len(values), -1)[self._instrument, :, self.t]

    def _table(self, coefficients: Array) -> Array:
        """Coefficients on the moments, (..., moment), as (..., t, instrument)."""
        table = np.zeros((*coefficients.shape[:-1], self._n_waves, len(self._s)))
        table[..., self.t, self._instrument] = coefficients
        return table

    def totals(self, params: Array, factor: Array | None = None, fixed: bool = False) -> tuple[Array, Array]:
        """Σ wᵢ gᵢ and Σ wᵢ Gᵢ, each subject times its `factor`. If `fixed`, Gᵢ takes the instruments as constants."""

        def part(block: MomentBlock) -> tuple[Array, Array]:
            (means, covariate), w = self._at(block, params), _weight(block, factor)
            instrument, residual = covariate * means.slope[self._s], means.residual * w
            jacobian = -self._against(instrument, block.x * (means.slope * w))
            if not (self.linear or fixed):
                products = np.empty((len(covariate), self._n_waves, len(params)))
                for s, own, t in self._by_wave:
                    change = (residual[t, None] * (block.x[:, s] * means.curvature[s])).reshape(-1, len(w))
                    products[own, t] = (covariate[own] @ change.T).reshape(own.stop - own.start, -1, len(params))
                jacobian += products[self._instrument, self.t]
            return self._against(instrument, residual[None])[:, 0], jacobian

        total, jacobian = self.blocks.total(part)
        return total, jacobian

    def covariance(self, params: Array, power: int = 1) -> Array:
        """Σ wᵢ gᵢ gᵢ'. With `power` 2 the weights are squared, which gives the variance of the total."""

        def part(block: MomentBlock) -> tuple[Array]:
            out = np.zeros((len(self), len(self)))
            for values in self._values(block, params, block.w ** (power / 2), block.subjects):
                out += values @ values.T
            return (out,)

        return self.blocks.total(part)[0]

    def by_unit(self, params: Array, sampling: Sampling) -> Array:
        """Σ wᵢ gᵢ for each unit, (unit, moment)."""

        def pieces(block: MomentBlock) -> Iterator[tuple[Array, Array]]:
            done = 0
            for values in self._values(block, params, block.w, block.subjects):
                yield block.subjects[done : (done := done + values.shape[1])], values

        return sampling.totals(chain.from_iterable(self.blocks.collect(pieces)), len(self))

    def root(self, params: Array, power: int = 1) -> Array:
        """R, of shape (moments, rank), such that R R' inverts `covariance`."""
        return inverse_root(self.covariance(params, power), REPEATED)

    def project(self, params: Array, directions: Array) -> Array:
        """directions' gᵢ, as (direction, subject)."""
        table = self._table(directions.T).reshape(-1, len(self._s))

        def part(block: MomentBlock) -> Array:
            means, covariate = self._at(block, params)
            by_wave = (table @ (covariate * means.slope[self._s])).reshape(-1, *block.y.shape)
            return np.einsum("dtn,tn->dn", by_wave, means.residual)

        return np.hstack(self.blocks.collect(part))

    def leverages(self, params: Array, root: Array, chosen: Array) -> Array:
        """wᵢ gᵢ'W gᵢ for the subjects flagged. It is 1 for one that alone determines some combination of moments."""

        def part(block: MomentBlock) -> list[Array]:
            pieces = self._values(block, params, np.sqrt(block.w), np.flatnonzero(chosen[block.subjects]))
            return [((root.T @ values) ** 2).sum(axis=0) for values in pieces]

        return np.concatenate([np.empty(0), *(piece for pieces in self.blocks.collect(part) for piece in pieces)])

    def _coefficients(self, means: Means, covariate: Array, table: Array) -> tuple[Array, Array, Array]:
        """The instruments, and the coefficients in λ'gᵢ of the residual at t and of μ' at s. `table` holds λ."""
        instrument, waves = covariate * means.slope[self._s], np.eye(self._n_waves)[:, self._s]
        return instrument, table @ instrument, waves @ (covariate * (table.T @ means.residual))

    def combination(self, params: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """aᵢ = λ'gᵢ for the `multiplier` λ and, with bᵢ its gradient, Σ wᵢ bᵢ bᵢ' and Σ wᵢ gᵢ bᵢ'."""
        table = self._table(multiplier)

        def part(block: MomentBlock) -> tuple[list[Array], Array, Array]:
            means, covariate = self._at(block, params)
            instrument, of_residual, of_slope = self._coefficients(means, covariate, table)
            gradients = np.einsum("ptn,tn->pn", block.x, of_slope * means.curvature - of_residual * means.slope)
            cross = self._against(instrument, (gradients * block.w)[:, None] * means.residual)
            return [(of_residual * means.residual).sum(axis=0)], (gradients * block.w) @ gradients.T, cross

        values, squares, cross = self.blocks.total(part)
        return np.concatenate(values), squares, cross

    def hessian(self, params: Array, multiplier: Array, factor: Array | None = None) -> Array:
        """The second derivative of Σ wᵢ λ'gᵢ, each subject times its `factor`."""
        size, table = len(params), self._table(multiplier)

        def part(block: MomentBlock) -> tuple[Array]:
            (means, covariate), x, w = self._at(block, params), block.x, _weight(block, factor)
            _, of_residual, of_slope = self._coefficients(means, covariate, table)
            half = x * (of_slope * means.third - of_residual * means.curvature) / 2
            for s, own, t in self._by_wave:
                by_pair = table[t, own] @ covariate[own] * means.slope[t] * means.curvature[s]
                half[:, s] -= np.einsum("ptn,tn->pn", x[:, t], by_pair)
            half *= w
            return (np.dot(half.reshape(size, -1), x.reshape(size, -1).T),)

        half = np.zeros((size, size)) if self.linear else self.blocks.total(part)[0]
        return half + half.T


def _weight(block: MomentBlock, factor: Array | None) -> Array:
    return block.w if factor is None else block.w * factor[block.subjects]


def linearised_minimum(total: Array, jacobian: Array, root: Array) -> tuple[Array, float]:
    """The step δ that minimises |R'(total + jacobian δ)|², and that minimum."""
    residual, design = root.T @ total, root.T @ jacobian
    step = -np.linalg.lstsq(design, residual, rcond=None)[0]
    return step, float(((residual + design @ step) ** 2).sum())


def restrictions(jacobian: Array, root: Array) -> Array:
    """The combinations of moments that no coefficient moves, (moment, any). Their squares add up to that minimum."""
    design = root.T @ jacobian
    return root @ null_space((design @ inverse_root(design.T @ design)).T)


@dataclass(frozen=True)
class Influence(Equations):
    """GMM's estimate to first order, as equations with independence GEE's information, so with its leverages too."""

    values: Array | None  # (subject, parameter) that information times each subject's influence, if it is known
    independence: Equations
    start: Array  # the estimate under independence

    def scores(self, block: MomentBlock, params: Array) -> Array:
        assert self.values is not None
        return self.values[block.subjects]

    def information_factors(self, block: MomentBlock, params: Array) -> tuple[Array, Array]:
        return self.independence.information_factors(block, self.start)
