"""One block's share of the generalised estimating equations."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Block
from sklong._structures.correlation import Correlation
from sklong._structures.families import Family
from sklong._structures.links import Link


class OutOfRange(ValueError):
    """Some fitted mean is outside the family's support."""


@dataclass(frozen=True)
class MeanModel:
    family: Family
    link: Link


def predictor(block: Block, params: Array) -> Array:
    eta = (params @ block.x.reshape(len(params), -1)).reshape(block.y.shape) if len(params) else np.zeros(block.y.shape)
    return eta if block.offset is None else eta + block.offset


def standardise(
    model: MeanModel, eta: Array, y: Array, trials: Array | None, weight: Array | None = None
) -> tuple[Array, Array, Array]:
    """Means, then residuals and slopes dμ/dη, both divided by the standard deviation at unit scale."""
    mean, slope = model.link.evaluate(eta)
    if not model.family.allows(mean):
        raise OutOfRange("Some fitted means are outside the range of the family. Try the default link.")
    variance = model.family.variance(mean)
    for divisor in (trials, weight):
        if divisor is not None:
            with np.errstate(divide="ignore"):
                variance = variance / divisor
    precision = 1 / np.sqrt(variance)
    return mean, (y - mean) * precision, slope * precision


def pearson(block: Block, model: MeanModel, params: Array) -> tuple[Array, Array]:
    """Standardised residuals and slopes, times the root of the weights. Not to be written to."""
    key = (model, params.tobytes())
    found = block.memo.get(key)
    if found is None:
        block.memo.clear()
        _, residual, slope = standardise(model, predictor(block, params), block.y, block.trials, block.weight)
        found = block.memo[key] = residual, slope
    return found


def stacked(block: Block, residual: Array, slope: Array) -> Array:
    """The standardised derivatives of the mean, with the residuals as one more row."""
    z = np.empty((len(block.x) + 1, *block.y.shape))
    np.multiply(block.x, slope, out=z[:-1])
    z[-1] = residual
    return z


def quasi_likelihood(block: Block, model: MeanModel, mean: Array) -> float:
    terms = model.family.quasi_likelihood(block.y, mean)
    for factor in (block.trials, block.weight):
        if factor is not None:
            terms = terms * factor
    return terms.sum()


def independent_sums(block: Block, model: MeanModel, params: Array) -> tuple[Array, float]:
    """Information, score and chi-square in one matrix, and the quasi-likelihood, under independence."""
    mean, residual, slope = standardise(model, predictor(block, params), block.y, block.trials, block.weight)
    return Correlation().gram(stacked(block, residual, slope), block.wave, None), quasi_likelihood(block, model, mean)


def correlated_sums(block: Block, model: MeanModel, params: Array, correlation: Correlation) -> tuple[Array]:
    """Information, score and e'R⁻¹e in one matrix."""
    return (correlation.gram(stacked(block, *pearson(block, model, params)), block.wave, block.time),)


def whitened(block: Block, model: MeanModel, params: Array, correlation: Correlation) -> tuple[Array, Array]:
    """Whitened derivatives (term, position, subject) and residuals (position, subject)."""
    z = correlation.whiten(stacked(block, *pearson(block, model, params)), block.wave, block.time)
    return z[:-1], z[-1]


def subject_scores(block: Block, model: MeanModel, params: Array, correlation: Correlation) -> Array:
    """Each subject's weighted estimating function, (term, subject)."""
    residual, slope = pearson(block, model, params)
    return np.einsum("pmn,mn->pn", block.x, slope * correlation.solve(residual, block.wave, block.time))
