"""The arrangement of a block's rows by wave, subject and household. Rows are on the last axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sklong._arrays import Array, run_starts
from sklong._engine.blocks import Block

CELLS = 2**20  # numbers in one of a forecast's larger arrays
KEPT_CELLS = 2**25  # a whitening is kept for a second pass while rows × components² is at most this


@dataclass(frozen=True, kw_only=True)
class PaddedBlock(Block):
    """Rows run by slot and then by subject. Where members are correlated, a household is whole and side by side."""

    y: Array  # (response, rows) category codes, −1 for an empty cell
    person: Array  # (rows,) positions in `subjects`
    slot: Array  # (rows,) the place in the correlation between waves
    home: Array  # (subject,) codes 0, 1, ... in order, for the households or else the subjects
    visit: Array | None = None  # (rows,) under pooled, codes for a household at a wave, in order of household
    inverse: Array | None = None  # (rows,) inverse probability weights for dropout, 0 at a missed visit
    planned: bool = False  # missed visits have rows, and the working covariance spans them and every empty cell

    @property
    def net_weights(self) -> Array:
        """Sampling weights times those for dropout."""
        return self.weights if self.inverse is None else self.weights * self.inverse

    @property
    def width(self) -> int:
        return int(self.slot[-1]) + 1

    @property
    def full(self) -> bool:
        """Whether every subject has a row in every slot."""
        return len(self.rows) == self.width * len(self.subjects)

    def padded(self, values: Array) -> Array:
        """(..., rows) as (..., slot, subject), zero at missed waves."""
        shape = (*values.shape[:-1], self.width, len(self.subjects))
        if self.full:
            return values.reshape(shape)
        out = np.zeros(shape, dtype=values.dtype)
        out[..., self.slot, self.person] = values
        return out

    def by_subject(self, values: Array) -> Array:
        """(column, component, rows) as (subject, slot × component, column), zero at missed waves."""
        out = np.zeros((len(self.subjects), self.width, *values.shape[1::-1]), dtype=values.dtype)
        out[self.person, self.slot] = values.T
        return out.reshape(len(out), -1, len(values))

    def by_home(self, values: Array) -> Array:
        """Totals of (subject, ...) over each household."""
        members = csr_array((np.ones(len(values)), np.arange(len(values)), run_starts(self.home)))
        return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct patterns of cells that the covariance spans, (pattern, slot × response), and each subject's."""
        seen = self.by_subject((self.y[None] >= 0) | self.planned)[:, :, 0]
        first, codes = distinct_rows(seen)
        return seen[first], codes

    @cached_property
    def home_patterns(self) -> tuple[csr_array, Array]:
        """For each distinct kind of household, how many members have each pattern; and each household's kind."""
        patterns, codes = self.patterns
        counts = np.zeros((self.home[-1] + 1, len(patterns)), dtype=np.int32)
        np.add.at(counts, (self.home, codes), 1)
        first, kind = distinct_rows(counts)
        return csr_array(counts[first].astype(float)), kind


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """Where each distinct row first occurs, and each row's code."""
    if (table == table[0]).all():
        return np.zeros(1, dtype=np.intp), np.zeros(len(table), dtype=np.intp)
    keys = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    return first, codes
