"""One regression of the model, fitted on its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations, Sums
from sklong._engine.solver import Report, Solution, unsolved
from sklong._models.transition import multinomial
from sklong._models.transition.penalties import Settings, penalised_root


@dataclass(frozen=True)
class _Alone(Equations):
    key: Any

    def sums(self, block: Any, params: Array) -> Sums:
        _, rows, x, y = block.regressions[self.key]
        weight, (mean, reference) = block.weights[rows], multinomial.probabilities(x, params)
        seen = multinomial.indicators(y, len(mean))
        likelihood = np.log((seen * mean).sum(axis=0) + (y == 0) * reference) @ weight
        score = ((seen - mean) * weight) @ x.T
        return Sums(score.ravel(), multinomial.information(x, mean, weight), weight.sum(), likelihood)

    def firth(self, block: Any, params: Array, bread: Array) -> tuple[Array, Array]:
        _, rows, x, _ = block.regressions[self.key]
        return multinomial.firth(x, multinomial.probabilities(x, params)[0], block.weights[rows], bread)


def fit_alone(
    blocks: Blocks, key: Any, basis: Basis, n_others: int, settings: Settings, report: Report = None
) -> tuple[Solution, Array]:
    """The solution for `n_others` categories beside the reference, and the matrix of its ridge penalty."""
    if not basis.rank:
        return unsolved(np.zeros(0)), np.zeros((0, 0))
    totals, x_total = blocks.total(_totals, key, n_others)
    ridge, shares = np.kron(np.eye(n_others), totals.sum() * basis.ridge), totals + 0.5
    start = np.outer(np.log(shares[1:] / shares[0]), x_total / totals.sum()).ravel()
    return penalised_root(_Alone(key), blocks, start, ridge, settings, None, report), ridge


def _totals(block: Any, key: Any, n_others: int) -> tuple[Array, Array]:
    _, rows, x, y = block.regressions[key]
    return np.bincount(y.astype(np.intp), block.weights[rows], n_others + 1), x @ block.weights[rows]
