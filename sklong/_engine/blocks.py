"""Blocks of subjects, and sums over them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from sklong._arrays import Array
from sklong._engine.threads import Threads


@dataclass(frozen=True, kw_only=True)
class Block:
    """One batch of subjects. A model's subclass adds its own arrays, shaped as suits its equations."""

    subjects: Array  # (subject,) codes in the panel
    rows: Array  # positions in the panel, in the model's shape
    weight: Array | None = None  # sampling weights, shaped like `rows`; a refit replaces them, some by zeros
    # The estimator fills in the next two, for the covariance.
    units: Array | None = None  # (subject,) each one's independent unit; None if subjects are the units
    subject_weight: Array | None = None  # (subject,) in the full sample
    memo: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)  # spares a second pass the same work

    @property
    def weights(self) -> Array:
        """The weights, ones by default."""
        return np.broadcast_to(1.0 if self.weight is None else self.weight, self.rows.shape)


class Blocks(Protocol):
    """Blocks in memory or on a cluster. Fitting needs only these three operations."""

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        """Add up, entry by entry, the tuples that ``function(block, *args)`` gives."""

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """The results of ``function(block, *args)``."""

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        """Replace each block by ``function(block, *args)``."""


def add_up(parts: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Entry-wise sums of tuples, ignoring empty ones. Lists add up by joining."""
    total: tuple[Any, ...] = ()
    for part in parts:
        total = tuple(a + b for a, b in zip(total, part, strict=True)) if total and part else total or part
    return total


@dataclass
class LocalBlocks:
    blocks: list[Any]
    threads: Threads = field(default_factory=Threads)

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        with self.threads.cores(self.blocks):
            return add_up(self.threads.in_order(function, self.blocks, args))

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        with self.threads.cores(self.blocks):
            return list(self.threads.in_order(function, self.blocks, args))

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        with self.threads.cores(self.blocks):
            for at, block in enumerate(self.threads.in_order(function, self.blocks, args)):
                self.blocks[at] = block  # one at a time, so that the data is never held twice


def reweighted(blocks: Blocks, weight: Array) -> LocalBlocks:
    """The same blocks, which must be in memory, under other weights for the panel's rows."""
    assert isinstance(blocks, LocalBlocks)
    return replace(blocks, blocks=[replace(block, weight=weight[block.rows]) for block in blocks.blocks])
