"""The array type, and sums over the runs of rows that belong to one subject."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes begins, with the total length appended."""
    if not len(codes):
        return np.zeros(1, dtype=np.intp)
    return np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [len(codes)]])


def run_rows(first: Array, sizes: Array) -> Array:
    """The rows of runs that begin at `first`, laid end to end."""
    return np.repeat(first - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def sum_by(codes: Array, values: Array, n_groups: int) -> Array:
    """Add up the rows of a matrix by group."""
    out = np.empty((n_groups, values.shape[1]))
    for j in range(values.shape[1]):
        out[:, j] = np.bincount(codes, values[:, j], n_groups)
    return out


def spans(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
