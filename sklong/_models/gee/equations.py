"""Generalised estimating equations (Liang and Zeger, 1986).

Subject i has outcomes y with means μ, g(μ) = Xβ, and the working covariance V = φ A^½ R(α) A^½, where A holds the
variance function. With D = ∂μ/∂β, the estimate solves Σ D'V⁻¹(y − μ) = 0, and the information is Σ D'V⁻¹D. The code
works with A^(−½) D and the Pearson residuals A^(−½) (y − μ), and leaves φ out.
"""

from dataclasses import dataclass, field

import numpy as np

from sklong._arrays import Array
from sklong._engine.equations import Equations, Sums
from sklong._engine.solver import OutOfRange
from sklong._linalg import cross_products
from sklong._structures.correlation import Correlation
from sklong._structures.estimation import WaveBlock
from sklong._structures.families import Family
from sklong._structures.links import Link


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
    return mean, (block.y - mean) * precision, slope * precision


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

    def scores(self, block: MarginalBlock, params: Array) -> Array:
        residual, slope = pearson(block, self.model, params)
        return np.einsum("pmn,mn->pn", block.x, slope * self.correlation.solve(residual, block.wave, block.time)).T

    def information_factors(self, block: MarginalBlock, params: Array) -> tuple[Array, Array]:
        whitened = self.correlation.whiten(block.x * pearson(block, self.model, params)[1], block.wave, block.time).T
        return whitened, whitened

    def sums(self, block: MarginalBlock, params: Array) -> Sums:
        gram = self.correlation.gram(stacked(block, *pearson(block, self.model, params)), block.wave, block.time)
        return Sums(gram[:-1, -1], gram[:-1, :-1], gram[-1, -1])


class GLM(GEE):
    """Under independence the equations are the gradient of the quasi-likelihood."""

    def sums(self, block: MarginalBlock, params: Array) -> Sums:
        mean, residual, slope = standardise(block, self.model, params)
        gram = cross_products(stacked(block, residual, slope).reshape(len(params) + 1, -1))
        terms = self.model.family.quasi_likelihood(block.y, mean)
        for factor in (block.trials, block.weight):
            if factor is not None:
                terms = terms * factor
        return Sums(gram[:-1, -1], gram[:-1, :-1], gram[-1, -1], terms.sum())
