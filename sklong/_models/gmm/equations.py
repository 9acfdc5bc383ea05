"""The moments x[j, s] · μ'[s] · (y[t] − μ[t]), their derivatives, and their sums over blocks of subjects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklong._arrays import Array, run_starts
from sklong._linalg import inverse_root
from sklong._models.gmm.sample import Start
from sklong._structures.links import Identity, Link, Logit, Probit

REPEATED = 1e-10  # on the correlation scale, an eigenvalue under this share of the largest marks a repeated moment
BLOCK_CELLS = 2**16  # moments times subjects
FAR = 100.0  # a mean this many standard deviations from zero costs the moments' covariance too many digits


@dataclass(frozen=True)
class _Piece:
    """One block at one point. Residuals and derivatives of the mean are (wave, subject), and zero at missed visits."""

    at: slice
    x: Array  # (parameter, wave, subject)
    covariate: Array  # (moment, subject)
    eta: Array
    residual: Array
    slope: Array
    curvature: Array


class Moments:
    """The moments in a (term, t, s) mask, where t is the residual's wave and s the covariate's.

    Subject i has the vector gᵢ, its Jacobian Gᵢ and the weight wᵢ. `raw` keeps every covariate's own origin, which
    matters only to a weight matrix that is not estimated.
    """

    def __init__(self, start: Start, mask: Array, raw: bool = False) -> None:
        self.start, self.sample, self.link = start, start.sample, start.fit.model.link
        self.linear = isinstance(self.link, Identity)
        self.t, self.s, self.term = np.nonzero(mask.transpose(1, 2, 0))
        self._origin = np.zeros(len(self.t)) if raw else self._origins(mask)
        self._slices = self.sample.slices(max(BLOCK_CELLS // max(len(self.t), 1), 256))
        self._last: tuple[bytes, _Piece] | None = None

    def __len__(self) -> int:
        return len(self.t)

    def _origins(self, mask: Array) -> Array:
        """Centre a covariate far from zero wherever that only subtracts a multiple of a moment of the intercept."""
        sample, shift = self.sample, self.start.basis.shift
        if not sample.intercept:
            return np.zeros(len(self))
        far = np.abs(shift) > FAR * np.array([values.std() for values in sample.x])
        spanned = mask[0] | (np.diag(mask[0])[:, None] & (self.linear and sample.seen.all()))
        return np.where(far[self.term] & spanned[self.t, self.s], shift[self.term], 0.0)

    def _pieces(self, params: Array) -> Iterator[_Piece]:
        if len(self._slices) > 1:
            yield from (self._piece(params, at) for at in self._slices)
            return
        if self._last is None or self._last[0] != params.tobytes():
            self._last = params.tobytes(), self._piece(params, self._slices[0])
        yield self._last[1]

    def _piece(self, params: Array, at: slice) -> _Piece:
        x, seen = np.ascontiguousarray(self.start.x[..., at]), self.sample.seen[:, at]
        eta = (params @ x.reshape(len(x), -1)).reshape(seen.shape)
        if self.link.limits is not None:
            eta = np.clip(eta, -min(-self.link.limits[0], 60.0), min(self.link.limits[1], 60.0))  # μ⁴ stays finite
        mean, slope = self.link.evaluate(eta)
        covariate = self.sample.x[self.term, self.s, at]
        if self._origin.any():
            covariate -= self._origin[:, None]
        residual = (self.sample.y[:, at] - mean) * seen
        residual[np.abs(residual) < 1e-11 * self.start.spread] = 0.0  # rounding error must not pass for a variance
        return _Piece(at, x, covariate, eta, residual, slope * seen, self.link.curvature(eta, mean) * seen)

    def _values(self, piece: _Piece) -> Array:
        return piece.covariate * piece.slope[self.s] * piece.residual[self.t]

    def _against(self, rows: Array, factor: Array, x: Array, wave: Array) -> Array:
        """For each moment, the sum over subjects of its row times factor · x at its own `wave`."""
        products = rows @ (x * factor).reshape(-1, x.shape[-1]).T
        return products.reshape(len(self), len(x), -1)[np.arange(len(self)), :, wave]

    def totals(self, params: Array, factor: Array | None = None, fixed: bool = False) -> tuple[Array, Array]:
        """Σ wᵢ gᵢ and Σ wᵢ Gᵢ, each subject times its `factor`. If `fixed`, Gᵢ takes μ'[s] as a constant."""
        weight = self.sample.weight if factor is None else self.sample.weight * factor
        total, jacobian = np.zeros(len(self)), np.zeros((len(self), len(params)))
        for piece in self._pieces(params):
            w, instrument = weight[piece.at], piece.covariate * piece.slope[self.s]
            total += (instrument @ (piece.residual * w).T)[np.arange(len(self)), self.t]
            jacobian -= self._against(instrument, piece.slope * w, piece.x, self.t)
            if not (self.linear or fixed):
                rows = piece.covariate * piece.residual[self.t]
                jacobian += self._against(rows, piece.curvature * w, piece.x, self.s)
        return total, jacobian

    def covariance(self, params: Array, power: int = 1) -> Array:
        """Σ wᵢ gᵢ gᵢ'. With `power` 2 the weights are squared, which gives the variance of the total."""
        out = np.zeros((len(self), len(self)))
        for piece in self._pieces(params):
            values = self._values(piece)
            if self.sample.weighted:
                values *= self.sample.weight[piece.at] ** (power / 2)
            out += values @ values.T
        return out

    def root(self, params: Array, power: int = 1) -> Array:
        """R, of shape (moments, rank), such that R R' inverts `covariance`."""
        return inverse_root(self.covariance(params, power), REPEATED)

    def project(self, params: Array, directions: Array) -> Array:
        """directions' gᵢ, as (direction, subject)."""
        return np.hstack([directions.T @ self._values(piece) for piece in self._pieces(params)])

    def leverage(self, params: Array, root: Array) -> Array:
        """wᵢ gᵢ' R R' gᵢ, which is 1 for a subject that alone determines some combination of moments."""
        parts = [((root.T @ self._values(piece)) ** 2).sum(axis=0) for piece in self._pieces(params)]
        return self.sample.weight * np.concatenate(parts)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Where each pair of waves begins among the moments, with its t and its s."""
        first = run_starts(self.t * len(self.sample.y) + self.s)[:-1]
        return first, self.t[first], self.s[first]

    def _combined(self, piece: _Piece, multiplier: Array) -> tuple[Array, Array, Array]:
        """The coefficients in multiplier' gᵢ: of μ'[s] e[t] by pair of waves, of e[t] by wave, and of μ'[s] by wave."""
        (first, t, s), waves = self._pairs, np.eye(len(piece.eta))
        by_pair = np.add.reduceat(piece.covariate * multiplier[:, None], first)
        return by_pair, waves[:, t] @ (by_pair * piece.slope[s]), waves[:, s] @ (by_pair * piece.residual[t])

    def along(self, params: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        """aᵢ = multiplier' gᵢ, its gradients bᵢ as (parameter, subject), and Σ wᵢ gᵢ bᵢ'."""
        values, gradients, cross = [], [], np.zeros((len(self), len(params)))
        for piece in self._pieces(params):
            _, of_residual, of_slope = self._combined(piece, multiplier)
            values.append((of_residual * piece.residual).sum(axis=0))
            gradients.append((piece.x * (of_slope * piece.curvature - of_residual * piece.slope)).sum(axis=1))
            cross += self._values(piece) @ (gradients[-1] * self.sample.weight[piece.at]).T
        return np.concatenate(values), np.hstack(gradients), cross

    def bend(self, params: Array, multiplier: Array, factor: Array | None = None) -> Array:
        """The second derivative of Σ wᵢ multiplier' gᵢ, each subject times its `factor`."""
        size = len(params)
        out = np.zeros((size, size))
        if self.linear:
            return out
        weight, (_, t, s) = self.sample.weight if factor is None else self.sample.weight * factor, self._pairs
        for piece in self._pieces(params):
            (by_pair, of_residual, of_slope), x, w = self._combined(piece, multiplier), piece.x, weight[piece.at]
            same = w * (of_slope * _third_derivative(self.link, piece) - of_residual * piece.curvature)
            left = x[:, s] * (w * by_pair * piece.curvature[s] * piece.slope[t])
            across = left.reshape(size, -1) @ x[:, t].reshape(size, -1).T
            out += (x * same).reshape(size, -1) @ x.reshape(size, -1).T - across - across.T
        return out


def _third_derivative(link: Link, piece: _Piece) -> Array:
    if isinstance(link, Logit):
        return piece.slope * (1 - 6 * piece.slope)
    return piece.slope * (piece.eta**2 - 1) if isinstance(link, Probit) else piece.slope


def linearised_minimum(total: Array, jacobian: Array, root: Array) -> tuple[Array, float]:
    """The step δ that minimises |R'(total + jacobian δ)|², and that minimum."""
    residual, design = root.T @ total, root.T @ jacobian
    step = -np.linalg.lstsq(design, residual, rcond=None)[0]
    return step, float(((residual + design @ step) ** 2).sum())
