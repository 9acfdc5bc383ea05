"""Subjects cut into cache-sized rectangular blocks, and sums over those blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from sklong._arrays import Array, run_starts

BLOCK_ROWS = 8192
SHARED_PATTERN = 16  # a pattern of waves with this many subjects gets blocks of its own


def layout(starts: Array, pattern: Array | None = None, block_rows: int = BLOCK_ROWS) -> Iterator[tuple[Array, Array]]:
    """Yield (subjects, rows) for blocks of equally long subjects; rows has shape (position, subject).

    With `pattern`, a non-negative integer per row, subjects who share a common sequence of them come together.
    """
    sizes = np.diff(starts)
    if not len(sizes):
        return
    group = sizes if pattern is None else _pattern_groups(starts, pattern)
    order = np.argsort(group, kind="stable")
    bounds = run_starts(group[order])
    for begin, end in pairwise(bounds):
        size = sizes[order[begin]]
        width = block_rows // size
        width = width if width >= 8 else 1  # NumPy is slow on a very short last axis, but drops one of length 1
        for at in range(begin, end, width):
            subjects = order[at : min(at + width, end)]
            yield subjects, starts[subjects] + np.arange(size)[:, None]


def _pattern_groups(starts: Array, pattern: Array) -> Array:
    """A group per common pattern, and one per length for the rest. A collision of hashes costs only time."""
    sizes = np.diff(starts)
    tokens = np.random.default_rng(0).integers(0, 2**63, pattern.max() + 1, dtype=np.uint64)
    _, codes, counts = np.unique(np.add.reduceat(tokens[pattern], starts[:-1]), return_inverse=True, return_counts=True)
    return np.where(counts[codes] >= SHARED_PATTERN, codes + 1, 0) * (sizes.max() + 1) + sizes


def shared(values: Array) -> Array:
    """A (position, subject) array as one column, if all its columns are equal."""
    return values[:, :1].copy() if (values == values[:, :1]).all() else values


@dataclass(frozen=True)
class Block:
    """Equally long subjects. Arrays end in (position, subject); either axis may have length 1 and broadcast."""

    subjects: Array  # (subject,) codes
    first: Array  # (subject,) each one's first row in the panel
    x: Array  # (term, position, subject)
    y: Array
    wave: Array
    time: Array | None = None
    offset: Array | None = None
    trials: Array | None = None
    weight: Array | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)  # spares a second pass the same work

    def __sizeof__(self) -> int:  # by which Dask's workers decide when to spill
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    @property
    def rows(self) -> Array:
        return self.first + np.arange(len(self.y))[:, None]

    @property
    def weights(self) -> Array:
        """The weights at full shape, ones by default."""
        return np.broadcast_to(1.0 if self.weight is None else self.weight, self.y.shape)


class Blocks(Protocol):
    """Blocks in memory or on a cluster. Fitting needs only these three operations."""

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        """Add up, entry by entry, the tuples that ``function(block, *args)`` gives."""

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """The results of ``function(block, *args)``."""

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        """Replace each block by ``function(block, *args)``."""


def add_up(parts: Iterator[tuple[Any, ...]] | Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Entry-wise sums of tuples, ignoring empty ones."""
    total: tuple[Any, ...] = ()
    for part in parts:
        total = tuple(a + b for a, b in zip(total, part, strict=True)) if total and part else total or part
    return total


@dataclass
class LocalBlocks:
    blocks: list[Block]

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        return add_up(function(block, *args) for block in self.blocks)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(block, *args) for block in self.blocks]

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        for at, block in enumerate(self.blocks):  # one at a time, so that the data is never held twice
            self.blocks[at] = function(block, *args)
