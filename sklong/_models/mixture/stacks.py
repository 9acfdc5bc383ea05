"""Linear algebra on stacks with one matrix for each subject, along the first axis.

``@`` calls BLAS for each matrix. For small ones that is slow, and slower still on two threads. So their stacks are
in Fortran order, and NumPy's inner loops run along the subjects.
"""

import numpy as np

from sklong._arrays import Array
from sklong._linalg import SMALL


def laid_out(stack: Array) -> Array:
    """In the order that suits the size of its second axis."""
    return np.asarray(stack, order="F" if stack.shape[1] <= SMALL else "C")


def times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...st,...t->...s", matrices, vectors)


def product(left: Array, right: Array) -> Array:
    if left.shape[-1] > SMALL:
        return left @ right
    return np.einsum("...st,...tu->...su", left, right, order="F")


def contracted(left: Array, right: Array) -> Array:
    """The sum over all axes but the last of each."""
    if left.strides[0] == left.itemsize:
        return np.dot(left.T.reshape(left.shape[-1], -1), right.T.reshape(right.shape[-1], -1).T)
    return np.tensordot(left, right, (range(left.ndim - 1), range(left.ndim - 1)))


def log_determinants(matrices: Array) -> Array:
    """For positive definite matrices."""
    if matrices.shape[1] > SMALL:
        return np.linalg.slogdet(matrices)[1]
    rest, total = matrices.T, np.zeros(len(matrices))
    while len(rest):
        total += np.log(rest[0, 0])
        rest = rest[1:, 1:] - (rest[0, 1:] / rest[0, 0])[:, None] * rest[0, 1:]
    return total
