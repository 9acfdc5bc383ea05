"""Both stages for ar1 and markov, whose correlation across a gap is ρ = exp(−rate · gap).

Only successive rows matter: up to a constant, e'R⁻¹e = Σ (A − 2ρC) / (1 − ρ²), where A is the sum of a pair's squares
and C its product.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._linalg import reflect
from sklong._structures.correlation import Autoregressive, Correlation, Markov
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock
from sklong._structures.moments import NO_MARKOV, block_gaps

_BINS = 64  # of gaps, in the coarse search for the lowest minimum


def _criterion(rate: Any, gaps: Array, squares: Array, products: Array) -> Any:
    """e'R⁻¹e, less its value at zero correlation."""
    rho = np.exp(-rate * gaps)
    return (rho * (rho * squares - 2 * products) / -np.expm1(-2 * rate * gaps)).sum(axis=-1)


def _root(rising: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Where a function of the log rate turns positive, searching outwards from `start`; failing that, an end."""
    sign = -1.0 if rising(start) > 0 else 1.0
    here, step = start, 0.25
    while low < here < high:
        there = min(max(here + sign * step, low), high)
        if sign * rising(there) > 0:
            return brentq(rising, min(here, there), max(here, there), xtol=1e-13)
        here, step = there, 2 * step
    return here


def stage_one(gaps: Array, squares: Array, products: Array) -> tuple[float, float]:
    """The best rate for increasing gaps, infinite for no correlation, and the criterion there."""
    low, high = np.log(1e-9 / gaps[-1]), np.log(30 / gaps[0])
    first = np.arange(0, len(gaps), -(-len(gaps) // _BINS))
    binned = [np.add.reduceat(values, first) for values in (gaps, squares, products)]
    binned[0] = binned[0] / np.diff(first, append=len(gaps))
    grid = np.linspace(low, high, 82)[1:-1]
    start = grid[np.argmin(_criterion(np.exp(grid)[:, None], *binned))]

    def slope(log_rate: float) -> float:
        less = np.expm1(-np.exp(log_rate) * gaps)  # ρ − 1, kept exact near zero
        rho = np.exp(-np.exp(log_rate) * gaps)
        return (gaps * rho / (less * (1 + rho)) ** 2) @ (less**2 * products - rho * (squares - 2 * products))

    log_rate = _root(slope, start, low, high)
    value = _criterion(np.exp(log_rate), gaps, squares, products)
    return (float(np.exp(log_rate)), value) if value < 0 and log_rate < high else (np.inf, 0.0)


def stage_two(rate: float, gaps: Array, weight: Array) -> float:
    """The rate under which stage one's equation has mean zero at `rate`."""
    if rate == np.inf:
        return rate
    rho, less = np.exp(-rate * gaps), np.expm1(-rate * gaps)
    share = weight * gaps * rho / (less * (1 + rho)) ** 2
    target, share = share @ less**2, share * (1 + rho**2)

    def excess(log_rate: float) -> float:
        return -share @ np.expm1(-np.exp(log_rate) * gaps) - target

    return float(np.exp(_root(excess, np.log(rate) - 0.5, np.log(rate) - 60, np.log(rate))))


class _Chain(CorrelationEstimator):
    def _by_gap(self, block: WaveBlock, values: Array) -> Array:
        """Values of successive pairs, added up over subjects if these share their gaps."""
        clock = block.wave if block.time is None else block.time
        return values.sum(axis=1) if clock.shape[1] == 1 else values.ravel()

    def _pairs(self, block: WaveBlock) -> tuple[Array, Array]:
        return block_gaps(block, self.timed).ravel(), self._by_gap(block, block.weights[1:])

    def prepare(self, blocks: Blocks) -> Any:
        gaps, weights = map(np.concatenate, zip(*blocks.collect(self._pairs), strict=True))
        gaps, codes = np.unique(gaps, return_inverse=True)
        return gaps, codes, np.bincount(codes, weights, len(gaps))

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        squares = residual**2  # lists add up by joining
        return [self._by_gap(block, squares[1:] + squares[:-1])], [self._by_gap(block, residual[1:] * residual[:-1])]

    def _totals(self, sums: tuple[Any, ...], counts: Any) -> list[Array]:
        return [np.bincount(counts[1], np.concatenate(parts), len(counts[0])) for parts in sums]


class AutoregressiveQLS(_Chain):
    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        gaps, _, weight = counts
        if not weight.any():
            return CorrelationEstimate(Autoregressive(0.0))
        squares, products = self._totals(sums, counts)
        # A negative alpha is a positive one once the products across odd gaps change sign.
        (rate, value), (other, negative) = (stage_one(gaps, squares, products * sign**gaps) for sign in (1.0, -1.0))
        sign, rate = (-1.0, other) if negative < value else (1.0, rate)
        alpha, fault = reflect(sign * float(np.exp(-stage_two(rate, gaps, weight))), -1.0, 1.0)
        return CorrelationEstimate(Autoregressive(alpha), fault)


class MarkovQLS(_Chain):
    timed = True

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        gaps, _, weight = counts
        rate = stage_two(stage_one(gaps, *self._totals(sums, counts))[0], gaps, weight) if weight.any() else np.inf
        if rate == np.inf:
            return CorrelationEstimate(Correlation(), remark=NO_MARKOV)
        usual = gaps @ weight / weight.sum()
        across, fault = reflect(float(np.exp(-rate * usual)), -1.0, 1.0)
        return CorrelationEstimate(Markov(float(-np.log(across) / usual) if fault else rate), fault)
