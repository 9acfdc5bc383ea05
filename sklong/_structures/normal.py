"""The standard normal distribution function and density together, several times faster than SciPy gives them."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from sklong._arrays import Array

REACH = 37  # beyond it Φ all but underflows
_PER_UNIT = 2048  # points of the table
_ROUNDER = 1.5 * 2**52 / _PER_UNIT  # adding this rounds to a point of the table, and leaves its number in the last bits
_FEW = 1500  # values, for which two slow calls beat twenty quick ones


def _directly(x: Array) -> tuple[Array, Array]:
    return ndtr(x), np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


@cache
def _table() -> tuple[Array, Array]:
    return _directly(np.arange(-REACH * _PER_UNIT, REACH * _PER_UNIT + 1) / _PER_UNIT)


def cdf_and_density(x: Array) -> tuple[Array, Array]:
    """Φ(x) and φ(x), with x held within ±REACH. Relative errors are below 1e-12 within ±8, and 1e-9 throughout.

    From the table's nearest point a, with t = x − a, v = (a² − x²) / 2 and A = 1 + v/2 + v²/6, Taylor's series give
    φ(x) = φ(a) (1 + vA) and Φ(x) = Φ(a) + φ(a) t (A + t²/12).
    """
    x = np.clip(x, -REACH, REACH, dtype=float)
    if x.size < _FEW:
        return _directly(x)
    near = x + (_ROUNDER + REACH)
    at = near.view(np.int64) - np.float64(_ROUNDER).view(np.int64)
    cdf, density = (values.take(at, mode="clip") for values in _table())
    near -= _ROUNDER + REACH
    t = np.subtract(x, near, out=at.view(float))
    v = np.add(x, near, out=x)
    v *= t
    v *= -0.5
    series = np.multiply(v, 1 / 6, out=near)
    series += 0.5
    series *= v
    series += 1
    v *= series
    v *= density
    series += t * t * (1 / 12)
    series *= t
    series *= density
    cdf += series
    density += v
    return cdf, density
