"""The product rule of Gauss-Hermite nodes, and exponentials over it that cost one for each node of each effect."""

from functools import lru_cache

import numpy as np

from sklong._arrays import Array
from sklong._structures.quadrature import normal_nodes


@lru_cache
def grid(n_nodes: int, n_effects: int) -> tuple[Array, Array]:
    """The nodes, (node, effect), and the logarithms of their weights. The first effect varies fastest."""
    nodes, weights = normal_nodes(n_nodes)
    at = np.arange(n_nodes**n_effects)[:, None] // n_nodes ** np.arange(n_effects) % n_nodes
    return nodes[at], np.log(weights)[at].sum(axis=1)


def reach(slopes: Array, n_nodes: int) -> Array:
    """The greatest |b's| over the nodes s, for slopes b with the effects on a first axis."""
    return np.abs(slopes).sum(axis=0) * normal_nodes(n_nodes)[0][-1]


def factors(middle: Array, slopes: Array, n_nodes: int) -> tuple[Array, Array]:
    """exp(middle + b's) is ``first * rest[:, None]``, with the first two axes joined into one of nodes."""
    half = n_nodes // 2
    tables = np.empty((len(slopes), n_nodes, *middle.shape))
    for table, slope in zip(tables, slopes, strict=True):
        np.exp(np.multiply.outer(normal_nodes(n_nodes)[0][:half], slope), out=table[:half])
        table[half : n_nodes - half] = 1.0
        np.divide(1.0, table[:half][::-1], out=table[n_nodes - half :])  # the nodes are symmetric
    rest = np.exp(middle)[None]
    for table in tables[1:]:
        rest = (table[:, None] * rest).reshape(-1, *middle.shape)
    return tables[0], rest
