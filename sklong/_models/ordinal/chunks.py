"""Rows cut into chunks of bounded memory, which hold whole households or subjects when their rows are correlated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sklong._arrays import Array, run_rows, run_starts

CELLS = 2**20  # numbers in one of a chunk's larger arrays
MOST_ROWS = 8192
MOST_PEOPLE = 2048


@dataclass(frozen=True)
class Chunk:
    """Each array has one entry per row. A subject's rows are together, and so are a household's subjects."""

    rows: Array  # positions in the panel
    x: list[Array]  # per response, (column, rows)
    y: Array  # (response, rows), −1 for an empty cell
    z: Array  # (rows, association terms)
    person: Array  # codes 0, 1, ... in order
    home: Array  # the same for households; without them it is `person`
    slot: Array  # the row's place in the correlation between waves

    @cached_property
    def width(self) -> int:
        return int(self.slot.max()) + 1

    @cached_property
    def home_of(self) -> Array:
        """Each person's household."""
        return self.home[run_starts(self.person)[:-1]]

    @cached_property
    def visit(self) -> Array:
        """Codes for a household at a wave, in order of household."""
        return np.unique(self.home * self.width + self.slot, return_inverse=True)[1]

    def padded(self, values: Array) -> Array:
        """(rows, component, ...) as (person, slot × component, ...), zero at missed waves."""
        out = np.zeros((self.person[-1] + 1, self.width, *values.shape[1:]), dtype=values.dtype)
        out[self.person, self.slot] = values
        return out.reshape(len(out), -1, *values.shape[2:])

    def by_home(self, values: Array) -> Array:
        """Totals over each household's people."""
        starts = run_starts(self.home_of)
        members = csr_array((np.ones(len(values)), np.arange(len(values)), starts))
        return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct patterns of seen cells, (pattern, slot × response), and each person's."""
        seen = self.padded((self.y >= 0).T)
        first, codes = distinct_rows(seen)
        return seen[first], codes

    @cached_property
    def home_patterns(self) -> tuple[csr_array, Array]:
        """For each distinct kind of household, how many members have each pattern; and each household's kind."""
        patterns, codes = self.patterns
        counts = np.zeros((self.home[-1] + 1, len(patterns)), dtype=np.int32)
        np.add.at(counts, (self.home_of, codes), 1)
        first, kind = distinct_rows(counts)
        return csr_array(counts[first].astype(float)), kind


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Where each distinct row first occurs, and each row's code."""
    if (table == table[0]).all():
        return np.zeros(1, dtype=np.intp), np.zeros(len(table), dtype=np.intp)
    keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    return first, codes


def row_ranges(n_rows: int, cells_per_row: int) -> Iterator[Array]:
    step = int(np.clip(CELLS // cells_per_row, 1, MOST_ROWS))
    return (np.arange(at, min(at + step, n_rows)) for at in range(0, n_rows, step))


def whole_units(starts: Array, unit: Array, cells: Array) -> Iterator[Array]:
    """The rows of each chunk. Per subject, `unit` codes the household and `cells` is the memory needed.

    Units of a like size go together, since a chunk pads its subjects to the widest.
    """
    widest = np.zeros(unit.max() + 1)
    np.maximum.at(widest, unit, cells)
    order = np.lexsort((unit, widest[unit]))
    cost, members = widest[unit[order]], run_starts(unit[order])
    spent = np.concatenate([[0], np.cumsum(np.maximum(cost, CELLS / MOST_PEOPLE))])
    group = spent[members[:-1]] // CELLS + np.log2(cost[members[:-1]]) // 2
    for subjects in np.split(order, members[run_starts(group)[1:-1]]):
        yield run_rows(starts[subjects], starts[subjects + 1] - starts[subjects])


def renumbered(codes: Array) -> Array:
    """Runs of equal codes numbered from 0."""
    return np.concatenate([[0], np.cumsum(codes[1:] != codes[:-1])])
