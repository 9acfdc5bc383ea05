"""Odds ratios between binary outcomes, and the working correlation that they give at a subject's own means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import rectangles
from sklong._engine.blocks import Blocks
from sklong._linalg import REPAIRED, positive_definite
from sklong._messages import count
from sklong._structures.correlation import Correlation, best_linear
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator
from sklong._structures.moments import by_wave


def joint_probability(a: Array, b: Array, ratio: Array) -> Array:
    """The probability of two events with probabilities a and b and this odds ratio, without cancellation."""
    excess, product = ratio - 1, a * b
    s = 1 + excess * (a + b)
    square = 1 + 2 * excess * (a + b - 2 * product) + (excess * (a - b)) ** 2
    if np.min(s, initial=1.0) > 0.05:  # so nothing cancels
        return 2 * ratio * product / (s + np.sqrt(square))
    square = np.where(excess > 0, square, s**2 - 4 * ratio * excess * product)
    total = np.abs(s) + np.sqrt(square)
    return np.where(s >= 0, 2 * ratio * product, total) / np.where(s >= 0, total, -2 * excess)


@dataclass(frozen=True)
class Factored(Correlation):
    """Each subject's own matrix, as its Cholesky factor (position, position, subject)."""

    factor: Array

    def whiten(self, z: Array, wave: Array, time: Array | None) -> Array:
        for j, row in enumerate(self.factor):
            z[..., j, :] -= np.einsum("kn,...kn->...n", row[:j], z[..., :j, :])
            z[..., j, :] /= row[j]
        return z

    def solve(self, values: Array, wave: Array, time: Array | None) -> Array:
        z = self.whiten(values.copy(), wave, time)
        for j in reversed(range(len(self.factor))):
            z[..., j, :] -= np.einsum("kn,...kn->...n", self.factor[j + 1 :, j], z[..., j + 1 :, :])
            z[..., j, :] /= self.factor[j, j]
        return z


def _cholesky(matrices: Array) -> tuple[Array, Array]:
    """Factors from the lower triangles, and which matrices are not safely positive definite."""
    factor, failed = np.zeros_like(matrices), np.zeros(matrices.shape[2], dtype=bool)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("ikn,kn->in", factor[j:, :j], factor[j, :j])
        failed |= column[0] < REPAIRED / 2
        factor[j:, j] = column / np.sqrt(np.maximum(column[0], REPAIRED / 2)) * ~failed
    return factor, failed


@dataclass(frozen=True)
class OddsRatios(Correlation):
    values: Any  # one for all pairs of waves, or a matrix
    kind = "odds_ratio"
    by_mean = True

    def given(self, mean: Array, wave: Array) -> Factored:
        later, earlier = np.tril_indices(len(mean), -1)
        ratio = self.values
        if np.ndim(ratio):  # a wave past the last one is tied to its predecessors as the last one is
            beyond = np.maximum(wave[later] - len(ratio) + 1, 0)
            ratio = ratio[wave[later] - beyond, np.maximum(wave[earlier] - beyond, 0)]
        a, b, spread = mean[later], mean[earlier], np.sqrt(mean * (1 - mean))
        matrices = np.zeros((len(mean), *mean.shape)) + np.eye(len(mean))[:, :, None]
        matrices[later, earlier] = (joint_probability(a, b, ratio) - a * b) / (spread[later] * spread[earlier])
        factor, failed = _cholesky(matrices)
        if failed.any():  # odds ratios that suit each pair need not suit three waves together
            repaired = positive_definite(matrices[:, :, failed].transpose(2, 0, 1), REPAIRED)
            factor[:, :, failed] = np.linalg.cholesky(repaired).transpose(1, 2, 0)
        return Factored(factor)

    def forecast(self, residual: Array, starts: Array, wave: Array, time: Array) -> Array:
        """`residual` has each row's mean as a second column."""
        out = np.empty(len(residual))
        for _, rows in rectangles(starts):
            values, mean = residual[rows, 0], np.clip(residual[rows, 1], 1e-12, 1 - 1e-12)
            factor = self.given(mean, wave[rows]).factor.transpose(2, 0, 1)
            out[rows] = best_linear(factor @ factor.transpose(0, 2, 1), ~np.isnan(values.T), np.nan_to_num(values))
        return out


@dataclass(frozen=True)
class RawOddsRatios(CorrelationEstimator):
    """From the raw table of each two waves, with ½ added to each cell. The common one is their geometric mean."""

    n_waves: int
    common: bool

    def _tables(self, block: Any) -> tuple[Array]:
        states = np.array([block.y, 1 - block.y]) * np.sqrt(block.weights)
        weights = (1.0, 1.0) if block.ipw is None else (block.ipw, block.ipw > 0)
        later, earlier = (np.vstack([by_wave(block, s * weight, self.n_waves) for s in states]) for weight in weights)
        return (later @ earlier.T,)

    def prepare(self, blocks: Blocks) -> Any:
        cells = blocks.total(self._tables)[0].reshape(2, self.n_waves, 2, self.n_waves)
        met = np.tril(cells.sum(axis=(0, 2)) > 0, -1)
        logs = np.einsum("a,atbs,b->ts", [1, -1], np.log(cells + 0.5), [1, -1]) * met
        constant = met & ((cells.sum(axis=0) == 0).any(axis=1) | (cells.sum(axis=2) == 0).any(axis=0))
        remarks = []
        if not (met.any() if self.common else met.sum() == self.n_waves * (self.n_waves - 1) // 2):
            remarks.append("Some pairs of waves share no subject; their odds ratio is set to 1.")
        if constant.any():
            remarks.append(
                f"For {count(int(constant.sum()), 'pair')} of waves the outcome never varies at one of the two, so "
                "their odds ratio comes only from the half added to each cell. Do not report alpha_ as the outcomes' "
                "association; coefficients and robust standard errors stay valid."
            )
        values = float(np.exp(logs.sum() / max(met.sum(), 1))) if self.common else np.exp(logs + logs.T)
        return OddsRatios(values), " ".join(remarks) or None

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        return CorrelationEstimate(counts[0], remark=counts[1])
