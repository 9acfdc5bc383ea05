"""The core's blocks, held in partitions."""

from collections.abc import Callable
from typing import Any

from sklong._dask.parts import Parts
from sklong._engine.blocks import Block, add_up
from sklong._engine.solver import OutOfRange


class DaskBlocks:
    def __init__(self, parts: Parts) -> None:
        self.parts = parts  # each is a list of blocks

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        totals = self.parts.map(_total, function, args).compute()
        for total in totals:
            if isinstance(total, OutOfRange):
                raise total
        return add_up(totals)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [result for part in self.parts.map(_apply, function, args).compute() for result in part]

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        self.parts = self.parts.map(_apply, function, args).held()


def _apply(blocks: list[Block], function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
    results = []
    for block in blocks:
        results.append(function(block, *args))
        block.memo.clear()  # a worker has already measured the block, and would not count this
    return results


def _total(blocks: list[Block], function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...] | OutOfRange:
    try:
        return add_up(_apply(blocks, function, args))
    except OutOfRange as error:  # part of an ordinary line search, which a worker would log as a failure
        return error
