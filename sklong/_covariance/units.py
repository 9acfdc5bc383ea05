"""The independent units of a sample, and a fit's scores and information added up within them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sklong._arrays import Array
from sklong._covariance.survey import Clusters, Replicates
from sklong._engine.blocks import Block, Blocks


@dataclass(frozen=True)
class Units:
    name: str  # "subject", "household", "cluster" or "PSU"
    count: int
    n_rows: int
    grouped: bool = False  # a unit may hold several subjects, and blocks then carry their codes
    survey: Clusters | Replicates | None = None
    # Refits need `of_rows` and `weight`, which are known only for data in memory.
    of_rows: Callable[[], Array] | None = None  # each row's unit
    weight: Array | None = None  # each row's
    weighted: bool = False  # the rows' weights are unequal


def by_unit(blocks: Blocks, n_units: int, function: Callable[..., Array], *args: Any) -> Array:
    """Totals, one row per unit, of a block function that gives one row per subject."""
    parts = blocks.collect(_block_totals, function, args)
    out = np.zeros((n_units, *parts[0][1].shape[1:]))
    for codes, totals in parts:
        out[codes] += totals
    return out


def _block_totals(block: Block, function: Callable[..., Array], args: tuple[Any, ...]) -> tuple[Array, Array]:
    values = function(block, *args)
    return (block.subjects, values) if block.units is None else within(block.units, values)


def within(codes: Array, values: Array) -> tuple[Array, Array]:
    """The distinct codes, and the totals of the rows of `values` that have each."""
    present, at = np.unique(codes, return_inverse=True)
    members = csr_array((np.ones(len(at)), (at, np.arange(len(at)))))
    return present, (members @ values.reshape(len(values), -1)).reshape(len(present), *values.shape[1:])


def sum_over_units(
    blocks: Blocks,
    units: Units,
    statistic: Callable[[Array], tuple[Any, ...]],
    function: Callable[..., Array],
    *args: Any,
) -> tuple[Any, ...]:
    """An additive statistic of the units' totals. Where subjects are the units, no array holds them all."""
    if units.grouped:
        return statistic(by_unit(blocks, units.count, function, *args))
    return blocks.total(_statistic, statistic, function, args)


def _statistic(block: Block, statistic: Callable[..., Any], function: Callable[..., Array], args: Any) -> Any:
    return statistic(function(block, *args))
