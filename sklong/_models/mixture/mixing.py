"""The logits' covariance φR as a smooth function of free parameters.

Roots and angles make the boundaries (φ = 0, a singular R) ordinary points, at which Newton's method still converges.
"""

from dataclasses import dataclass, field

import numpy as np

from sklong._arrays import Array


@dataclass(frozen=True)
class Mixing:
    corr: str
    size: int  # waves
    _latest: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, compare=False)

    def start(self, spread: float) -> Array:
        if self.corr == "independence":
            return np.array([spread])
        if self.corr == "exchangeable":
            return spread * np.sqrt([0.6, 1 + 0.4 * (self.size - 1)])
        if self.corr == "ar1":
            return np.array([spread, 0.4])
        return np.concatenate([[spread], np.full(self.size * (self.size - 1) // 2, 1.25)])

    def covariance(self, theta: Array) -> Array:
        """For parameters along the last axis, which may be complex."""
        size, first = self.size, theta[..., 0, None, None] ** 2
        if self.corr == "independence":
            return first * np.eye(size)
        if self.corr == "exchangeable":  # the roots of its two eigenvalues
            return first * (np.eye(size) - 1 / size) + theta[..., 1, None, None] ** 2 / size
        if self.corr == "ar1":
            powers = np.ones((*theta.shape[:-1], size), dtype=theta.dtype)
            powers[..., 1:] = np.sin(theta[..., 1:])
            return first * np.cumprod(powers, axis=-1)[..., np.abs(np.subtract.outer(*[np.arange(size)] * 2))]
        angles = np.zeros((*theta.shape[:-1], size, size), dtype=theta.dtype)  # each row of the factor is on a sphere
        angles[(..., *np.tril_indices(size, -1))] = theta[..., 1:]
        factor = np.cos(angles)
        factor[..., 1:] *= np.cumprod(np.sin(angles[..., :-1]), axis=-1)
        return first * (factor @ np.swapaxes(factor, -1, -2))

    def jacobian(self, theta: Array) -> Array:
        """(parameter, wave, wave), exact to rounding by a complex step."""
        return self.covariance(theta + 1e-30j * np.eye(len(theta))).imag * 1e30

    def at(self, theta: Array) -> tuple[Array, Array]:
        """The covariance, as (1, wave, wave), and its Jacobian, remembered for the next block."""
        found = self._latest.get(theta.tobytes())
        if found is None:
            self._latest.clear()
            found = self._latest[theta.tobytes()] = self.covariance(theta)[None], self.jacobian(theta)
        return found

    def curvature(self, theta: Array, gradient: Array) -> Array:
        """The second derivatives of the covariance, summed against `gradient` or each of a stack of them."""
        base, points = self.at(theta)[1], theta + 1e-8 * np.eye(len(theta))
        second = np.stack([np.tensordot(gradient, (self.jacobian(at) - base).T) for at in points], axis=-1) / 1e-8
        return (second + np.swapaxes(second, -1, -2)) / 2
