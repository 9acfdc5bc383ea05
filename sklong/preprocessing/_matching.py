"""Predictive mean matching for one variable.

scikit-learn's IterativeImputer does not serve here. It has no nominal variables, returns numbers where the donor's
own cell is wanted, and clones and validates an estimator for every variable in every sweep.
"""

import numpy as np
from scipy.spatial import cKDTree

from sklong._arrays import Array
from sklong._linalg import inverse_root

NEAREST = 5  # donors among whom one is drawn
EXACT = 10  # donors with a recipient's own prediction that make a pool by themselves


def match(x: Array, y: Array, x_new: Array, rng: np.random.Generator) -> Array:
    """For each row of `x_new`, the position of a donor. `y` is (donors, 1), or has a column per dummy.

    Donors are predicted at the least-squares coefficients, and recipients at a draw from their posterior. That draw
    changes nothing where discrete predictors put donors in a few large ties, and intervals would be too narrow. So
    tied donors are drawn with the weights of a Bayesian bootstrap, and a recipient keeps to its own tie if it is large.
    """
    n, centre = len(x), x.mean(axis=0)
    varies = (x != x[0]).any(axis=0)
    x, x_new, y = (x - centre)[:, varies], (x_new - centre)[:, varies], y - y.mean(axis=0)
    root = inverse_root(x.T @ x, 1e-5)
    basis, basis_new = x @ root, x_new @ root
    coefficients, rank = basis.T @ y, root.shape[1]
    fitted, expected = basis @ coefficients, basis_new @ coefficients

    values, vectors = np.linalg.eigh((y - fitted).T @ (y - fitted) / rng.chisquare(max(n - rank - 1, 1)))
    noise = rng.standard_normal((rank + 1, y.shape[1])) @ (vectors * np.sqrt(np.maximum(values, 0))).T
    drawn = expected + basis_new @ noise[1:] + noise[0] / np.sqrt(n)

    mix = np.sqrt(np.arange(1, y.shape[1] + 1) + np.pi)  # one number that tells rows of predictions apart
    keys, own = np.round(fitted @ mix, 9), np.round(expected @ mix, 9)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    inexact = np.searchsorted(keys, own, "right") - np.searchsorted(keys, own) < EXACT
    if inexact.any():
        own[inexact] = keys[_one_of_nearest(fitted[order], drawn[inexact], rng)]
    first, end = np.searchsorted(keys, own), np.searchsorted(keys, own, "right")
    weight = np.r_[0.0, np.cumsum(rng.standard_exponential(n))]
    point = weight[first] + rng.random(len(own)) * (weight[end] - weight[first])
    return order[np.clip(np.searchsorted(weight, point, "right") - 1, first, end - 1)]


def _one_of_nearest(donors: Array, recipients: Array, rng: np.random.Generator) -> Array:
    """Donors with one column must be sorted."""
    k = min(NEAREST, len(donors))
    pick = rng.integers(k, size=len(recipients))
    if donors.shape[1] > 1:
        nearest = np.asarray(cKDTree(donors).query(recipients, list(range(1, k + 1)))[1])
        return nearest[np.arange(len(pick)), pick]
    line = donors[:, 0]  # the k nearest are a window, which moves on at the midpoint of the donors lost and gained
    return np.searchsorted((line[:-k] + line[k:]) / 2, recipients[:, 0]) + pick
