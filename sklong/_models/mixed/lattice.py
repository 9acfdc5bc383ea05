"""Forecasts of binary outcomes by the trapezoid rule, on one lattice of random effects for all subjects.

The odds at evenly spaced nodes are a geometric series along each effect, so a row takes a few exponentials in all, and
no mode is sought. Two bounds, which use no later row, say which forecasts to trust.

- The step. As |expit(x + iθ)| ≤ expit(x) / cos(θ / 2), a step h along an effect with loadings a errs by a share of at
  most 2 exp(τ² / 2 − 2πτ / h) / Π cos(aτ / 2), for any τ below π / max |a|.
- The edge. No more is lost than the prior has beyond it, which must be little beside the earlier rows' likelihood.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.special import ndtri

from sklong._arrays import Array
from sklong._models.mixed.blocks import before

ERROR = 1e-6  # what each bound allows
_SURPRISE = 100  # by how much earlier outcomes may be less likely than tosses of a coin
_RARE = 1e-4  # the share of a very small probability that may be lost beyond the edge


@dataclass(frozen=True)
class Axis:
    step: float
    half: int  # the nodes on either side of 0
    height: float  # τ
    allowed: float  # of −Σ log cos(aτ / 2)

    @classmethod
    def serving(cls, loading: float, n_rows: int, beyond: float) -> "Axis":
        """The coarsest for so many rows with this loading, which leaves out at most `beyond` of the prior."""
        heights = np.linspace(0.02, 0.98, 49) * np.pi / max(loading, 0.5)
        growth = -n_rows * np.log(np.cos(max(loading, 0.01) * heights / 2))
        steps = 2 * np.pi * heights / (np.log(2 / ERROR) + heights**2 / 2 + growth)
        best = steps.argmax()
        return cls(steps[best], int(np.ceil(-ndtri(beyond / 2) / steps[best] - 0.5)), heights[best], growth[best])

    @property
    def weights(self) -> Array:
        return self.step * np.exp(-((self.step * np.arange(-self.half, self.half + 1)) ** 2) / 2) / np.sqrt(2 * np.pi)

    def growth(self, a: Array) -> Array:
        angle = np.abs(a) * (self.height / 2)
        return np.where(angle < np.pi / 2, -np.log(np.cos(np.minimum(angle, np.pi / 2))), np.inf)

    def powers(self, a: Array, middle: Array | float) -> Array:
        """`middle` times exp(−a u), with the nodes u on a first axis. Loadings too large to be trusted are cut."""
        exponent = np.clip(a, -np.pi / self.height, np.pi / self.height) * self.step
        out = np.empty((2 * self.half + 1, *a.shape))
        out[0], ratio, done = middle * np.exp(self.half * exponent), np.exp(-exponent), 1
        while done < len(out):
            np.multiply(out[: min(done, len(out) - done)], ratio, out=out[done : 2 * done])
            ratio, done = ratio * ratio, 2 * done
        return out


class Lattice:
    """For one or two effects, and about `n_rows` rows of a subject with at most about these `loadings`."""

    def __init__(self, loadings: Array, n_rows: int) -> None:
        self.n_rows, self.beyond = n_rows, ERROR / _SURPRISE / 2 ** (n_rows - 1)
        self.axes = [Axis.serving(loading, n_rows, self.beyond / len(loadings)) for loading in loadings]
        self.size = int(np.prod([2 * axis.half + 1 for axis in self.axes], dtype=float))

    @cached_property
    def weights(self) -> Array:
        return reduce(np.multiply.outer, [axis.weights for axis in self.axes])

    def forecasts(self, eta: Array, a: Array, y: Array, known: Array, past: Array) -> Array:
        """Each (position, subject)'s mean given the first `past` positions. NaN where it may be inaccurate."""
        middle = np.exp(-np.clip(eta, -100, 100))
        powers = [axis.powers(a[j], 1.0 if j else middle) for j, axis in enumerate(self.axes)]
        odds = [np.expand_dims(part, tuple(k for k in range(len(a)) if k != j)) for j, part in enumerate(powers)]
        mass = shown = np.repeat(self.weights[..., None], y.shape[1], axis=-1)
        (event, total), work = np.empty((2, *y.shape)), np.empty(mass.shape)
        opens = past == np.arange(len(y))[:, None]  # rows of one wave share their past
        tied = not opens.all()
        for at in range(len(y)):
            against = [part[..., at, :] for part in odds]
            shown = np.where(opens[at], mass, shown) if tied else mass
            np.add(against[0] if len(a) == 1 else np.multiply(against[0], against[1], out=work), 1.0, out=work)
            if tied or not known[at].all():
                event[at], total[at] = _sum(shown / work), _sum(shown)
                np.divide(mass, work, out=mass, where=known[at])
            else:
                total[at] = _sum(mass)
                event[at] = _sum(np.divide(mass, work, out=mass))
            for part in against if at + 1 < len(y) else ():
                mass *= np.where(known[at] & (y[at] == 0), part, 1.0)

        trusted = (total * ERROR > self.beyond) & (np.minimum(event, total - event) * _RARE > self.beyond)
        for axis, loading in zip(self.axes, a, strict=True):
            growth = axis.growth(loading)
            trusted &= before(np.where(known, growth, 0.0), past) + growth <= axis.allowed
        return np.divide(event, total, out=np.full(y.shape, np.nan), where=trusted & (np.abs(eta) < 100))


def _sum(mass: Array) -> Array:
    return mass.reshape(-1, mass.shape[-1]).sum(axis=0)
