"""Cutting a panel into blocks of steps, and giving each regression its rows and its working basis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.panel import Panel, Schema, coding_name
from sklong._engine.basis import Basis, bases_over, basis_from_gram
from sklong._engine.batching import batches
from sklong._engine.blocks import Blocks
from sklong._models.transition.equations import Key, TransitionBlock
from sklong._models.transition.histories import history_codes
from sklong._models.transition.multinomial import Regression
from sklong._models.transition.plan import ASSOCIATION_FORMULA, Plan, movable, state_counts


def cut(panel: Panel, order: int, size: int) -> Iterator[TransitionBlock]:
    """Blocks of at most about `size` rows. Nothing is padded, so subjects need only roughly equal lengths."""
    lengths, columns = np.diff(panel.starts), panel.columns.get(ASSOCIATION_FORMULA)
    sizes = state_counts(panel.schema)
    codings = [coding_name(panel.schema, j) for j in range(len(sizes))]
    for subjects in batches(panel.starts, group=np.log2(lengths).astype(int) // 5, size=size):
        rows = run_rows(panel.starts[subjects], lengths[subjects])
        owner, wave, y = np.repeat(np.arange(len(subjects)), lengths[subjects]), panel.wave[rows], panel.y[rows].T
        steps = np.flatnonzero((np.diff(owner) == 0) & (np.diff(wave) == 1))
        # Steps from the same states lie together, so that picking a regression's rows reads memory in order.
        steps = steps[np.lexsort(y.take(steps, axis=1)[::-1] == 1)]
        before, after, at = y.take(steps, axis=1), y.take(steps + 1, axis=1), panel.order[rows]
        seen, x = ~np.isnan(before + after), {name: panel.columns[name].take(at) for name in set(codings)}
        history = [history_codes(own, owner, wave, n, order)[steps] for own, n in zip(y, sizes, strict=True)]
        yield TransitionBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            owner=owner,
            wave=wave,
            x=[x[name] for name in codings],
            y=y,
            steps=steps,
            z=np.zeros((0, len(steps))) if columns is None else columns.take(at[steps])[int(columns.intercept) :],
            state=np.where(seen, before, -1).astype(np.int8),
            history=np.where(seen, history, np.int16(-1)),
            after=np.where(seen, after, -1).astype(np.int8),
            moved=(seen & (before != after)).astype(float),
        )


def overall_bases(blocks: Blocks, schema: Schema, l2: float) -> dict[str, Basis]:
    """Of all rows, by coding, to find the terms that are collinear everywhere. It must precede `set_regressions`."""
    users = {coding_name(schema, j): j for j in range(len(schema["target"]["names"]))}
    intercepts = [schema["codings"][name]["intercept"] for name in users]
    return dict(zip(users, bases_over(blocks, partial(_all_columns, [*users.values()]), intercepts, l2), strict=True))


def _all_columns(responses: list[int], block: TransitionBlock) -> list[tuple[Array, Array | None]]:
    return [(block.x[j], block.weight) for j in responses]


def set_regressions(blocks: Blocks, plan: Plan, l2: float) -> dict[Key, Basis]:
    """Give the blocks the plan's regressions, each in a basis that is orthonormal among its own rows at risk."""
    blocks.rewrite(_split, plan)
    keys = [*plan.moves, *plan.entries]
    found = bases_over(blocks, _regression_columns, [plan.intercepts[key[1]] for key in keys], l2)
    bases = {
        key: basis if size else basis_from_gram(np.zeros((len(basis.kept),) * 2), basis.shift, plan.intercepts[key[1]])
        for key, basis, size in zip(keys, found, blocks.total(_sizes), strict=True)
    }  # a penalty alone determines nothing
    blocks.rewrite(_rotated, bases)
    return bases


def _split(block: TransitionBlock, plan: Plan) -> TransitionBlock:
    counted, regressions, cells = block.weights > 0, {}, {}  # a replicate gives some rows no weight
    seen = np.where(counted[block.steps], block.state, np.int8(-1))
    followed = np.where(seen >= 0, [c["model"][h] for c, h in zip(plan.chains, block.history, strict=True)], -1)
    for key, states in plan.moves.items():
        _, j, code = key
        wide = code == states[0] and plan.chains[j]["wide"][code]
        at = np.flatnonzero((seen if wide else followed)[j] == code)
        rows = block.steps[at]
        regressions[key] = Regression(at, rows, block.x[j].take(rows, axis=1), _among(states, block.after[j][at]))
    for key, states in plan.entries.items():
        x, y = block.x[key[1]], block.y[key[1]]
        rows = np.flatnonzero((block.wave == plan.first_wave) & counted & ~np.isnan(y))
        regressions[key] = Regression(rows, rows, x.take(rows, axis=1), _among(states, y[rows].astype(int)))
    state = np.where(seen >= 0, movable(block, plan.chains), seen)
    for key, pairs in plan.cells.items():
        table = np.full([len(plan.chains[j]["wide"]) + 1 for j in key[1:]], len(pairs), dtype=np.int16)
        table[tuple(pairs.T)] = np.arange(len(pairs))
        cells[key] = table[state[key[1]], state[key[2]]]
    history = followed.astype(np.int16)
    return replace(block, x=[], y=np.empty(0), state=state, history=history, regressions=regressions, cells=cells)


def _among(states: Array, values: Array) -> Array:
    """Each value's position in `states`."""
    table = np.zeros(states.max() + 1, dtype=np.int8)
    table[states] = np.arange(len(states))
    return table[values]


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


def set_association(blocks: Blocks, key: Key, infinite: Array) -> tuple[Basis, Array, Array]:
    """Give the blocks a pair's columns. Returns their basis, the covariates' centre, and the held log odds ratios.

    A table of moves with an empty cell would send its odds ratio to 0 or infinity, and the working covariance with it.
    That ratio, like one marked `infinite`, is held at the table's own with one half added to each count; with an empty
    margin, at 1.
    """
    (tables,) = blocks.total(_tables, key, len(infinite))
    free = (tables.min(axis=(1, 2)) > 0) & ~infinite
    margins = (tables.sum(axis=1) > 0).all(axis=1) & (tables.sum(axis=2) > 0).all(axis=1)
    held = np.where(margins & ~free, np.log(tables + 0.5).reshape(-1, 4) @ [1, -1, -1, 1], 0.0)
    total, lows, highs = blocks.total(_covariate_ranges, key, free)
    centre, varies = total / max(tables[free].sum(), 1), np.max(highs, axis=0) > np.min(lows, axis=0)
    columns = partial(_association_columns, key, free, centre, varies)
    (basis,) = bases_over(blocks, columns, [False])
    blocks.rewrite(_with_association, key, columns, basis, held)
    return basis, centre, held


def _tables(block: TransitionBlock, key: Key, n_cells: int) -> tuple[Array]:
    codes = 4 * block.cells[key] + (2 * block.moved[key[1]] + block.moved[key[2]]).astype(np.intp)
    return (np.bincount(codes, minlength=4 * n_cells + 4).reshape(-1, 2, 2)[:-1],)


def _covariate_ranges(block: TransitionBlock, key: Key, free: Array) -> tuple[Array, list[Array], list[Array]]:
    z = block.z[:, np.append(free, False)[block.cells[key]]] if len(block.z) else block.z
    return z.sum(axis=1), [z.min(axis=1, initial=np.inf)], [z.max(axis=1, initial=-np.inf)]


def _association_columns(
    key: Key, free: Array, centre: Array, varies: Array, block: TransitionBlock
) -> list[tuple[Array, Array | None]]:
    indicators = (block.cells[key] == np.arange(len(free), dtype=np.int16)[:, None]) & free[:, None]
    z = (block.z - centre[:, None]) * varies[:, None] * indicators.any(axis=0)
    return [(np.vstack([indicators, z]), None if block.weight is None else block.weight[block.steps])]


def _with_association(
    block: TransitionBlock, key: Key, columns: partial[list[tuple[Array, Array | None]]], basis: Basis, held: Array
) -> TransitionBlock:
    offset = np.append(held, 0.0)[block.cells[key]] if held.any() else np.zeros(1)
    return replace(block, associations=block.associations | {key: (basis.rotation.T @ columns(block)[0][0], offset)})
