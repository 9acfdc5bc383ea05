"""From a panel to blocks of whole subjects, and from their covariates to orthonormal working columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis, bases_over
from sklong._engine.batching import BLOCK_ROWS, batches
from sklong._engine.blocks import Block, Blocks
from sklong._models.mtrem.equations import MTREMBlock, Waves

BASELINE, TRANSITION = "baseline_formula", "transition_formula"


@dataclass(frozen=True, kw_only=True)
class PanelBlock(Block):
    """Subjects as the panel has them, with their rows sorted by wave."""

    owner: Array  # (row,) position in `subjects`
    wave: Array  # (row,)
    before: Array  # (row,) the row one wave earlier, wherever `previous` is known
    y: Array  # (response, row)
    previous: Array  # (response, row) the outcome one wave earlier; NaN if that or the cell's own is unknown
    x: list[Array]  # (term, response, row) of the baseline, marginal and transition models


def previous_outcomes(subject: Array, wave: Array, y: Array) -> Array:
    """Each cell's outcome one wave earlier, or NaN. Rows are sorted by subject and wave."""
    follows = np.r_[False, (np.diff(subject) == 0) & (np.diff(wave) == 1)]
    return np.where(follows[:, None], np.roll(y, 1, axis=0), np.nan)


def group_of(waves: Array, wave: Array) -> Array:
    """0 for the baseline, then 1, 2, ... A wave that was not fitted goes with the last one before it."""
    later = np.maximum(np.searchsorted(waves, wave, side="right") - 1, min(1, len(waves) - 1))
    return np.where(wave > waves[0], later, 0)


def codings(panel: Panel) -> list[str]:
    """Where the terms of the baseline, marginal and transition models come from."""
    return [BASELINE if BASELINE in panel.columns else MAIN, MAIN, TRANSITION]


def cut(panel: Panel) -> Iterator[PanelBlock]:
    lengths, k = np.diff(panel.starts), len(panel.responses)
    size = 2 * BLOCK_ROWS // max(k, 3)
    for subjects in batches(panel.starts, group=np.log2(lengths).astype(int) // 3, size=size):
        rows = run_rows(panel.starts[subjects], lengths[subjects])
        owner, wave, y = np.repeat(np.arange(len(subjects)), lengths[subjects]), panel.wave[rows], panel.y[rows]
        previous = np.where(np.isnan(y), np.nan, previous_outcomes(owner, wave, y))
        order = np.argsort(wave, kind="stable")
        rows = rows[order]
        cells = panel.order[rows] + len(panel) * np.arange(k)[:, None]
        x = {name: panel.columns[name].take(cells) for name in set(codings(panel))}
        yield PanelBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            owner=owner[order],
            wave=wave[order],
            before=np.argsort(order)[order - 1],
            y=y[order].T.copy(),
            previous=previous[order].T.copy(),
            x=[x[name] for name in codings(panel)],
        )


def waves_seen(blocks: Blocks) -> Array:
    return np.unique(np.concatenate(blocks.collect(_waves))).astype(np.int64)


def _waves(block: PanelBlock) -> Array:
    return np.unique(block.wave)


def _groups(block: PanelBlock, waves: Array) -> list[slice]:
    """The rows of the baseline, and of each later group."""
    return [slice(*ends) for ends in pairwise([*np.searchsorted(block.wave, waves), len(block.wave)])]


def _cells(block: PanelBlock, x: Array, rows: slice, chosen: Array) -> tuple[Array, Array]:
    return x[:, :, rows].reshape(len(x), chosen[:, rows].size), (chosen[:, rows] * block.weights[rows]).ravel()


def _marginal_columns(block: PanelBlock, waves: Array) -> list[tuple[Array, Array]]:
    first, seen = _groups(block, waves)[0], ~np.isnan(block.y)
    return [_cells(block, block.x[0], first, seen), _cells(block, block.x[1], slice(first.stop, None), seen)]


def _transition_columns(block: PanelBlock, waves: Array, kept: Array, after: tuple[int, ...]) -> Iterator[tuple]:
    chosen = np.isin(block.previous, after)
    for rows, terms in zip(_groups(block, waves)[1:], kept, strict=True):
        z, weight = _cells(block, block.x[2], rows, chosen)
        yield z * terms[:, None], weight


def orthonormalise(
    blocks: Blocks, waves: Array, intercepts: list[bool], n_transition_terms: int, l2: float, inherited: bool
) -> list[Basis]:
    """Rewrite the blocks in working columns. Returns the bases of β*, of β, and of each later group's α.

    `waves` has the baseline's wave, and the first of each later group. Under a penalty collinear terms stay in, except
    in α and in a baseline that has `inherited` its terms.
    """
    marginal = partial(_marginal_columns, waves=waves)
    bases = bases_over(blocks, marginal, intercepts[:2], l2)
    if l2 and inherited:
        bases[0] = _penalised(bases_over(blocks, marginal, intercepts[:2])[0], l2, intercepts[0])
    if len(waves) == 1:
        bases = bases[:1]
    else:
        kept = np.ones((len(waves) - 1, n_transition_terms), dtype=bool)
        for after in ((0,), (1,), (0, 1)):  # γ contrasts the two previous states, so a term must be estimable in each
            columns = partial(_transition_columns, waves=waves, kept=kept, after=after)
            found = bases_over(blocks, columns, intercepts[2:] * len(kept))
            kept = kept & [basis.kept for basis in found]
        bases += [_penalised(basis, l2, False) for basis in found]  # the intercept of γ is the slope of an outcome
    blocks.rewrite(_rotated, waves, bases)
    return bases


def _penalised(basis: Basis, l2: float, spare_first: bool) -> Basis:
    back = basis.back[int(spare_first) :]
    return replace(basis, ridge=l2 * back.T @ back)


def _working(x: Array, basis: Basis) -> Array:
    return basis.rotation.T @ np.subtract(x.transpose(1, 0, 2), basis.shift[:, None], order="C")


def _rotated(block: PanelBlock, waves: Array, bases: list[Basis]) -> MTREMBlock:
    first, *groups = _groups(block, waves)
    group, sign = np.maximum(group_of(waves, block.wave) - 1, 0), np.nan_to_num(2 * block.y - 1).astype(np.int8)

    def some(at: slice, *designs: tuple[str, Array]) -> Waves:
        parts, arrays = zip(*designs, strict=True)
        return Waves(at, block.owner[at], group[at], sign[:, at], block.previous[:, at] == 1, parts, arrays)

    baseline = _working(block.x[0][:, :, first], bases[0])
    found = [some(first, ("baseline", baseline))]
    if groups:
        x, z = _working(block.x[1], bases[1]), np.zeros_like(block.x[2].transpose(1, 0, 2), dtype=float, order="C")
        for at, basis in zip(groups, bases[2:], strict=True):
            z[:, : basis.rank, at] = _working(block.x[2][:, :, at], basis)
        third = int(np.searchsorted(block.wave, waves[0] + 1, side="right"))
        for at, part, source in ((slice(first.stop, third), "baseline", baseline), (slice(third, None), "marginal", x)):
            known = ~np.isnan(block.previous[:, None, at])
            before = source.take(block.before[at], axis=2, mode="clip") if source.shape[2] else np.zeros(1)
            before = np.broadcast_to(before, (len(x), source.shape[1], known.shape[2]))
            now = x[:, :, at] * (sign[:, None, at] != 0)
            found.append(some(at, ("marginal", now), (part, before * known), ("transition", z[:, :, at] * known)))
    shared = {name: getattr(block, name) for name in ("subjects", "rows", "weight", "units", "subject_weight")}
    return MTREMBlock(**shared, waves=[each for each in found if len(each.owner)])
