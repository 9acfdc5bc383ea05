"""The mean of a logit-normal variable."""

import numpy as np
from scipy.special import expit

from sklong._arrays import Array


def mean_proportion(centre: Array, spread: Array | float, widest: float) -> Array:
    """E expit(centre + spread · Z), for spreads up to `widest`.

    The trapezoid rule is exact to about 1e-11 at this step, where Gauss-Hermite needs ever more nodes as the spread
    grows.
    """
    nodes = np.linspace(-8, 8, 1 + 2 * int(np.ceil(11 * np.clip(widest, 1.0, 100.0))))
    weights = np.exp(-0.5 * nodes**2)
    total = np.zeros(len(centre))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * expit(centre + spread * node)
    return np.minimum(total, 1.0)
