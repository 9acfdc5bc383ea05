"""The inverses of a matrix's parts at the waves that each subject has, with zeros at missed waves.

With P the inverse of the whole and M the missed waves, such an inverse is P − P[:, M] P[M, M]⁻¹ P[M, :]. So only the
smaller of two blocks is ever inverted: that of P at the missed waves, or that of the matrix at the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sklong._arrays import Array, run_starts
from sklong._engine.batching import slices
from sklong._linalg import inverses

_CELLS = 2**16  # of whole inverses held at once


@dataclass(frozen=True)
class Group:
    """Adjacent vectors with equally many waves."""

    rows: slice
    seen: Array  # (vector, wave)
    by_missed: bool  # whether the next two are of the missed waves, or of those seen
    waves: Array  # (vector, any)
    cells: Array  # the same as positions in a flattened (vector, wave)


def groups_of(seen: Array) -> list[Group]:
    """There are fewest if the vectors are in order of their numbers of waves."""
    counts, size, out = seen.sum(axis=1), seen.shape[1], []
    for begin, end in pairwise(run_starts(counts)):
        by_missed = bool(2 * counts[begin] > size)
        cells = np.flatnonzero(seen[begin:end] != by_missed).reshape(end - begin, -1)
        out.append(Group(slice(begin, end), seen[begin:end], by_missed, cells % size, cells))
    return out


class Inverses:
    """Of the parts of one positive definite matrix."""

    def __init__(self, groups: list[Group], matrix: Array) -> None:
        self.groups, self.precision, self.blocks = groups, np.linalg.inv(matrix), []
        for group in groups:
            whole, waves = self.precision if group.by_missed else matrix, group.waves.T.copy()
            self.blocks.append(inverses(whole.take(waves[:, None] * len(whole) + waves).transpose(2, 0, 1)))

    def times(self, values: Array) -> Array:
        """Each inverse times its row of `values`, (vector, wave)."""
        out = np.zeros(values.shape)
        for group, block in zip(self.groups, self.blocks, strict=True):
            given, result = values[group.rows], out[group.rows]
            if group.by_missed:
                filled = given.copy()
                filled.ravel()[group.cells] -= _times(block, (given @ self.precision).take(group.cells))
                np.dot(filled, self.precision, out=result)
            result.ravel()[group.cells] = 0.0 if group.by_missed else _times(block, given.take(group.cells))
        return out

    def whole(self) -> Iterator[tuple[slice, Array]]:
        """The inverses themselves, in chunks."""
        size = len(self.precision)
        for group, block in zip(self.groups, self.blocks, strict=True):
            for at in slices(len(block), _CELLS // size**2):
                waves = group.waves[at]
                vector = np.arange(len(waves))[:, None]
                if group.by_missed:
                    sides = self.precision[waves]
                    out = sides.transpose(0, 2, 1) @ (block[at] @ sides)
                    np.subtract(self.precision, out, out=out)
                    out[vector, waves] = out[vector, :, waves] = 0.0  # exactly, or unseen pairs would get a weight
                else:
                    out = np.zeros((len(waves), size, size))
                    out[vector[:, None], waves[:, :, None], waves[:, None]] = block[at]
                yield slice(group.rows.start + at.start, group.rows.start + at.stop), out


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nst,nt->ns", matrices, vectors)
