"""Two-way tables with given margins and one local odds ratio. Tables are on the last axis."""

import numpy as np

from sklong._arrays import Array
from sklong._models.ordinal.margins import TINY

_CLOSE = 1e-11  # the relative error of a margin
_SWEEPS, _ROUNDS = 8, 12  # of proportional fitting between two checks, and the checks before Newton's method joins in


def largest_log_ratio(n_categories: int) -> float:
    """As far as the tables stay within the range of floating point."""
    return min(np.log(1000.0), 400 / (n_categories - 1) ** 2)


def raked(log_ratio: float, first: Array, second: Array) -> Array:
    """(category, category, tables) from the margins of rows and of columns, each (category, tables) and adding to 1."""
    ranks = np.arange(len(first))
    # Up to factors of the rows and columns this is exp(log_ratio × j × l), with its largest entries at 1.
    kernel = np.exp(-abs(log_ratio) / 2 * (ranks[:, None] - (ranks if log_ratio > 0 else ranks[::-1])) ** 2)
    first, second = np.maximum(first, TINY), np.maximum(second, TINY)
    factors, active = np.empty_like(second), np.arange(second.shape[1])
    p, q, b = first, second, second
    for attempt in range(500):
        if attempt >= _ROUNDS:
            b = _newton(kernel, p, q, b)
        for _ in range(_SWEEPS):
            before, b = b, q / (kernel.T @ (p / (kernel @ b)))
        factors[:, active] = b
        unsettled = np.abs(b / before - 1).max(axis=0) > _CLOSE
        if not unsettled.any():
            break
        if unsettled.mean() < 0.5 or attempt + 1 >= _ROUNDS:
            active, p, q, b = active[unsettled], p[:, unsettled], q[:, unsettled], b[:, unsettled]
    return (first / (kernel @ factors))[:, None] * kernel[:, :, None] * factors


def _newton(kernel: Array, p: Array, q: Array, b: Array) -> Array:
    """A step in the logarithms of the columns' factors, damped so that it cannot overshoot."""
    given_row = (kernel[:, :, None] * b / (kernel @ b)[:, None]).transpose(2, 0, 1)
    shares = given_row * p.T[:, :, None] / q.T[:, None]
    excess = shares.sum(axis=1)
    jacobian = np.eye(len(b)) * (excess[:, None] + 1e-12) - shares.transpose(0, 2, 1) @ given_row + q.T[:, None]
    step = np.linalg.solve(jacobian, 1 - excess[:, :, None])[:, :, 0].T
    reach = np.maximum(np.ptp(step, axis=0), 1e-300)
    b = b * np.exp((step - step.max(axis=0)) * (np.log1p(reach) / reach))
    return b / b.max(axis=0)
