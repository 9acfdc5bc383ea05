"""Asar and Ilk's marginal constraint, (10) and (11), which gives the Δ of the transition probability Φ(Δ + γy).

Δ is a function of three things, and derivatives run over them in this order: the marginal predictor `now`, the one
`before` it, and `gamma`. Where γ is 0, Δ is `now`.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from sklong._arrays import Array
from sklong._models.mtrem.numerics import increasing_roots, log_cdf, log_density
from sklong._structures.normal import cdf_and_density

_ORDINARY = 20  # within this many probits, no product of two probabilities underflows


def _both_tails(x: Array) -> tuple[Array, Array, Array]:
    """Φ(−x), Φ(x) and φ(x)."""
    (tail, density), negative = cdf_and_density(-np.abs(x)), np.signbit(x)
    tail = np.copysign(tail, x)
    return negative + tail, ~negative - tail, density


def exact(now: Array, before: Array, gamma: Array) -> Array:
    """The root of Φ(now) = (1 − Φ(before)) Φ(Δ) + Φ(before) Φ(Δ + γ), which lies between now − γ and now."""
    if not gamma.any():
        return now + gamma
    # The equation also holds for the complements, so solve whichever side is the lower tail.
    side = np.copysign(1.0, -now).ravel()
    m, g, b = side * now.ravel(), side * gamma.ravel(), before.ravel()
    target, (q, p, _) = cdf_and_density(m)[0], _both_tails(b)
    with np.errstate(all="ignore"):
        delta, _ = _halley(m * np.sqrt(1 + g * g * p * q) - g * p, target, g, p, q)
        delta, settled = _halley(delta, target, g, p, q)  # two steps settle all but a few cells, and three the most
        if len(at := np.flatnonzero(~settled)):
            delta[at], settled[at] = _halley(delta[at], target[at], g[at], p[at], q[at])
    if (hard := ~settled | (m < -_ORDINARY)).any():
        delta[hard] = _bracketed(m[hard], b[hard], g[hard])
    return (side * np.where(g == 0, m, delta)).reshape(now.shape)


def _halley(delta: Array, target: Array, g: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """One step, and whether it was short enough to be the last."""
    cdf, density = cdf_and_density(np.array([delta, delta + g]))
    after_1 = p * density[1]
    slope = q * density[0] + after_1
    newton = (q * cdf[0] + p * cdf[1] - target) / slope
    return delta - newton / (1 + 0.5 * newton * (delta + g * after_1 / slope)), np.abs(newton) < 2e-5


def _bracketed(m: Array, before: Array, g: Array) -> Array:
    """The same root for m ≤ 0, by safeguarded steps on log probabilities."""
    target, log_p, log_q = log_ndtr(m), log_ndtr(before), log_ndtr(-before)

    def excess(at: Array, delta: Array) -> tuple[Array, Array]:
        p, q, shifted = log_p[at], log_q[at], delta + g[at]
        total = np.logaddexp(q + log_ndtr(delta), p + log_ndtr(shifted))
        return total - target[at], np.exp(q + log_density(delta) - total) + np.exp(p + log_density(shifted) - total)

    return increasing_roots(excess, m * np.sqrt(1 + g * g * np.exp(log_p + log_q)) - g * np.exp(log_p), m, m - g)


def _ratios(now: Array, before: Array, ends: Array) -> tuple[Array, Array, Array, Array]:
    """Over the constraint's slope in Δ: its two terms, φ(now), and φ(before) times Φ and φ of both `ends`."""
    if max(np.abs(x).max(initial=0.0) for x in (now, before, ends)) < _ORDINARY:
        (cdf, density), (*chances, moved) = cdf_and_density(ends), _both_tails(before)
        parts = density * chances
        scale = 1 / (parts[0] + parts[1])
        moved *= scale
        return parts * scale, np.exp(log_density(now)) * scale, moved * cdf, moved * density
    parts = log_cdf(np.array([-before, before])) + log_density(ends)
    scale = np.logaddexp(*parts)
    moved = log_density(before) - scale
    tails, heights = np.exp(moved + log_cdf(ends)), np.exp(moved + log_density(ends))
    return np.exp(parts - scale), np.exp(log_density(now) - scale), tails, heights


def exact_derivatives(now: Array, before: Array, gamma: Array, delta: Array, twice: bool) -> tuple[Array, Array | None]:
    """First and perhaps second derivatives of the root, with leading axes (3,) and (3, 3), found implicitly."""
    ends, side = np.array([delta, delta + gamma]), np.copysign(1.0, -now)  # the predictor after a 0 and after a 1
    share, by_now, tails, heights = _ratios(now, before, side * ends)
    first = np.array([by_now, side * (tails[0] - tails[1]), -share[1]])
    if not twice:
        return first, None

    shifted = np.array([first[0], first[1], share[0]])  # the derivatives of Δ + γ
    second = share[0] * ends[0] * first * first[:, None] + share[1] * ends[1] * shifted * shifted[:, None]
    mixed = heights[1] * shifted - heights[0] * first
    second[1] -= mixed
    second[:, 1] -= mixed
    second[0, 0] -= now * first[0]
    second[1, 1] -= before * first[1]
    return first, second


def linearized(now: Array, before: Array, gamma: Array, after_baseline: Array) -> Array:
    """The paper's expansion (13) about zero coefficients. The baseline's are known by then, and are not expanded."""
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
