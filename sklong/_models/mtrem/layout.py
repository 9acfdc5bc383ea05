"""From a panel to the two stages of the likelihood, in orthonormal working columns."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis, basis_of
from sklong._engine.batching import BLOCK_ROWS
from sklong._models.mtrem.likelihood import Block, Group, Stage

BASELINE, TRANSITION = "baseline_formula", "transition_formula"


@dataclass(frozen=True)
class Layout:
    """The later stage's coefficients run: the baseline's, which it takes as given, the marginal ones, each group's."""

    stages: list[Stage]  # the baseline and, unless there is a single wave, the later waves
    bases: list[Basis]  # of the baseline, the marginal model, and each group's transition model
    waves: Array  # the baseline's wave, and the first of each later group
    coding: str  # where the baseline's terms come from


def follows(subject: Array, wave: Array) -> Array:
    """Whether the row above is the same subject's, one wave earlier."""
    return np.r_[False, (np.diff(subject) == 0) & (np.diff(wave) == 1)]


def previous_outcomes(subject: Array, wave: Array, y: Array) -> Array:
    """Each cell's outcome one wave earlier, or NaN."""
    return np.where(follows(subject, wave)[:, None], np.roll(y, 1, axis=0), np.nan)


def group_of(waves: Array, wave: Array) -> Array:
    """0 for the baseline, then 1, 2, ... A wave that was not fitted goes with the last one before it."""
    later = np.maximum(np.searchsorted(waves, wave, side="right") - 1, min(1, len(waves) - 1))
    return np.where(wave > waves[0], later, 0)


def _cell_basis(x: Array, weight: Array, cells: Array, intercept: bool) -> Basis:
    return basis_of(x[cells], weight[np.nonzero(cells)[0]], intercept)


def _transition_basis(z: Array, weight: Array, previous: Array, intercept: bool) -> Basis:
    """γ contrasts the two previous states, so a term must be estimable after each."""
    kept = np.ones(z.shape[2], dtype=bool)
    for state in (0, 1):
        kept &= _cell_basis(z * kept, weight, previous == state, intercept).kept
    return _cell_basis(z * kept, weight, ~np.isnan(previous), intercept)


def _chunks(rows: Array, n_responses: int) -> list[Array]:
    return np.array_split(rows, -(-len(rows) * n_responses * 2 // BLOCK_ROWS) if len(rows) > 64 else 1)


def lay_out(panel: Panel, constraint: str, pool_waves: bool) -> Layout:
    waves = np.unique(panel.wave)[: 2 if pool_waves else None].astype(np.int64)
    group, k = group_of(waves, panel.wave), len(panel.responses)
    weight = np.ones(len(panel)) if panel.weight is None else panel.weight
    seen, sign = ~np.isnan(panel.y), np.nan_to_num(2 * panel.y - 1)
    previous = np.where(seen, previous_outcomes(panel.subject, panel.wave, panel.y), np.nan)
    first, after_baseline = group == 0, (panel.wave == waves[0] + 1)[:, None]

    def block(rows: Array, designs: list[Array]) -> Block:
        return Block(panel.subject[rows], weight[rows], sign[rows], designs, previous[rows] == 1, after_baseline[rows])

    def stage(groups: list[Group], n_coefficients: int, rows: Array) -> Stage:
        return Stage(groups, n_coefficients, k, constraint, float(weight[rows] @ seen[rows].sum(axis=1)))

    coding = BASELINE if BASELINE in panel.columns else MAIN
    x0 = panel.matrix(coding)
    base = _cell_basis(x0, weight, seen & first[:, None], panel.columns[coding].intercept)
    blocks = [block(rows, [base.apply(x0[rows])]) for rows in _chunks(np.flatnonzero(first), k)]
    baseline = stage([Group(blocks, np.arange(base.rank), [slice(0, base.rank)])], base.rank, first)
    if len(waves) == 1:
        return Layout([baseline], [base], waves, coding)

    x, z = x0 if coding == MAIN else panel.matrix(), panel.matrix(TRANSITION)
    main = _cell_basis(x, weight, seen & ~first[:, None], panel.columns[MAIN].intercept)
    bases, groups = [base, main], []
    size = shared = base.rank + main.rank
    for number in range(1, len(waves)):
        members = np.flatnonzero(group == number)
        own = _transition_basis(z[members], weight[members], previous[members], panel.columns[TRANSITION].intercept)
        blocks = []
        for rows in _chunks(members, k):
            known, second = ~np.isnan(previous[rows])[:, :, None], after_baseline[rows, :, None]
            before = np.concatenate([base.apply(x0[rows - 1]) * second, main.apply(x[rows - 1]) * ~second], axis=2)
            now = main.apply(x[rows]) * seen[rows, :, None]
            blocks.append(block(rows, [now, before * known, own.apply(z[rows]) * known]))
        slices = [slice(base.rank, shared), slice(0, shared), slice(shared, shared + own.rank)]
        groups.append(Group(blocks, np.r_[:shared, size : size + own.rank], slices))
        bases.append(own)
        size += own.rank
    return Layout([baseline, stage(groups, size, ~first)], bases, waves, coding)
