"""The engine's blocks, held in partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sklong._engine.blocks import Block, add_up
from sklong._engine.solver import OutOfRange

if TYPE_CHECKING:
    from sklong._dask.parts import Parts


@dataclass
class DaskBlocks:
    parts: "Parts"  # each is a list of blocks
    fits: bool  # in memory, with room to spare

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        totals = self.parts.map(_total, function, args, self.fits).compute()
        for total in totals:
            if isinstance(total, OutOfRange):
                raise total
        return add_up(totals)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [result for part in self.parts.map(_apply, function, args, self.fits).compute() for result in part]

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        self.parts = self.parts.map(_apply, function, args, self.fits).held(self.fits)


def _apply(blocks: list[Block], function: Callable[..., Any], args: tuple[Any, ...], fits: bool) -> list[Any]:
    results = []
    for block in blocks:
        results.append(function(block, *args))
        if not fits:
            block.memo.clear()  # a worker has already measured the block, and would not count this
    return results


def _total(blocks: list[Block], *arguments: Any) -> tuple[Any, ...] | OutOfRange:
    try:
        return add_up(_apply(blocks, *arguments))
    except OutOfRange as error:  # part of an ordinary line search, which a worker would log as a failure
        return error
