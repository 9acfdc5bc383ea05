"""A multinomial logit on the rows at risk. Category 0 is the reference; parameters run by category and term."""

from typing import NamedTuple

import numpy as np

from sklong._arrays import Array

LIMIT = 30.0  # of a log odds, so that no variance underflows


class Regression(NamedTuple):
    at: Array  # ascending positions among the block's steps or, at baseline, among its rows
    rows: Array  # their positions among its rows
    x: Array  # (term, at)
    y: Array  # the category: 0, 1, ...


def probabilities(x: Array, params: Array) -> tuple[Array, Array]:
    """Those of the other categories, (category, row), and that of the reference."""
    eta = params.reshape(-1, len(x)) @ x
    if eta.size and eta.max() > LIMIT:
        eta -= np.maximum(eta.max(axis=0) - LIMIT, 0)
    odds = np.exp(np.maximum(eta, -LIMIT, out=eta), out=eta)
    reference = 1 / (1 + odds.sum(axis=0))
    return odds * reference, reference


def indicators(y: Array, n_others: int) -> Array:
    return y == np.arange(1, n_others + 1)[:, None]


def information(x: Array, mean: Array, weight: Array) -> Array:
    """Σ w (diag π − ππ') ⊗ xx'."""
    out = np.empty((len(mean), len(x), len(mean), len(x)))
    for a, own in enumerate(mean):
        for b in range(a + 1):
            out[a, :, b] = out[b, :, a] = np.dot(x * (weight * own * ((a == b) - mean[b])), x.T)
    return out.reshape(len(mean) * len(x), -1)


def firth(x: Array, mean: Array, weight: Array, bread: Array) -> tuple[Array, Array]:
    """The gradient of half the information's log determinant, and roughly minus its derivative.

    With two categories they are X'[h (½ − π)] and the information of h more outcomes in each row, h being its leverage.
    """
    n = len(mean)
    spread = np.einsum("apbn,pn->abn", (bread.reshape(-1, len(x)) @ x).reshape(n, len(x), n, -1), x)
    own = np.einsum("aan->an", spread) - 2 * np.einsum("abn,bn->an", spread, mean)
    square = np.einsum("an,abn,bn->n", mean, spread, mean)
    leverage = np.einsum("aan,an->n", spread, mean) - square
    score = (0.5 * weight * mean * (own + square - leverage)) @ x.T
    return score.ravel(), information(x, mean, weight * leverage * (n + 1) / (2 * n))
