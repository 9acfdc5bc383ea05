"""Blocks of a large float32 panel, which are kept as narrow as they came and widened for each use."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import MAIN, Panel
from sklong._engine.blocks import Block, LocalBlocks
from sklong._models.gee.equations import MarginalBlock

PACKED_CELLS = 2**22  # rows times terms; below this the memory saved is not worth the time
_REST = [field.name for field in fields(MarginalBlock) if field.init and field.name not in ("x", "y")]


@dataclass(frozen=True, kw_only=True)
class PackedBlock(MarginalBlock):
    """`x` is empty. Its terms, and `y`, each have the narrowest type that holds their values exactly."""

    terms: list[Array]


def worth_packing(panel: Panel) -> bool:
    columns = panel.columns[MAIN]
    return len(panel) * len(columns.terms) >= PACKED_CELLS and columns.single_precision


def pack(block: MarginalBlock) -> PackedBlock:
    terms = [_narrowest(term) for term in block.x]
    return PackedBlock(x=np.empty(0), y=_narrowest(block.y), terms=terms, **_the_rest(block))


def _the_rest(block: MarginalBlock) -> dict[str, Any]:
    return {name: getattr(block, name) for name in _REST}


def _narrowest(values: Array) -> Array:
    with np.errstate(all="ignore"):
        for kind in (np.int8, np.float32):
            if ((narrow := values.astype(kind)) == values).all():
                return narrow
    return values.copy()  # a view would keep the other terms alive


@dataclass
class PackedBlocks(LocalBlocks):
    """Functions see the float64 blocks that `LocalBlocks` would hold, so the results are the same to the last bit.

    Rotated covariates are not exact in float32. So a rewrite is not stored, but repeated whenever a block is used.
    """

    rewrites: tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...] = ()

    def total(self, function: Callable[..., tuple[Any, ...]], *args: Any) -> tuple[Any, ...]:
        return super().total(self._on_unpacked, function, *args)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return super().collect(self._on_unpacked, function, *args)

    def rewrite(self, function: Callable[..., Block], *args: Any) -> None:
        self.rewrites += ((function, args),)
        for block in self.blocks:
            block.memo.clear()

    def _on_unpacked(self, packed: PackedBlock, function: Callable[..., Any], *args: Any) -> Any:
        x, y = np.array(packed.terms, dtype=float), packed.y.astype(float, copy=False)
        block = MarginalBlock(x=x, y=y, **_the_rest(packed))
        for rewrite, arguments in self.rewrites:
            block = rewrite(block, *arguments)
        object.__setattr__(block, "memo", packed.memo)
        return function(block, *args)
