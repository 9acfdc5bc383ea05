"""A panel as blocks of subjects, in orthonormal bases."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis, bases_over
from sklong._engine.batching import BLOCK_ROWS, LARGE_BLOCK_ROWS, batches
from sklong._engine.blocks import Block, Blocks

RANDOM = "random"  # the name of the random effects' coding
ABSENT = -100.0  # the offset of padding


@dataclass(frozen=True, kw_only=True)
class MixedBlock(Block):
    """Arrays end in (position, subject). Shorter subjects are padded with rows in which x, z and y are 0."""

    x: Array  # (term, position, subject)
    z: Array  # (effect, position, subject)
    y: Array
    offset: Array
    seen: Array  # False for padding

    @property
    def share(self) -> Array:
        """Each subject's weight."""
        return self.weights[0]

    def predictor(self, beta: Array) -> Array:
        return np.tensordot(beta, self.x, 1) + self.offset


def padded(starts: Array, size: int = BLOCK_ROWS) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of subjects of like length: their codes, rows as (position, subject), and which rows are not padding."""
    lengths = np.diff(starts)
    few = len(lengths) * lengths.max() <= size
    group = np.zeros_like(lengths) if few else (np.log(lengths) / np.log(1.4)).astype(int)
    for subjects in batches(starts, group=group, size=size):
        position = np.arange(lengths[subjects].max())[:, None]
        seen = position < lengths[subjects]
        yield subjects, starts[subjects] + position * seen, seen


def before(values: Array, past: Array) -> Array:
    """For each (position, subject), the sum of `values` over the first `past` positions."""
    totals = np.concatenate([np.zeros_like(values[..., :1, :]), np.cumsum(values, axis=-2)], axis=-2)
    return totals[..., past, np.arange(past.shape[1])]


def cut(panel: Panel, y: Array, offset: Array, absent: float) -> list[MixedBlock]:
    return [
        MixedBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            x=panel.columns[MAIN].take(panel.order[rows]),
            z=panel.columns[RANDOM].take(panel.order[rows]),
            y=y[rows] * seen,
            offset=np.where(seen, offset[rows], absent),
            seen=seen,
        )
        for subjects, rows, seen in padded(panel.starts, LARGE_BLOCK_ROWS)
    ]


def orthonormalise(blocks: Blocks, intercepts: tuple[bool, bool], l2: float, random: bool) -> tuple[Basis, Basis]:
    """Rewrite x and z in orthonormal bases, and return those. Unless `random`, no effect is kept."""
    (fixed,) = bases_over(blocks, _fixed_columns, intercepts[:1], l2)
    (effects,) = bases_over(blocks, _random_columns, intercepts[1:])
    if not random:
        effects = replace(effects, rotation=effects.rotation[:, :0])
    blocks.rewrite(_rotated, fixed, effects)
    return fixed, effects


def _fixed_columns(block: MixedBlock) -> list[tuple[Array, Array]]:
    return [(block.x.reshape(len(block.x), block.y.size), (block.weights * block.seen).ravel())]


def _random_columns(block: MixedBlock) -> list[tuple[Array, Array]]:
    return [(block.z.reshape(len(block.z), block.y.size), (block.weights * block.seen).ravel())]


def _rotated(block: MixedBlock, fixed: Basis, effects: Basis) -> MixedBlock:
    x, z = (
        np.tensordot(basis.rotation.T, columns - basis.shift[:, None, None], 1) * block.seen
        for basis, columns in ((fixed, block.x), (effects, block.z))
    )
    return replace(block, x=x, z=z)


def total_weight(block: MixedBlock) -> tuple[Any, ...]:
    return (float(block.seen.sum(axis=0) @ block.share),)
