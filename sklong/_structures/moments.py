"""Moment estimates of working correlations: Σ e_s e_t / ((pairs − d) φ) over each parameter's own pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._linalg import reflect, repair_correlation
from sklong._structures.correlation import Autoregressive, Correlation, Dense, Exchangeable, Markov
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock

NO_MARKOV = "Successive residuals are not positively correlated, so the markov correlation is 0."


@dataclass(frozen=True)
class Fixed(CorrelationEstimator):
    values: Array

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        return CorrelationEstimate(Dense(self.values))


def by_wave(block: WaveBlock, values: Array, n_waves: int) -> Array:
    """A block's values as (wave, subject), zero at missed waves."""
    if len(values) == n_waves:
        return values
    out = np.zeros((n_waves, values.shape[1]))
    out[block.wave, np.arange(values.shape[1])] = values
    return out


def gap_table(blocks: Blocks, timed: bool) -> tuple[Array, Array]:
    """The distinct gaps between a subject's successive rows, in time or in waves, and the weight on each."""
    gaps, weights = (np.concatenate(parts) for parts in zip(*blocks.collect(_block_gaps, timed), strict=True))
    gaps, codes = np.unique(gaps, return_inverse=True)
    return gaps, np.bincount(codes, weights, len(gaps))


def block_gaps(block: WaveBlock, timed: bool) -> Array:
    return np.diff(block.time if timed and block.time is not None else block.wave, axis=0)


def _block_gaps(block: WaveBlock, timed: bool) -> tuple[Array, Array]:
    gaps, weights = block_gaps(block, timed), block.weights[1:]
    if block.ipw is not None:
        weights = weights * block.ipw[1:] * (block.ipw[:-1] > 0)
    if gaps.shape[1] == 1:
        weights = weights.sum(axis=1)
    gaps, codes = np.unique(gaps.ravel(), return_inverse=True)
    return gaps, np.bincount(codes, weights.ravel(), len(gaps))


def longest(blocks: Blocks) -> int:
    return max(blocks.collect(_length))


def _length(block: WaveBlock) -> int:
    return len(block.rows)


def _later(block: WaveBlock, values: Array) -> Array:
    """Under dropout, a pair takes the weight of its later wave."""
    return values if block.ipw is None else values * block.ipw


def mean_products(products: Any, count: Any, weight: Any, scale: float, lost: int) -> Array:
    """Moment estimates: zero without pairs, and uncorrected with no more pairs than coefficients."""
    divisor = weight * np.where(count > lost, 1 - lost / np.maximum(count, 1), 1.0) * scale
    return products / np.where(count > 0, divisor, np.inf)


class _Moments(CorrelationEstimator):
    def products(self, block: WaveBlock, values: Array) -> Any:
        """Σ v_s v_t over each parameter's pairs."""
        raise NotImplementedError

    def _pairs(self, block: WaveBlock) -> tuple[Any, Any]:
        count = self.products(block, present := block.present)
        return count, count if block.weight is None else self.products(block, present * np.sqrt(block.weight))

    def prepare(self, blocks: Blocks) -> Any:
        return blocks.total(self._pairs)

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        return (self.products(block, residual),)

    def raw(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> Array:
        return mean_products(sums[0], counts[0], counts[1], scale, lost)


class ExchangeableMoments(_Moments):
    def products(self, block: WaveBlock, values: Array) -> Any:
        if block.ipw is not None:
            return np.vdot(_later(block, values)[1:], np.cumsum(values[:-1], axis=0))
        totals = values.sum(axis=0)
        return (totals @ totals - np.vdot(values, values)) / 2 if len(values) > 1 else 0.0

    def prepare(self, blocks: Blocks) -> Any:
        return (*super().prepare(blocks), longest(blocks))

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        alpha, fault = reflect(float(self.raw(sums, counts, scale, lost)), -1 / max(counts[2] - 1, 1), 1.0)
        return CorrelationEstimate(Exchangeable(alpha), fault)


class AutoregressiveMoments(_Moments):
    def products(self, block: WaveBlock, values: Array) -> Any:
        return np.vdot(_later(block, values)[1:] * (np.diff(block.wave, axis=0) == 1), values[:-1])

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        alpha, fault = reflect(float(self.raw(sums, counts, scale, lost)), -1.0, 1.0)
        remark = None if counts[0] else "No subject has rows one wave apart, so the ar1 correlation is set to 0."
        return CorrelationEstimate(Autoregressive(alpha), fault, remark)


class MarkovMoments(_Moments):
    """The rate at which the mean of exp(−rate · gap) over successive rows equals their observed correlation."""

    timed = True

    def products(self, block: WaveBlock, values: Array) -> Any:
        return np.vdot(_later(block, values)[1:], values[:-1])

    def prepare(self, blocks: Blocks) -> Any:
        return (*super().prepare(blocks), *gap_table(blocks, timed=True))

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        raw = float(self.raw(sums, counts, scale, lost))
        if raw <= 1e-12:
            return CorrelationEstimate(Correlation(), remark=NO_MARKOV)
        target, fault = reflect(raw, -1.0, 1.0)
        gaps, share = counts[2], counts[3] / counts[3].sum()
        rate = 0.0
        for _ in range(200):  # the logarithm of the mean is convex in the rate, so Newton's steps rise to the root
            terms = share * np.exp(-rate * gaps)
            mean = terms.sum()
            step = np.log(mean / target) * mean / (terms @ gaps)
            rate += step
            if step <= 1e-8 * rate:
                break
        return CorrelationEstimate(Markov(float(rate)), fault)


@dataclass(frozen=True)
class UnstructuredMoments(_Moments):
    n_waves: int

    def products(self, block: WaveBlock, values: Array) -> Any:
        spread = by_wave(block, values, self.n_waves)
        if block.ipw is None:
            return spread @ spread.T
        lower = np.tril(by_wave(block, _later(block, values), self.n_waves) @ spread.T)
        return lower + np.tril(lower, -1).T

    def _matrix(self, raw: Array) -> Array:
        return raw

    def _unseen(self, count: Array) -> bool:
        return not count.all()

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        raw = self._matrix(self.raw(sums, counts, scale, lost))
        np.fill_diagonal(raw, 1.0)
        values, repaired = repair_correlation(raw)
        fault = None
        if repaired:
            extreme = raw.flat[np.argmax(np.abs(raw - np.eye(len(raw))))]
            fault = f"it is not positive definite, and its largest entry is {extreme:.3g}"
        remark = (
            "Some pairs of waves share no subject; their correlation is set to 0." if self._unseen(counts[0]) else None
        )
        return CorrelationEstimate(Dense(values), fault, remark)


@dataclass(frozen=True)
class ToeplitzMoments(UnstructuredMoments):
    max_lag: int

    def _lags(self) -> Array:
        return np.abs(np.subtract.outer(np.arange(self.n_waves), np.arange(self.n_waves)))

    def products(self, block: WaveBlock, values: Array) -> Any:
        spread = by_wave(block, values, self.n_waves)
        later = spread if block.ipw is None else by_wave(block, _later(block, values), self.n_waves)
        return np.array([np.vdot(later[lag:], spread[:-lag]) for lag in range(1, self.max_lag + 1)])

    def _matrix(self, raw: Array) -> Array:
        return np.concatenate([[1.0], raw, np.zeros(self.n_waves)])[self._lags()]
