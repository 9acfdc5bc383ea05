"""The correlation of two responses within a wave, each cut in two at every threshold (the paper's section 5.3)."""

from itertools import combinations
from typing import TypedDict

import numpy as np
from scipy.special import expit

from sklong._arrays import Array

Tails = tuple[Array, Array]  # P(Y ≤ j) and P(Y > j)


class Association(TypedDict):
    """Plain data: it is part of the stored format."""

    kind: str  # "constant", "covariates" or "mixed"
    tables: list[Array]  # per pair of responses, ρ by (cut, cut)
    coef: Array  # η on the association terms: a row per pair (covariates), or one row (mixed)
    variance: float  # σ² (mixed)
    converged: bool


def pairs(n_responses: int) -> list[tuple[int, int]]:
    return list(combinations(range(n_responses), 2))


def curvature(first: Tails, second: Tails) -> tuple[Array, Array]:
    """c and d, where cρ − d is half the second derivative of the correlation (5.51) by the multiplier ε, at ε = 1."""
    a, b = np.minimum(first[0] / first[1], 1e30)[:, None], np.minimum(second[0] / second[1], 1e30)
    return (a + b) ** 2 / 8 + (a**2 + b**2) / 4, np.sqrt(a * b) * (a + b) / 2


def cut_covariance(association: Association, pair: int, first: Tails, second: Tails, z: Array) -> tuple[Array, Array]:
    """Covariances (cut, cut, rows) of a pair's indicators Y ≤ j, and the rows where the bounds (5.32) held one back."""
    rho = association["tables"][pair][:, :, None]
    if association["kind"] == "covariates":
        rho = expit(z @ association["coef"][pair])
    elif association["variance"]:
        c, d = curvature(first, second)
        rho = rho + association["variance"] * expit(z @ association["coef"][0]) * (c * rho - d)
    (p, q), (r, s) = (tail[:, None] for tail in first), second
    free = rho * np.sqrt(p * q) * np.sqrt(r * s)
    bounded = np.maximum(free, -np.minimum(p * r, q * s))  # quicker than clip, where the limits are arrays
    np.minimum(bounded, np.minimum(p * s, q * r), out=bounded)
    return bounded, (bounded != free).any(axis=(0, 1))
