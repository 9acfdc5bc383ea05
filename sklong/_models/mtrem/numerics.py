"""The normal density in the tails, and many one-dimensional roots at once."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtr

from sklong._arrays import Array


def log_density(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * np.log(2 * np.pi)


def log_cdf(x: Array) -> Array:
    """log Φ(x) to an absolute error of 1e-16 near 0, which is faster than SciPy's relative one."""
    out = ndtr(x)
    if not (far := x < -30).any():
        return np.log(out, out=out)
    out[far] = 1.0
    np.log(out, out=out)[far] = log_ndtr(x[far])
    return out


def probit_terms(sign: Array, predictor: Array) -> tuple[Array, Array, Array]:
    """log Φ(sign · predictor) and its two derivatives. Sign 0, an empty cell, gives log ½ and no derivative."""
    value = log_cdf(sign * predictor)
    slope = sign * np.exp(log_density(predictor) - value)
    return value, slope, -slope * (slope + predictor)


def increasing_roots(
    function: Callable[[Array, Array], tuple[Array, Array]], start: Array, one_end: Array, other_end: Array
) -> Array:
    """Newton's method, with bisection where a step would leave its bracket.

    ``function(at, x)`` gives the values and slopes of the problems numbered `at`. Each problem stops on its own, so its
    root does not depend on the others.
    """
    low, high = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
    roots = np.clip(start, low, high)
    at = np.flatnonzero(low < high)
    x, low, high = roots[at], low[at], high[at]
    for iteration in range(250):
        if not len(at):
            break
        value, slope = function(at, x)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        with np.errstate(all="ignore"):
            step = np.where(value == 0, 0.0, value / slope)
        arrived = np.abs(step) < 1e-9
        # Bisecting every other time, once Newton's method has had its chance, bounds the number of iterations.
        trusted = (low < x - step) & (x - step < high) & (iteration < 10 or iteration % 2 == 0)
        roots[at] = x = np.where(arrived | trusted, x - step, (low + high) / 2)
        going = ~arrived & (high - low > 1e-14 * (1 + np.abs(x)))
        at, x, low, high = at[going], x[going], low[going], high[going]
    return roots
