"""Generalised estimating equations (Liang and Zeger, 1986).

Subject i has outcomes y with means μ, g(μ) = Xβ, and the working covariance V = φ A^½ R(α) A^½, where A holds the
variance function. With D = ∂μ/∂β, the estimate solves Σ D'V⁻¹(y − μ) = 0, and the information is Σ D'V⁻¹D. The code
works with A^(−½) D and the Pearson residuals A^(−½) (y − μ), and leaves φ out.

With dropout weights W (Robins, Rotnitzky and Zhao, 1995) the equations are Σ D'V⁻¹W(y − μ) = 0, where V spans the
missed visits too, and the information Σ D'V⁻¹WD is not symmetric. Firth's (1993) penalty adds X'[h ∘ (½ − μ)] under
the logit, where h = diag(D B D'V⁻¹W) and B is the inverse information.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations, Sums
from sklong._engine.solver import OutOfRange
from sklong._linalg import cross_products
from sklong._structures.correlation import Correlation
from sklong._structures.estimation import WaveBlock
from sklong._structures.families import Family
from sklong._structures.links import Link
from sklong._structures.nested import Nested, Totals, cell_totals


@dataclass(frozen=True, kw_only=True)
class MarginalBlock(WaveBlock):
    x: Array  # (term, position, subject)
    y: Array
    offset: Array | None = None
    trials: Array | None = None


@dataclass(frozen=True)
class MeanModel:
    family: Family
    link: Link


def predictor(block: MarginalBlock, params: Array) -> Array:
    eta = (params @ block.x.reshape(len(params), -1)).reshape(block.y.shape) if len(params) else np.zeros(block.y.shape)
    return eta if block.offset is None else eta + block.offset


def standardise(block: MarginalBlock, model: MeanModel, params: Array) -> tuple[Array, Array, Array]:
    """Means, then residuals and slopes dμ/dη, both over the standard deviation at unit scale and times √weight."""
    mean, slope = model.link.evaluate(predictor(block, params))
    if not model.family.allows(mean):
        raise OutOfRange
    variance = model.family.variance(mean)
    for divisor in (block.trials, block.weight):
        if divisor is not None:
            with np.errstate(divide="ignore"):
                variance = variance / divisor
    precision = 1 / np.sqrt(variance)
    residual = (block.y - mean) * precision
    return mean, residual if block.ipw is None else residual * (block.ipw > 0), slope * precision


def pearson(block: MarginalBlock, model: MeanModel, params: Array) -> tuple[Array, Array]:
    """The residuals and slopes of `standardise`, remembered. Not to be written to."""
    key = (model, params.tobytes())
    found = block.memo.get(key)
    if found is None:
        block.memo.clear()
        found = block.memo[key] = standardise(block, model, params)[1:]
    return found


def stacked(block: MarginalBlock, residual: Array, slope: Array) -> Array:
    """The standardised derivatives of the mean, with the residuals as one more row."""
    z = np.empty((len(block.x) + 1, *block.y.shape))
    np.multiply(block.x, slope, out=z[:-1])
    z[-1] = residual
    return z


@dataclass(frozen=True)
class GEE(Equations):
    """The equations at one working correlation. The size in its sums is e'R⁻¹e."""

    model: MeanModel
    correlation: Correlation = field(default_factory=Correlation)

    def working(self, block: MarginalBlock, params: Array) -> Correlation:
        if not self.correlation.by_mean:
            return self.correlation
        return self.correlation.given(self.model.link.evaluate(predictor(block, params))[0], block.wave)

    def _by_predictor(self, block: MarginalBlock, params: Array) -> Array:
        residual, slope = pearson(block, self.model, params)
        return slope * self.working(block, params).solve(residual, block.wave, block.time)

    def total_score(self, block: MarginalBlock, params: Array) -> tuple[Array]:
        return (np.dot(block.x.reshape(len(params), block.y.size), self._by_predictor(block, params).ravel()),)

    def scores(self, block: MarginalBlock, params: Array) -> Array:
        return np.einsum("pmn,mn->pn", block.x, self._by_predictor(block, params)).T

    def information_factors(self, block: MarginalBlock, params: Array) -> tuple[Array, Array]:
        z = block.x * pearson(block, self.model, params)[1]
        whitened = self.working(block, params).whiten(z, block.wave, block.time).T
        return whitened, whitened

    def sums(self, block: MarginalBlock, params: Array) -> Sums:
        z = stacked(block, *pearson(block, self.model, params))
        gram = self.working(block, params).gram(z, block.wave, block.time)
        return Sums(gram[:-1, -1], gram[:-1, :-1], gram[-1, -1])


class GLM(GEE):
    """Under independence the equations are the gradient of the quasi-likelihood."""

    def sums(self, block: MarginalBlock, params: Array) -> Sums:
        mean, residual, slope = standardise(block, self.model, params)
        z = stacked(block, residual, slope)
        gram = cross_products((z if block.ipw is None else z * np.sqrt(block.ipw)).reshape(len(z), -1))
        factors = [factor for factor in (block.trials, block.weight, block.ipw) if factor is not None]
        if factors:
            total = math.prod(factors, start=self.model.family.quasi_likelihood(block.y, mean)).sum()
        else:
            total = self.model.family.total_quasi_likelihood(block.y, mean)
        return Sums(gram[:-1, -1], gram[:-1, :-1], gram[-1, -1], total)


@dataclass(frozen=True)
class GeneralGEE(GEE):
    """The equations through V⁻¹D, for dropout weights, a correlation across subjects, or Firth's penalty.

    A subject's share is that of its own residuals. The size in its sums is the weighted chi-square.
    """

    common: Array | None = None  # (term, cell) from `Nested.common`, at the parameters in use
    firth_bread: Array | None = None
    symmetric = False

    def _solved(self, block: MarginalBlock, params: Array) -> tuple[Array, Array, Array]:
        """V⁻¹D, D and the residuals."""
        residual, slope = pearson(block, self.model, params)
        z = block.x * slope
        if not isinstance(self.correlation, Nested):
            return self.working(block, params).solve(z, block.wave, block.time), z, residual
        assert self.common is not None and block.cells is not None
        cells, code = block.cells
        return self.correlation.within(z - self.common[:, cells].take(code, axis=1)), z, residual

    def scores(self, block: MarginalBlock, params: Array) -> Array:
        solved, _, residual = self._solved(block, params)
        return np.einsum("pmn,mn->np", solved, _weighted(block, residual))

    def information_factors(self, block: MarginalBlock, params: Array) -> tuple[Array, Array]:
        solved, z, _ = self._solved(block, params)
        return solved.T, _weighted(block, z).T

    def sums(self, block: MarginalBlock, params: Array) -> Sums:
        solved, z, residual = self._solved(block, params)
        solved, z = (part.reshape(len(params), -1) for part in (_weighted(block, solved), z))
        score = solved @ residual.ravel()
        if self.firth_bread is not None:
            leverage = np.einsum("pr,pr->r", z, self.firth_bread @ solved)
            mean = self.model.link.evaluate(predictor(block, params))[0]
            score = score + block.x.reshape(z.shape) @ (leverage * (0.5 - mean.ravel()))
        return Sums(score, solved @ z.T, float(np.vdot(_weighted(block, residual), residual)))


def _weighted(block: MarginalBlock, values: Array) -> Array:
    return values if block.ipw is None else values * block.ipw


def general_equations(blocks: Blocks, model: MeanModel, correlation: Correlation, params: Array) -> GeneralGEE:
    """Under a correlation across subjects they hold at `params` alone, and cost a pass to set up."""
    if not isinstance(correlation, Nested):
        return GeneralGEE(model, correlation)
    return GeneralGEE(model, correlation, correlation.common(*blocks.total(_cell_sums, model, correlation, params)))


def _cell_sums(block: MarginalBlock, model: MeanModel, correlation: Nested, params: Array) -> tuple[Totals]:
    return (cell_totals(block, correlation.within(block.x * pearson(block, model, params)[1])),)
