"""Cutting a panel into blocks of steps, and giving each regression its rows and its working basis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis, bases_over, basis_from_gram
from sklong._engine.batching import batches
from sklong._engine.blocks import Blocks
from sklong._models.transition.equations import ASSOCIATION, BASELINE, TRANSITION, Key, TransitionBlock
from sklong._models.transition.multinomial import Regression

ASSOCIATION_FORMULA = "association_formula"


def cut(panel: Panel, size: int) -> Iterator[TransitionBlock]:
    """Blocks of at most about `size` rows. Nothing is padded, so subjects need only roughly equal lengths."""
    lengths, columns = np.diff(panel.starts), panel.columns.get(ASSOCIATION_FORMULA)
    for subjects in batches(panel.starts, group=np.log2(lengths).astype(int) // 5, size=size):
        rows = run_rows(panel.starts[subjects], lengths[subjects])
        owner, wave, y = np.repeat(np.arange(len(subjects)), lengths[subjects]), panel.wave[rows], panel.y[rows].T
        steps = np.flatnonzero((np.diff(owner) == 0) & (np.diff(wave) == 1))
        # Steps from the same states lie together, so that picking a regression's rows reads memory in order.
        steps = steps[np.lexsort(y.take(steps, axis=1)[::-1] == 1)]
        before, after, at = y.take(steps, axis=1), y.take(steps + 1, axis=1), panel.order[rows]
        seen = ~np.isnan(before + after)
        yield TransitionBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            owner=owner,
            wave=wave,
            x=panel.columns[MAIN].take(at),
            y=y,
            steps=steps,
            z=np.zeros((0, len(steps))) if columns is None else columns.take(at[steps])[int(columns.intercept) :],
            state=np.where(seen, before, -1).astype(np.int8),
            moved=(seen & (before != after)).astype(float),
        )


def first_wave(blocks: Blocks) -> int:
    return min(blocks.collect(_earliest))


def _earliest(block: TransitionBlock) -> int:
    return int(block.wave.min())


def overall_basis(blocks: Blocks, intercept: bool, l2: float) -> Basis:
    """Of all rows, to find the terms that are collinear everywhere. It must precede `set_regressions`."""
    return bases_over(blocks, _all_columns, [intercept], l2)[0]


def _all_columns(block: TransitionBlock) -> list[tuple[Array, Array | None]]:
    return [(block.x, block.weight)]


def set_regressions(blocks: Blocks, keys: list[Key], intercept: bool, l2: float) -> dict[Key, Basis]:
    """Give the blocks these regressions, each in a basis that is orthonormal among its own rows at risk."""
    blocks.rewrite(_split, keys, first_wave(blocks))
    found = bases_over(blocks, _regression_columns, [intercept] * len(keys), l2)
    bases = {
        key: basis if size else basis_from_gram(np.zeros((len(basis.kept),) * 2), basis.shift, intercept)
        for key, basis, size in zip(keys, found, blocks.total(_sizes), strict=True)
    }  # a penalty alone determines nothing
    blocks.rewrite(_rotated, bases)
    return bases


def _split(block: TransitionBlock, keys: list[Key], first: int) -> TransitionBlock:
    counted, regressions = block.weights > 0, {}  # a replicate gives some rows no weight
    state = np.where(counted[block.steps], block.state, np.int8(-1))
    for key in keys:
        if key[0] == TRANSITION:
            at = np.flatnonzero(state[key[1]] == key[2])
            rows, y = block.steps[at], block.moved[key[1]][at]
        else:
            at = rows = np.flatnonzero((block.wave == first) & counted & ~np.isnan(block.y[key[1]]))
            y = block.y[key[1]][rows]
        regressions[key] = Regression(at, rows, block.x.take(rows, axis=1), y)
    return replace(block, x=np.empty(0), y=np.empty(0), state=state, regressions=regressions)


def _sizes(block: TransitionBlock) -> tuple[int, ...]:
    return tuple(len(regression.rows) for regression in block.regressions.values())


def _regression_columns(block: TransitionBlock) -> list[tuple[Array, Array | None]]:
    return [(r.x, None if block.weight is None else block.weight[r.rows]) for r in block.regressions.values()]


def _rotated(block: TransitionBlock, bases: dict[Key, Basis]) -> TransitionBlock:
    rotated = {
        key: r._replace(x=bases[key].rotation.T @ (r.x - bases[key].shift[:, None]))
        for key, r in block.regressions.items()
    }
    return replace(block, regressions=rotated)


def keys_of(n_responses: int) -> tuple[list[Key], list[Key], list[Key]]:
    """The parts of the layout: transitions, associations and the first wave."""
    responses = range(n_responses)
    return (
        [(TRANSITION, j, state) for j in responses for state in (0, 1)],
        [(ASSOCIATION, j, k) for j, k in combinations(responses, 2)],
        [(BASELINE, j) for j in responses],
    )


def cells(block: TransitionBlock, key: Key) -> Array:
    """Each step's pair of states, from 0 to 3, or 4 unless both responses are seen."""
    first, second = block.state[key[1]], block.state[key[2]]
    return np.where((first >= 0) & (second >= 0), 2 * first + second, 4).astype(np.intp)


def set_association(blocks: Blocks, key: Key, infinite: Array) -> tuple[Basis, Array, Array]:
    """Give the blocks a pair's columns. Returns their basis, the covariates' centre, and the four held log odds ratios.

    A table of moves with an empty cell would send its odds ratio to 0 or infinity, and the working covariance with it.
    That ratio, like one marked `infinite`, is held at the table's own with one half added to each count; with an empty
    margin, at 1.
    """
    (tables,) = blocks.total(_tables, key)
    free = (tables.min(axis=(1, 2)) > 0) & ~infinite
    margins = (tables.sum(axis=1) > 0).all(axis=1) & (tables.sum(axis=2) > 0).all(axis=1)
    held = np.where(margins & ~free, np.log(tables + 0.5).reshape(4, 4) @ [1, -1, -1, 1], 0.0)
    total, lows, highs = blocks.total(_covariate_ranges, key, free)
    centre, varies = total / max(tables[free].sum(), 1), np.max(highs, axis=0) > np.min(lows, axis=0)
    columns = partial(_association_columns, key, free, centre, varies)
    (basis,) = bases_over(blocks, columns, [False])
    blocks.rewrite(_with_association, key, columns, basis, held)
    return basis, centre, held


def _tables(block: TransitionBlock, key: Key) -> tuple[Array]:
    codes = 4 * cells(block, key) + (2 * block.moved[key[1]] + block.moved[key[2]]).astype(np.intp)
    return (np.bincount(codes, minlength=20)[:16].reshape(4, 2, 2),)


def _covariate_ranges(block: TransitionBlock, key: Key, free: Array) -> tuple[Array, list[Array], list[Array]]:
    z = block.z[:, np.append(free, False)[cells(block, key)]] if len(block.z) else block.z
    return z.sum(axis=1), [z.min(axis=1, initial=np.inf)], [z.max(axis=1, initial=-np.inf)]


def _association_columns(
    key: Key, free: Array, centre: Array, varies: Array, block: TransitionBlock
) -> list[tuple[Array, Array | None]]:
    indicators = (cells(block, key) == np.arange(4)[:, None]) & free[:, None]
    z = (block.z - centre[:, None]) * varies[:, None] * indicators.any(axis=0)
    return [(np.vstack([indicators, z]), None if block.weight is None else block.weight[block.steps])]


def _with_association(
    block: TransitionBlock, key: Key, columns: partial[list[tuple[Array, Array | None]]], basis: Basis, held: Array
) -> TransitionBlock:
    offset = np.append(held, 0.0)[cells(block, key)] if held.any() else np.zeros(1)
    return replace(block, associations=block.associations | {key: (basis.rotation.T @ columns(block)[0][0], offset)})
