"""The marginal constraint, which gives the intercept Δ of the transition probability Φ(Δ + γ · previous outcome).

Δ is a function of three things, and derivatives run over them in this order: the marginal predictor `now`, the one
`before` it, and `gamma`. Where γ is 0, Δ is `now`.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from sklong._arrays import Array
from sklong._models.mtrem.numerics import increasing_roots, log_density


def exact(now: Array, before: Array, gamma: Array) -> Array:
    """The root of Φ(now) = (1 − Φ(before)) Φ(Δ) + Φ(before) Φ(Δ + γ), which lies between now − γ and now."""
    # The equation also holds for the complements, so solve whichever side is the lower tail.
    side = np.where(now > 0, -1.0, 1.0).ravel()
    m, g = side * now.ravel(), side * gamma.ravel()
    target, log_p, log_q = log_ndtr(m), log_ndtr(before.ravel()), log_ndtr(-before.ravel())

    def excess(at: Array, delta: Array) -> tuple[Array, Array]:
        p, q, shifted = log_p[at], log_q[at], delta + g[at]
        total = np.logaddexp(q + log_ndtr(delta), p + log_ndtr(shifted))
        return total - target[at], np.exp(q + log_density(delta) - total) + np.exp(p + log_density(shifted) - total)

    start = m * np.sqrt(1 + g * g * np.exp(log_p + log_q)) - g * np.exp(log_p)
    return (side * increasing_roots(excess, start, m, m - g)).reshape(now.shape)


def exact_derivatives(now: Array, before: Array, gamma: Array, delta: Array) -> tuple[Array, Array]:
    """First and second derivatives of the root, with leading axes (3,) and (3, 3), by implicit differentiation."""
    ends = np.array([delta, delta + gamma])  # the predictor after a 0 and after a 1
    parts = log_ndtr(np.array([-before, before])) + log_density(ends)
    scale = np.logaddexp(*parts)
    share, moved = np.exp(parts - scale), log_density(before) - scale
    side = np.where(now > 0, -1.0, 1.0)
    tails = np.exp(moved + log_ndtr(side * ends))
    first = np.array([np.exp(log_density(now) - scale), side * (tails[0] - tails[1]), -share[1]])

    shifted = np.array([first[0], first[1], share[0]])  # the derivatives of Δ + γ
    second = share[0] * ends[0] * first * first[:, None] + share[1] * ends[1] * shifted * shifted[:, None]
    heights = np.exp(moved + log_density(ends))
    mixed = heights[1] * shifted - heights[0] * first
    second[1] -= mixed
    second[:, 1] -= mixed
    second[0, 0] -= now * first[0]
    second[1, 1] -= before * first[1]
    return first, second


def linearized(now: Array, before: Array, gamma: Array, after_baseline: Array) -> Array:
    """The paper's expansion about zero coefficients. The baseline's are known by then, so they are not expanded."""
    return now - gamma * np.where(after_baseline, ndtr(before), 0.5)


def linearized_derivatives(before: Array, gamma: Array, after_baseline: Array) -> tuple[Array, Array]:
    height = after_baseline * np.exp(log_density(before))
    first = np.array([np.ones(before.shape), -gamma * height, -np.where(after_baseline, ndtr(before), 0.5)])
    second = np.zeros((3, *first.shape))
    second[1, 1] = gamma * before * height
    second[1, 2] = second[2, 1] = -height
    return first, second


def intercept(constraint: str, now: Array, before: Array, gamma: Array, after_baseline: Array) -> Array:
    return exact(now, before, gamma) if constraint == "exact" else linearized(now, before, gamma, after_baseline)
