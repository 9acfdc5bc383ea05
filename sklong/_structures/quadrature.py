"""Integration against the standard normal."""

from functools import lru_cache

from scipy.special import roots_hermitenorm

from sklong._arrays import Array


@lru_cache
def normal_nodes(n_nodes: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, and weights that sum to one."""
    nodes, weights = roots_hermitenorm(n_nodes)
    weights /= weights.sum()
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights
