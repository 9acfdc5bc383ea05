"""The random effects' covariance as LL', with the lower triangle of L as its free parameters θ.

No value of θ is out of range, so a variance of 0 or a correlation of 1 is an ordinary maximum.
"""

from functools import cache
from math import isqrt

import numpy as np

from sklong._arrays import Array

ZERO = 1e-5  # a standard deviation below this, in the working basis, is 0


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """The row and column in L of each parameter."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def factor_of(theta: Array) -> Array:
    size = isqrt(2 * len(theta))
    factor = np.zeros((size, size))
    factor[triangle(size)] = theta
    return factor


def spherical(size: int, spread: float) -> Array:
    """θ of independent effects with this standard deviation."""
    return spread * np.eye(size)[triangle(size)]


def jacobian(theta: Array) -> Array:
    """The derivatives of LL', (parameter, effect, effect)."""
    factor = factor_of(theta)
    rows, columns = triangle(len(factor))
    half = np.eye(len(factor))[rows, :, None] * factor.T[columns, None, :]
    return half + half.transpose(0, 2, 1)


def interior(theta: Array) -> Array:
    """Which parameters lie in a column of L that has not vanished."""
    factor = factor_of(theta)
    return (np.linalg.norm(factor, axis=0) >= ZERO)[triangle(len(factor))[1]]


def loadings(theta: Array, z: Array) -> Array:
    """L'z, for z of shape (effect, position, subject)."""
    return np.einsum("ij,itn->jtn", factor_of(theta), z)


def inverse_roots(precision: Array) -> Array:
    """Upper triangles R with RR' the inverse of each matrix in (effect, effect, subject), none less than I."""
    root = np.zeros(precision.shape)
    for j in range(len(precision)):
        root[j, j], rest = 1.0, precision[j, j]
        if j:
            overlap = np.einsum("ikn,in->kn", root[:j, :j], precision[:j, j])
            root[:j, j] = -np.einsum("ikn,kn->in", root[:j, :j], overlap)
            rest = np.maximum(rest - (overlap**2).sum(axis=0), 1.0)
        root[: j + 1, j] /= np.sqrt(rest)
    return root


def solved(root: Array, values: Array) -> Array:
    """RR' times values of shape (..., effect, subject)."""
    return np.einsum("ikn,...kn->...in", root, np.einsum("jkn,...jn->...kn", root, values))
