"""Cutting a panel into cache-sized batches of whole subjects. Subject i has the rows starts[i]:starts[i + 1]."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from sklong._arrays import Array, run_starts

BLOCK_ROWS = 16384
LARGE_BLOCK_ROWS = 2 * BLOCK_ROWS  # for the slow models: threads gain only where each NumPy call is long
SHARED_PATTERN = 16  # a pattern of waves with this many subjects gets batches of its own
Size = int | Callable[[int], int]  # the rows in a batch, or a function that gives them from its longest subject's


def batches(
    starts: Array, *, group: Array | None = None, unit: Array | None = None, size: Size = BLOCK_ROWS
) -> Iterator[Array]:
    """The subjects of each batch.

    Only subjects with the same `group`, by default their number of rows, share a batch. Those with the same `unit`,
    such as a household, stay side by side in one batch, in the greatest group that any of them has.
    """
    lengths = np.diff(starts)
    group = lengths if group is None else group
    if unit is not None and len(unit):
        greatest = np.zeros(unit.max() + 1, dtype=group.dtype)
        np.maximum.at(greatest, unit, group)
        group = greatest[unit]
    order = np.argsort(group, kind="stable") if unit is None else np.lexsort((unit, group))
    for begin, end in pairwise(run_starts(group[order])):
        members = order[begin:end]
        longest = int(lengths[members].max())
        width = (size if isinstance(size, int) else size(longest)) // longest
        width = width if width >= 8 else 1  # NumPy is slow on a very short last axis, but drops one of length 1
        if 32 <= width < len(members):  # an even number of equal batches keeps two threads equally busy
            width = math.ceil(len(members) / (2 * math.ceil(len(members) / (2 * width))))
        cuts = np.arange(0, len(members), width)
        if unit is not None:
            edges = run_starts(unit[members])
            cuts = np.unique(edges[np.searchsorted(edges, cuts, side="right") - 1])
        yield from np.split(members, cuts[1:])


def rectangles(starts: Array, pattern: Array | None = None, size: Size = BLOCK_ROWS) -> Iterator[tuple[Array, Array]]:
    """Batches of equally long subjects, each with its rows as (position, subject).

    With `pattern`, a non-negative integer per row, subjects who share a common sequence of them come together.
    """
    group = None if pattern is None or len(starts) == 1 else _pattern_groups(starts, pattern)
    for subjects in batches(starts, group=group, size=size):
        yield subjects, starts[subjects] + np.arange(starts[subjects[0] + 1] - starts[subjects[0]])[:, None]


def _pattern_groups(starts: Array, pattern: Array) -> Array:
    """A group per common pattern, and one per length for the rest. A collision of hashes costs only time."""
    sizes = np.diff(starts)
    tokens = np.random.default_rng(0).integers(0, 2**63, pattern.max() + 1, dtype=np.uint64)
    _, codes, counts = np.unique(np.add.reduceat(tokens[pattern], starts[:-1]), return_inverse=True, return_counts=True)
    return np.where(counts[codes] >= SHARED_PATTERN, codes + 1, 0) * (sizes.max() + 1) + sizes


def slices(length: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    """Batches of things that stand alone, such as rows to predict."""
    return (slice(at, min(at + max(size, 1), length)) for at in range(0, length, max(size, 1)))


def shared(values: Array) -> Array:
    """A (position, subject) array as one column, if all its columns are equal."""
    return values[:, :1].copy() if (values == values[:, :1]).all() else values
