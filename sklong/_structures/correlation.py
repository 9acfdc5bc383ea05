"""Working correlations: each whitens a block and forecasts residuals from earlier ones.

Arrays end in (position, subject), as in `blocks`. How a correlation is estimated is the business of each method.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import BLOCK_ROWS, rectangles, shared
from sklong._linalg import cross_products, inverses, solve_lower


@dataclass(frozen=True)
class Correlation:
    """No correlation, and the interface of the others."""

    kind: ClassVar[str] = "independence"
    by_pattern: ClassVar[bool] = False
    by_mean: ClassVar[bool] = False  # it depends on the means, and only `given` can whiten and solve

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.kind, cls)

    def given(self, mean: Array, wave: Array) -> "Correlation":
        return self

    def between(self, wave: Array, other: Array, elapsed: Array) -> Array:
        """The correlation of different rows at two waves, `elapsed` time apart."""
        return np.zeros(np.broadcast(wave, other).shape)

    def whiten(self, z: Array, wave: Array, time: Array | None) -> Array:
        """W z along the position axis, where W'W is the inverse correlation. May overwrite z."""
        return z

    def gram(self, z: Array, wave: Array, time: Array | None) -> Array:
        """Σ z R⁻¹ z' over subjects, for z of shape (k, position, subject). May overwrite z."""
        return cross_products(self.whiten(z, wave, time).reshape(len(z), -1))

    def solve(self, values: Array, wave: Array, time: Array | None) -> Array:
        """R⁻¹ values along the position axis."""
        return values

    def _forecast(self, residual: Array, seen: Array, wave: Array, time: Array) -> Array:
        return np.zeros_like(residual)

    def forecast(self, residual: Array, starts: Array, wave: Array, time: Array) -> Array:
        """Each row's best linear prediction from its subject's earlier residuals. NaN marks one not seen."""
        seen = ~np.isnan(residual)
        residual = np.where(seen, residual, 0.0)
        out = np.empty(len(residual))
        pattern = 2 * wave + seen if self.by_pattern else None
        for _, rows in rectangles(starts, pattern, BLOCK_ROWS):
            out[rows] = self._forecast(residual[rows], seen[rows], wave[rows], time[rows])
        return out

    def matrix(self, times: Array) -> Array:
        """The correlation of waves at `times`."""
        waves = np.arange(len(times))
        out = np.array(self.between(waves[:, None], waves, np.abs(times[:, None] - times)), dtype=float)
        np.fill_diagonal(out, 1.0)
        return out


_KINDS: dict[str, type[Correlation]] = {Correlation.kind: Correlation}


@dataclass(frozen=True)
class Exchangeable(Correlation):
    alpha: float
    kind = "exchangeable"

    def between(self, wave: Array, other: Array, elapsed: Array) -> Array:
        return np.full(np.broadcast(wave, other).shape, self.alpha)

    def whiten(self, z: Array, wave: Array, time: Array | None) -> Array:
        size = z.shape[-2]
        z -= z.sum(axis=-2, keepdims=True) * ((1 - np.sqrt((1 - self.alpha) / (1 + (size - 1) * self.alpha))) / size)
        z *= 1 / np.sqrt(1 - self.alpha)
        return z

    def gram(self, z: Array, wave: Array, time: Array | None) -> Array:
        flat, totals = z.reshape(len(z), -1), z.sum(axis=1)
        share = self._share(z.shape[1])
        return (cross_products(flat) - share * cross_products(totals)) / (1 - self.alpha)

    def solve(self, values: Array, wave: Array, time: Array | None) -> Array:
        return (values - self._share(values.shape[-2]) * values.sum(axis=-2, keepdims=True)) / (1 - self.alpha)

    def _share(self, size: int) -> float:
        return self.alpha / (1 + (size - 1) * self.alpha)

    def _forecast(self, residual: Array, seen: Array, wave: Array, time: Array) -> Array:
        out = np.zeros_like(residual)
        count = np.cumsum(seen[:-1], axis=0)
        # A negative alpha holds only up to some length; past it, use the most negative value that does.
        alpha = np.maximum(self.alpha, -1 / np.maximum(count, 1))
        out[1:] = alpha * np.cumsum(residual[:-1], axis=0) / (1 + (count - 1) * alpha)
        return out


class _Chain(Correlation):
    """A correlation under which only the latest earlier row matters."""

    def _steps(self, wave: Array, time: Array | None) -> Array:
        return self.between(wave[:-1], wave[1:], np.diff(wave if time is None else time, axis=0))

    def whiten(self, z: Array, wave: Array, time: Array | None) -> Array:
        rho = self._steps(wave, time)
        z[..., 1:, :] -= rho * z[..., :-1, :]
        z[..., 1:, :] *= 1 / np.sqrt(1 - rho**2)
        return z

    def solve(self, values: Array, wave: Array, time: Array | None) -> Array:
        rho, out = self._steps(wave, time), values.copy()
        out[..., 1:, :] = (values[..., 1:, :] - rho * values[..., :-1, :]) / (1 - rho**2)
        out[..., :-1, :] -= rho * out[..., 1:, :]
        return out

    def _forecast(self, residual: Array, seen: Array, wave: Array, time: Array) -> Array:
        out = np.zeros_like(residual)
        # With nothing seen yet this points at the first row, whose residual is then zero.
        latest = np.maximum.accumulate(seen * np.arange(len(seen))[:, None], axis=0)[:-1], np.arange(seen.shape[1])
        out[1:] = self.between(wave[latest], wave[1:], time[1:] - time[latest]) * residual[latest]
        return out


@dataclass(frozen=True)
class Autoregressive(_Chain):
    alpha: float
    kind = "ar1"

    def between(self, wave: Array, other: Array, elapsed: Array) -> Array:
        lag = np.abs(wave - other)
        if lag.dtype.kind == "f":  # a time between two waves: the real part of alpha ** lag
            return abs(self.alpha) ** lag * (np.cos(np.pi * lag) if self.alpha < 0 else 1.0)
        return (self.alpha ** np.arange(lag.max(initial=0) + 1))[lag]


@dataclass(frozen=True)
class Markov(_Chain):
    rate: float  # the correlation is exp(-rate * elapsed time)
    kind = "markov"

    def between(self, wave: Array, other: Array, elapsed: Array) -> Array:
        return np.exp(-self.rate * np.maximum(elapsed, 1e-12 / self.rate))


@dataclass(frozen=True)
class Dense(Correlation):
    values: Array  # (waves, waves)
    kind = "dense"
    by_pattern = True

    def between(self, wave: Array, other: Array, elapsed: Array) -> Array:
        return self.values[wave, other]

    def _submatrices(self, wave: Array) -> Array:
        return self.values[wave.T[:, :, None], wave.T[:, None, :]]

    def whiten(self, z: Array, wave: Array, time: Array | None) -> Array:
        factor = np.linalg.cholesky(self._submatrices(wave))
        if len(factor) == 1:
            return np.linalg.inv(factor[0]) @ z
        return np.ascontiguousarray(solve_lower(factor, z.T).T)

    def _completed(self, z: Array, wave: Array) -> tuple[Array, Array] | None:
        """z at all waves, with its best linear prediction at the missed ones, and a W that whitens all waves.

        W'W times that is R⁻¹z at the waves seen and 0 elsewhere, and only a block as large as the missed waves is
        inverted for each subject. None where that would be slower, or less precise.
        """
        size, (length, count) = len(self.values), wave.shape
        if count < 16 or wave.size < 400 or length < 0.7 * size:
            return None
        values, vectors = np.linalg.eigh(self.values)
        if values[0] < 1e-4 * values[-1]:
            return None
        whitener, subject = (vectors / np.sqrt(values)).T, np.arange(count)
        precision, source = whitener.T @ whitener, np.full((size, count), -1)
        source[wave, subject] = np.arange(wave.size).reshape(wave.shape)
        missed = np.nonzero(source.T < 0)[1].reshape(count, size - length).T.copy()
        cells, full = missed * count + subject, z.reshape(-1, wave.size).take(source, axis=1)
        flat = full.reshape(len(full), -1)
        flat[:, cells] = 0.0
        blocks = inverses(precision.take(missed[:, None] * size + missed).transpose(2, 0, 1))
        flat[:, cells] = -(blocks @ (precision @ full).reshape(flat.shape).take(cells, axis=1).T).T
        return full, whitener

    def gram(self, z: Array, wave: Array, time: Array | None) -> Array:
        if (found := self._completed(z, wave)) is None:
            return super().gram(z, wave, time)
        full, whitener = found
        return cross_products((whitener @ full).reshape(len(z), -1))

    def solve(self, values: Array, wave: Array, time: Array | None) -> Array:
        if (found := self._completed(values, wave)) is not None:
            full, whitener = found
            return (whitener.T @ whitener @ full)[:, wave, np.arange(wave.shape[1])].reshape(values.shape)
        matrices = self._submatrices(wave)
        if len(matrices) == 1:
            return np.linalg.inv(matrices[0]) @ values
        return np.linalg.solve(matrices, values.T.reshape(*matrices.shape[:2], -1)).T.reshape(values.shape)

    def _forecast(self, residual: Array, seen: Array, wave: Array, time: Array) -> Array:
        wave, seen = np.split(shared(np.vstack([wave, seen])), 2)
        return best_linear(self._submatrices(wave), seen.T.astype(bool), residual)

    def extended(self, n_waves: int) -> "Dense":
        """Add later waves, each depending on those before it as the last fitted wave does on its own."""
        size = len(self.values)
        if n_waves <= size:
            return self
        slopes = np.linalg.solve(self.values[:-1, :-1], self.values[-1, :-1])
        innovation = 1 - slopes @ self.values[-1, :-1]
        out = np.zeros((n_waves, n_waves))
        out[:size, :size] = self.values
        for t in range(size, n_waves):
            recent = slice(t - size + 1, t)
            out[t, :t] = out[:t, t] = slopes @ out[recent, :t]
            out[t, t] = slopes @ out[recent, t] + innovation
        return Dense(out)


def best_linear(full: Array, mask: Array, residual: Array) -> Array:
    """Forecasts of (position, subject) residuals, from correlations and masks of seen rows by subject, or shared."""
    factor = np.linalg.cholesky(np.where(mask[:, :, None] & mask[:, None, :], full, np.eye(len(residual))))
    # Each row's covariance with the innovations of the seen rows before it.
    loadings = np.triu(solve_lower(factor, full * mask[:, :, None]), 1).transpose(0, 2, 1)
    if len(factor) == 1:
        return loadings[0] @ solve_lower(factor, residual[None])[0]
    return (loadings @ solve_lower(factor, residual.T[:, :, None]))[:, :, 0].T


def restore(kind: str, fields: dict[str, Any]) -> Correlation:
    """The correlation that was stored as its `kind` and ``vars``."""
    return _KINDS[kind](**fields)
