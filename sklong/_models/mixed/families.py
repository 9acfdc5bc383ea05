"""The law of an outcome given its linear predictor η, under the canonical link."""

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, xlogy

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._models.mixed.nodes import factors, grid, reach

_LARGEST = 150.0  # of an exponent, which keeps sums and products finite
_MODEST = 7.0  # a log mean below which little is lost when counts cancel
_TOGETHER = 8  # rows whose probabilities are multiplied before a logarithm is taken
_TABLE = 2**21  # the most cells in a table of `factors`


class Outcome:
    """With y = 0 and a very low η, a row contributes nothing."""

    # The steps of the differences that give the Hessian: one forward, or one each way.
    steps: ClassVar[tuple[float, ...]]

    def start(self, y: Array) -> Array:
        """A rough η."""
        raise NotImplementedError

    def loglik(self, y: Array, eta: Array) -> Array:
        """Less `saturated`."""
        raise NotImplementedError

    def saturated(self, y: Array) -> Array:
        return np.zeros(y.shape)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The residual y − μ, the variance w = dμ/dη, and (dw/dη) / w."""
        raise NotImplementedError

    def shifted(self, y: Array, eta: Array, shift: Array) -> tuple[Array, Array]:
        """At η + `shift`, which has a first axis of nodes: the gain in log-likelihood, and the residual."""
        raise NotImplementedError

    def on_grid(
        self, y: Array, eta: Array, slopes: Array, n_nodes: int, size: int
    ) -> Iterator[tuple[slice, Array, Array]]:
        """`shifted` by b's for about `size` nodes s at a time: which they are, each subject's gain, the residuals."""
        nodes = grid(n_nodes, len(slopes))[0]
        for at in slices(len(nodes), size):
            gain, residual = self.shifted(y, eta, np.einsum("jtn,kj->ktn", slopes, nodes[at]))
            yield at, gain.sum(axis=1), residual

    def variance(self, y: Array, residual: Array) -> Array:
        raise NotImplementedError


class Logistic(Outcome):
    """All is written in the odds against the outcome seen, which stay precise when it is nearly certain."""

    steps = (1e-6,)

    def start(self, y: Array) -> Array:
        return 4 * y - 2

    def loglik(self, y: Array, eta: Array) -> Array:
        return -np.log(1 + _exp((1 - 2 * y) * eta))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        sign = 2 * y - 1
        odds = _exp(-sign * eta)
        seen = 1 / (1 + odds)
        other = odds * seen
        return sign * other, seen * other, sign * (other - seen)

    def shifted(self, y: Array, eta: Array, shift: Array) -> tuple[Array, Array]:
        sign = 1 - 2 * y
        odds = shift + eta
        odds *= sign
        total = _exp(odds) + 1
        odds /= total
        odds *= -sign
        return np.subtract(-self.loglik(y, eta), np.log(total, out=total), out=total), odds

    def on_grid(
        self, y: Array, eta: Array, slopes: Array, n_nodes: int, size: int
    ) -> Iterator[tuple[slice, Array, Array]]:
        sign, far = 1 - 2 * y, reach(slopes, n_nodes)
        if not (_table_fits(slopes, n_nodes) and (np.maximum(sign * eta, 0.0) + far).max() < 700 / _TOGETHER):
            yield from super().on_grid(y, eta, slopes, n_nodes, size)
            return
        before, width = self.loglik(y, eta).sum(axis=0), -(-len(y) // _TOGETHER)
        for at, odds in _exponentials(sign * eta, sign * slopes, n_nodes, size):
            total = odds + 1
            product = total[:, :width].copy()
            for begin in range(width, len(y), width):
                product[:, : len(y) - begin] *= total[:, begin : begin + width]
            gain = -before - np.log(product, out=product).sum(axis=1)
            odds /= total
            odds *= -sign
            yield at, gain, odds

    def variance(self, y: Array, residual: Array) -> Array:
        return np.abs(residual) - residual**2


class Poisson(Outcome):
    """Large counts would cancel, so for them all is written in differences."""

    steps = (1e-5, -1e-5)

    def start(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def loglik(self, y: Array, eta: Array) -> Array:
        unit = np.where(y > 0, y, 1.0)
        excess = np.minimum(eta - np.log(unit), _LARGEST)
        return y * (excess - np.expm1(excess)) - (y == 0) * np.exp(excess)

    def saturated(self, y: Array) -> Array:
        return xlogy(y, y) - y - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mean = _exp(eta.copy())
        return y - mean, mean, np.broadcast_to(1.0, mean.shape)

    def shifted(self, y: Array, eta: Array, shift: Array) -> tuple[Array, Array]:
        mean = _exp(eta.copy())
        rise = mean * np.expm1(np.minimum(shift, _LARGEST))
        return y * shift - rise, (y - mean) - rise

    def on_grid(
        self, y: Array, eta: Array, slopes: Array, n_nodes: int, size: int
    ) -> Iterator[tuple[slice, Array, Array]]:
        if not (_table_fits(slopes, n_nodes) and eta.max() < _MODEST and reach(slopes, n_nodes).max() < _LARGEST):
            yield from super().on_grid(y, eta, slopes, n_nodes, size)
            return
        nodes, before, pull = grid(n_nodes, len(slopes))[0], np.exp(eta).sum(axis=0), (y * slopes).sum(axis=1)
        for at, mean in _exponentials(eta, slopes, n_nodes, size):
            gain = np.einsum("kj,jn->kn", nodes[at], pull) - (mean.sum(axis=1) - before)
            yield at, gain, np.subtract(y, mean, out=mean)

    def variance(self, y: Array, residual: Array) -> Array:
        return y - residual


def _table_fits(slopes: Array, n_nodes: int) -> bool:
    return n_nodes ** max(len(slopes) - 1, 1) * math.prod(slopes.shape[1:]) <= _TABLE


def _exponentials(middle: Array, slopes: Array, n_nodes: int, size: int) -> Iterator[tuple[slice, Array]]:
    """exp(middle + b's) from `factors`, for about `size` nodes s at a time, and which they are."""
    first, rest = factors(middle, slopes, n_nodes)
    for at in slices(len(rest), size // n_nodes):
        yield slice(at.start * n_nodes, at.stop * n_nodes), (first * rest[at, None]).reshape(-1, *middle.shape)


def _exp(values: Array) -> Array:
    """In place."""
    return np.exp(np.minimum(values, _LARGEST, out=values), out=values)


OUTCOMES: dict[str, Outcome] = {"binomial": Logistic(), "poisson": Poisson()}
