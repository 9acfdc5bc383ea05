"""Both stages for correlations of the form R = I + a M: exchangeable and tridiagonal.

If the residuals have power P along an eigenvector of M with eigenvalue λ, stage one minimises Σ P / (1 + aλ), which is
convex. Stage two is the same equation with P replaced by its expectation, and is linear in α.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._linalg import reflect
from sklong._structures.correlation import Dense, Exchangeable
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock
from sklong._structures.moments import longest


def stages(eigenvalues: Array, power: Array, weight: Array) -> tuple[float, float]:
    """The estimates of stage one and stage two. `weight` counts the eigenvectors behind each power."""
    used = (weight > 0) & (np.abs(eigenvalues) > 1e-12)
    if not used.any():
        return 0.0, 0.0
    eigenvalues, power, weight = eigenvalues[used], power[used], weight[used]

    def descent(a: float) -> float:
        return float(power @ (eigenvalues / (1 + a * eigenvalues) ** 2))

    low, high = -(1 - 1e-9) / eigenvalues.max(), -(1 - 1e-9) / eigenvalues.min()
    a = low if descent(low) <= 0 else high if descent(high) >= 0 else brentq(descent, low, high, xtol=1e-15)
    slopes = weight * eigenvalues / (1 + a * eigenvalues) ** 2
    return a, float(-slopes.sum() / (slopes @ eigenvalues))


class _Linear(CorrelationEstimator):
    def spectrum(self, block: WaveBlock, residual: Array) -> tuple[Array, Array]:
        """Eigenvalues, and the power along each."""
        raise NotImplementedError

    def counted(self, block: WaveBlock) -> tuple[Array, Array]:
        """The same eigenvalues, and the weighted number of eigenvectors behind each."""
        raise NotImplementedError

    def prepare(self, blocks: Blocks) -> Any:
        return *map(np.concatenate, zip(*blocks.collect(self.counted), strict=True)), longest(blocks)

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        return ([self.spectrum(block, residual)[1]],)  # lists add up by joining

    def alpha(self, sums: tuple[Any, ...], counts: Any) -> float:
        return stages(counts[0], np.concatenate(sums[0]), counts[1])[1]


@dataclass(frozen=True)
class ExchangeableQLS(_Linear):
    n_waves: int

    def spectrum(self, block: WaveBlock, residual: Array) -> tuple[Array, Array]:
        mean = residual.mean(axis=0)
        within, size = residual - mean, len(residual)
        return np.array([-1.0, size - 1]), np.array([np.vdot(within, within), size * (mean @ mean)])

    def counted(self, block: WaveBlock) -> tuple[Array, Array]:
        size = len(block.rows)
        return np.array([-1.0, size - 1]), block.weights[0].sum() * np.array([size - 1.0, 1.0])

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        # Where subjects share their waves, the matrix over all waves must be valid too.
        size = self.n_waves if self.n_waves <= 2 * counts[2] else counts[2]
        # Near its lower limit the longest subjects take all the weight, and a few of them can pull it there.
        alpha, n_longest = self.alpha(sums, counts), counts[1][counts[0] == counts[2] - 1].sum()
        least, remark = -n_longest / (n_longest + 1) / max(counts[2] - 1, 1), None
        if alpha < least:
            alpha, remark = least, f"Few subjects have {counts[2]} rows, so the correlation was held at {least:.3g}."
        alpha, fault = reflect(float(alpha), -1 / max(size - 1, 1), 1.0)
        return CorrelationEstimate(Exchangeable(alpha), fault, remark)


@lru_cache(maxsize=64)
def _path(size: int) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the matrix that links neighbours in a run of consecutive waves."""
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    return 2 * np.cos(angles), np.sqrt(2 / (size + 1)) * np.sin(np.outer(np.arange(1, size + 1), angles))


def _runs(block: WaveBlock, values: Array) -> list[Array]:
    """The values in runs of consecutive waves, as (position, run) arrays."""
    begins = np.diff(block.wave, axis=0, prepend=block.wave[:1] - 2) > 1
    if begins.shape[1] == 1:
        return np.split(values, np.flatnonzero(begins)[1:])
    first, flat = np.flatnonzero(begins.T), values.T.ravel()
    sizes = np.diff(first, append=len(flat))
    return [flat[first[sizes == size] + np.arange(size)[:, None]] for size in np.unique(sizes)]


@dataclass(frozen=True)
class TridiagonalQLS(_Linear):
    n_waves: int

    def spectrum(self, block: WaveBlock, residual: Array) -> tuple[Array, Array]:
        runs = _runs(block, residual)
        power = [((_path(len(run))[1] @ run) ** 2).sum(axis=1) for run in runs]
        return np.concatenate([_path(len(run))[0] for run in runs]), np.concatenate(power)

    def counted(self, block: WaveBlock) -> tuple[Array, Array]:
        runs = _runs(block, block.weights)
        return np.concatenate([_path(len(run))[0] for run in runs]), np.concatenate([run.sum(axis=1) for run in runs])

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        size = self.n_waves
        bound = 0.5 / np.cos(np.pi / (max(size, 2) + 1))
        alpha, fault = reflect(self.alpha(sums, counts), -bound, bound)
        return CorrelationEstimate(Dense(np.eye(size) + alpha * (np.eye(size, k=1) + np.eye(size, k=-1))), fault)
