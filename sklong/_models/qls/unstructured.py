"""Both stages for an unstructured correlation: Whittle's factorisation, or with missed waves those of `unbalanced`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._linalg import SINGULAR, inverse_root, to_correlation
from sklong._models.qls.unbalanced import Sample, stage_one, stage_two
from sklong._structures.correlation import Dense
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock
from sklong._structures.moments import by_wave

MAX_UNBALANCED = 50  # waves; with missed waves each step solves for every pair of them at once
_MOST_FAILURES = 10  # of stage two, after which the fallback is kept up to a solution, lest the fit swing
_FALLBACK = (
    "Stage two gave no positive definite matrix, so the working correlation is the residuals' own correlation, as "
    "Chaganty and Shults advise; with missed waves, shrunk as far as needed."
)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def whittle(products: Array) -> Array | None:
    """The correlation matrix R for which R Λ R = `products` with Λ diagonal, or None if it is all but singular."""
    diagonal = np.diag(products)
    for _ in range(1000):
        if not diagonal.min() > 0:
            break
        spread = np.sqrt(diagonal)
        root = _root(products * np.outer(spread, spread))
        change, diagonal = np.abs(np.diag(root) / diagonal - 1).max(), np.diag(root)
        if change < 1e-12:
            return to_correlation(root)
    return None


def balanced_stages(products: Array) -> Array | None:
    if np.linalg.eigvalsh(to_correlation(products))[0] < SINGULAR or (first := whittle(products)) is None:
        return None
    return _unit_diagonal((first * np.linalg.solve(first**2, np.ones(len(first)))) @ first)


def _unit_diagonal(matrix: Array) -> Array:
    return np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(len(matrix))


def own_correlation(products: Array, squares: Array) -> Array:
    """The residuals' correlation. With missed waves it goes pair by pair, as far as that stays positive definite.

    ``squares[s, t]`` is the sum of squares at wave s of the subjects also seen at t.
    """
    spread = np.sqrt(squares * squares.T)
    filled, pairwise = to_correlation(products), _unit_diagonal(products / np.where(spread > 0, spread, np.inf))
    root = inverse_root(filled, SINGULAR)
    least = np.linalg.eigvalsh(root.T @ pairwise @ root)[0] if root.shape[1] == len(root) else -np.inf
    return filled + (pairwise - filled) * (1.0 if least >= 0.1 else 0.9 / (1 - least))


@dataclass
class _Counts:
    weight: float  # of the subjects at the fullest wave
    balanced: bool
    failures: int = 0
    first: Array | None = None  # the latest stage one, from which the next starts


@dataclass(frozen=True)
class UnstructuredQLS(CorrelationEstimator):
    n_waves: int

    def _attendance(self, block: WaveBlock) -> tuple[Array, int]:
        weights = by_wave(block, block.weights, self.n_waves).sum(axis=1)
        return weights, int(len(block.rows) < self.n_waves and block.weights.any())

    def prepare(self, blocks: Blocks) -> Any:
        weights, incomplete = blocks.total(self._attendance)
        if incomplete and self.n_waves > MAX_UNBALANCED:
            raise ValueError(
                f"There are {self.n_waves} waves and some subjects miss some; the limit for QLS with "
                f"corr='unstructured' is then {MAX_UNBALANCED}. Group the times, or use another corr."
            )
        return _Counts(weights.max(), not incomplete)

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        spread, weight = by_wave(block, residual, self.n_waves), block.weights[0]
        products = spread @ spread.T
        if counts.balanced:
            return (products,)
        if block.wave.shape[1] == 1 and len(weight) > len(residual):
            own = block.wave[:, 0]
            spread = by_wave(block, _root(products[np.ix_(own, own)]), self.n_waves)
            weight = np.full(len(own), weight.sum() / len(own))
        seen = by_wave(block, np.ones((len(residual), len(weight))), self.n_waves) > 0
        return products, [spread.T], [seen.T], [weight]  # lists add up by joining

    def resume(self, counts: Any) -> bool:
        """Stage two may have failed only on the way to the solution."""
        given_up, counts.failures = counts.failures >= _MOST_FAILURES, 0
        return given_up

    def _stages(self, sums: tuple[Any, ...], counts: _Counts, own: Array, scale: float) -> Array | None:
        if counts.balanced:
            return balanced_stages(sums[0])
        # A vanishing share of uncorrelated vectors settles the pairs of waves that no subject has.
        size, share = self.n_waves, 1e-11 * counts.weight
        extra = np.sqrt(share * scale) * np.eye(size), np.ones((size, size), dtype=bool), np.full(size, share / size)
        sample = Sample(*(np.concatenate([*parts, more]) for parts, more in zip(sums[1:], extra, strict=True)))
        start = to_correlation(_root(own + 1e-3 * np.eye(size))) if counts.first is None else counts.first
        first = counts.first = stage_one(sample, start)
        return None if first is None else stage_two(sample, first)

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        squares = np.diag(sums[0])[:, None] if counts.balanced else np.vstack(sums[1]).T ** 2 @ np.vstack(sums[2])
        own = own_correlation(sums[0], squares)
        second = self._stages(sums, counts, own, scale) if counts.failures < _MOST_FAILURES else None
        if second is not None and np.linalg.eigvalsh(second)[0] >= SINGULAR:
            return CorrelationEstimate(Dense(second))
        counts.failures += 1
        least = np.linalg.eigvalsh(own)[0]
        if least >= SINGULAR:
            return CorrelationEstimate(Dense(own), remark=_FALLBACK, fallback=True)
        fault = "it is singular, as when there are hardly more subjects than waves"
        return CorrelationEstimate(
            Dense(to_correlation(own + (SINGULAR - least) * np.eye(len(own)))), fault, _FALLBACK, True
        )
