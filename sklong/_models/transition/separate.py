"""One regression of the model, fitted on its own."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations, Sums
from sklong._engine.layout import Layout
from sklong._engine.solver import Report, Solution, unsolved
from sklong._models.transition import multinomial
from sklong._models.transition.equations import TRANSITION, Key, TransitionBlock
from sklong._models.transition.penalties import Settings, penalised_root


def _sums(regression: multinomial.Regression, weight: Array, params: Array) -> Sums:
    _, _, x, y = regression
    mean, reference = multinomial.probabilities(x, params)
    seen = multinomial.indicators(y, len(mean))
    likelihood = np.log((seen * mean).sum(axis=0) + (y == 0) * reference) @ weight
    score = ((seen - mean) * weight) @ x.T
    return Sums(score.ravel(), multinomial.information(x, mean, weight), weight.sum(), likelihood)


def under_independence(block: TransitionBlock, layout: Layout, params: Array) -> tuple[float, Array]:
    """The log-likelihood of the moves and first states as if the responses were independent, and its information."""
    likelihood, information = 0.0, np.zeros((len(params), len(params)))
    for key, regression in block.regressions.items():
        if len(regression.x):
            own = block.history[key[1]][regression.at] == key[2] if key[0] == TRANSITION else 1.0
            sums = _sums(regression, own * block.weights[regression.rows], params[layout[key]])
            likelihood, information[layout[key], layout[key]] = likelihood + sums.objective, sums.information
    return likelihood, information


@dataclass(frozen=True)
class _Alone(Equations):
    key: Key

    def sums(self, block: TransitionBlock, params: Array) -> Sums:
        regression = block.regressions[self.key]
        return _sums(regression, block.weights[regression.rows], params)

    def firth(self, block: TransitionBlock, params: Array, bread: Array) -> tuple[Array, Array]:
        _, rows, x, _ = block.regressions[self.key]
        return multinomial.firth(x, multinomial.probabilities(x, params)[0], block.weights[rows], bread)


def fit_alone(
    blocks: Blocks, key: Key, basis: Basis, n_others: int, settings: Settings, report: Report = None
) -> tuple[Solution, Array]:
    """The solution for `n_others` categories beside the reference, and the matrix of its ridge penalty."""
    if not basis.rank:
        return unsolved(np.zeros(0)), np.zeros((0, 0))
    totals, x_total = blocks.total(_totals, key, n_others)
    ridge, shares = np.kron(np.eye(n_others), totals.sum() * basis.ridge), np.maximum(totals, 1e-3 * totals.sum())
    start = np.outer(np.log(shares[1:] / shares[0]), x_total / totals.sum()).ravel()
    return penalised_root(_Alone(key), blocks, start, ridge, settings, None, report), ridge


def _totals(block: TransitionBlock, key: Key, n_others: int) -> tuple[Array, Array]:
    _, rows, x, y = block.regressions[key]
    return np.bincount(y.astype(np.intp), block.weights[rows], n_others + 1), x @ block.weights[rows]
