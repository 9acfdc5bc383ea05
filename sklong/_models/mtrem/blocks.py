"""From a panel to blocks of whole subjects, and from their covariates to orthonormal working columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis, bases_over
from sklong._engine.batching import BLOCK_ROWS, LARGE_BLOCK_ROWS, batches
from sklong._engine.blocks import Block, Blocks
from sklong._models.mtrem.equations import Waves
from sklong._models.mtrem.form import BETA, BETA_STAR, Form, Name, group_of
from sklong._models.mtrem.general import Series
from sklong._models.mtrem.recursion import every_wave
from sklong._models.mtrem.stage import MTREMBlock, Rows

BASELINE, TRANSITION = "baseline_formula", "transition_formula"


@dataclass(frozen=True, kw_only=True)
class PanelBlock(Block):
    """Subjects as the panel has them, with their rows sorted by wave."""

    owner: Array  # (row,) position in `subjects`
    wave: Array  # (row,)
    before: Array  # (row,) the row one wave earlier, wherever its outcome is known
    y: Array  # (response, row)
    earlier: Array  # (lag, response, row) the outcomes 1, 2, ... waves earlier; NaN if that or the cell's is unknown
    x: list[Array]  # (term, response, row) of the baseline, marginal and transition models


def earlier_outcomes(subject: Array, wave: Array, y: Array, lag: int = 1) -> Array:
    """Each cell's outcome `lag` waves earlier, or NaN. Rows are sorted by subject and wave."""
    out = np.full(y.shape, np.nan)
    for back in range(1, lag + 1):
        found = (subject[back:] == subject[:-back]) & (wave[back:] - wave[:-back] == lag)
        np.copyto(out[back:], y[:-back], where=found[:, None])
    return out


def codings(panel: Panel) -> list[str]:
    """Where the terms of the baseline, marginal and transition models come from."""
    return [BASELINE if BASELINE in panel.columns else MAIN, MAIN, TRANSITION]


def series_batches(last_position: Array, n_responses: int, order: int) -> Iterator[Array]:
    """Batches of subjects for the recursion, which visits every wave up to a subject's last."""
    lengths = last_position.astype(np.int64) + 1
    group = np.log2(lengths).astype(int)

    def size(longest: int) -> int:
        return longest * max(min(BLOCK_ROWS // 2, 64 * BLOCK_ROWS // longest) // (n_responses << order), 8)

    return batches(np.r_[0, np.cumsum(lengths)], group=np.maximum(group, 2), size=size)


def cut(panel: Panel, order: int, general: bool) -> Iterator[PanelBlock]:
    lengths, k = np.diff(panel.starts), len(panel.responses)
    if general:
        members = series_batches(panel.wave[panel.starts[1:] - 1], k, order)
    else:
        # Large blocks suit threads, but a leverage correction holds a matrix of all parameters for each row.
        n_params = sum(len(panel.columns[name].terms) for name in codings(panel)) + 2 * k
        size = int(np.clip(2**25 // n_params**2, BLOCK_ROWS // max(k, 3), 3 * LARGE_BLOCK_ROWS // max(k, 3)))
        members = batches(panel.starts, group=np.log2(lengths).astype(int) // 3, size=size)
    for subjects in members:
        rows = run_rows(panel.starts[subjects], lengths[subjects])
        owner, wave, y = np.repeat(np.arange(len(subjects)), lengths[subjects]), panel.wave[rows], panel.y[rows]
        earlier = np.where(np.isnan(y), np.nan, [earlier_outcomes(owner, wave, y, lag + 1) for lag in range(order)])
        by_wave = np.argsort(wave, kind="stable")
        rows = rows[by_wave]
        cells = panel.order[rows] + len(panel) * np.arange(k)[:, None]
        x = {name: panel.columns[name].take(cells) for name in set(codings(panel))}
        yield PanelBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            owner=owner[by_wave],
            wave=wave[by_wave],
            before=np.argsort(by_wave)[by_wave - 1],
            y=y[by_wave].T.copy(),
            earlier=earlier[:, by_wave].transpose(0, 2, 1).copy(),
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


def _marginal_columns(block: PanelBlock, form: Form) -> list[tuple[Array, Array]]:
    first, seen = _groups(block, form.waves)[0], ~np.isnan(block.y)
    later = slice(0 if form.shared else first.stop, None)
    return [_cells(block, block.x[0], first, seen), _cells(block, block.x[1], later, seen)]


def _transition_columns(block: PanelBlock, form: Form, kept: Array, after: tuple[int, ...]) -> Iterator[tuple]:
    chosen, groups = np.isin(block.earlier, after), _groups(block, form.waves)
    for (_, group, lag), terms in zip(form.transitions, kept, strict=True):
        z, weight = _cells(block, block.x[2], groups[group], chosen[lag - 1])
        yield z * terms[:, None], weight


def drop_reference_wave(panel: Panel, blocks: Blocks, form: Form) -> Array:
    """Take from the marginal model the levels of a categorical time that are left over without the first wave.

    Those are the first wave's own and, if the rest span them, the second's. Returns the positions of the other terms.
    """
    columns, time = panel.columns[MAIN], re.escape(str(panel.schema["time"]))
    level = re.compile(rf"(^|:)(C\(`?{time}`?(,.*)?\)|`?{time}`?)\[")
    of_time = np.array([bool(level.search(term)) for term in columns.terms])
    if form.shared or len(form.waves) == 1 or not of_time.any():
        return np.arange(len(of_time))
    after_first, after_second = (blocks.total(_used_after, wave)[0] > 0 for wave in form.waves[:2])
    choices = [~of_time | after_first, ~of_time | after_second]
    whole, less = bases_over(blocks, partial(_masked_columns, form=form, masks=choices), [columns.intercept] * 2)
    kept = np.flatnonzero(choices[less.rank == whole.rank])
    blocks.rewrite(_with_marginal_terms, kept)
    return kept


def _used_after(block: PanelBlock, wave: int) -> tuple[Array]:
    return (np.count_nonzero(block.x[1][:, :, block.wave > wave], axis=(1, 2)),)


def _masked_columns(block: PanelBlock, form: Form, masks: list[Array]) -> Iterator[tuple[Array, Array]]:
    x, weight = _marginal_columns(block, form)[1]
    return ((x * mask[:, None], weight) for mask in masks)


def _with_marginal_terms(block: PanelBlock, kept: Array) -> PanelBlock:
    return replace(block, x=[block.x[0], block.x[1][kept], block.x[2]])


def inherits_baseline(panel: Panel, form: Form) -> bool:
    """Whether the baseline model takes what terms it can from that of the later waves."""
    return codings(panel)[0] != BASELINE and len(form.waves) > 1


def orthonormalise(panel: Panel, blocks: Blocks, form: Form, l2: float) -> dict[Name, Basis]:
    """Rewrite the blocks in working columns, and return the bases of β*, of β, and of each α.

    Under a penalty collinear terms stay in, except in α and in a baseline that inherits its terms.
    """
    intercepts, marginal = (
        [panel.columns[name].intercept for name in codings(panel)],
        partial(_marginal_columns, form=form),
    )
    bases: dict[Name, Basis] = dict(
        zip((BETA_STAR, BETA), bases_over(blocks, marginal, intercepts[:2], l2), strict=True)
    )
    if form.shared:
        del bases[BETA_STAR]
    elif l2 and inherits_baseline(panel, form):
        bases[BETA_STAR] = _penalised(bases_over(blocks, marginal, intercepts[:2])[0], l2, intercepts[0])
    if len(form.waves) == 1:
        del bases[BETA]
    else:
        kept = np.ones((len(form.transitions), len(panel.columns[TRANSITION].terms)), dtype=bool)
        for after in ((0,), (1,), (0, 1)):  # γ contrasts the two earlier states, so a term must be estimable in each
            columns = partial(_transition_columns, form=form, kept=kept, after=after)
            found = bases_over(blocks, columns, intercepts[2:] * len(kept))
            kept = kept & [basis.kept for basis in found]
        for name, basis in zip(form.transitions, found, strict=True):
            bases[name] = _penalised(basis, l2, False)  # the intercept of γ is the slope of an outcome
    blocks.rewrite(_rotated, form, bases)
    return bases


def _penalised(basis: Basis, l2: float, spare_first: bool) -> Basis:
    back = basis.back[int(spare_first) :]
    return replace(basis, ridge=l2 * back.T @ back)


def _working(x: Array, basis: Basis) -> Array:
    """From (term, response, row) to (response, column, row)."""
    return basis.rotation.T @ np.subtract(x.transpose(1, 0, 2), basis.shift[:, None], order="C")


def _rotated(block: PanelBlock, form: Form, bases: dict[Name, Basis]) -> MTREMBlock:
    first, sign = _groups(block, form.waves)[0], np.nan_to_num(2 * block.y - 1).astype(np.int8)
    found: list[Rows] = []
    if not form.shared:
        baseline, group = _working(block.x[0][:, :, first], bases[BETA_STAR]), np.zeros(first.stop, dtype=np.intp)
        previous = np.zeros(sign[:, first].shape, dtype=bool)
        found.append(
            Waves(first, block.owner[first], group, sign[:, first], False, previous, ("baseline",), (baseline,))
        )
    if len(form.waves) > 1:
        found += [_series(block, form, bases, sign)] if form.general else _pairs(block, form, bases, sign, baseline)
    shared = {name: getattr(block, name) for name in ("subjects", "rows", "weight", "units", "subject_weight")}
    return MTREMBlock(**shared, waves=[each for each in found if len(each.owner)])


def _pairs(block: PanelBlock, form: Form, bases: dict[Name, Basis], sign: Array, baseline: Array) -> Iterator[Waves]:
    """The second wave and the later ones, each row beside the one before it."""
    (first, *groups), group = _groups(block, form.waves), group_of(form.waves, block.wave) - 1
    x, z = _working(block.x[1], bases[BETA]), np.zeros_like(block.x[2].transpose(1, 0, 2), dtype=float, order="C")
    for at, name in zip(groups, form.transitions, strict=True):
        z[:, : bases[name].rank, at] = _working(block.x[2][:, :, at], bases[name])
    third = int(np.searchsorted(block.wave, form.waves[0] + 1, side="right"))
    for at, part, source in ((slice(first.stop, third), "baseline", baseline), (slice(third, None), "marginal", x)):
        previous = block.earlier[0][:, at]
        known = ~np.isnan(previous[:, None])
        before = source.take(block.before[at], axis=2, mode="clip") if source.shape[2] else np.zeros(1)
        before = np.broadcast_to(before, (len(x), source.shape[1], known.shape[2]))
        designs = x[:, :, at] * (sign[:, None, at] != 0), before * known, z[:, :, at] * known
        parts = ("marginal", part, "transition")
        yield Waves(at, block.owner[at], group[at], sign[:, at], True, previous == 1, parts, designs)


def _series(block: PanelBlock, form: Form, bases: dict[Name, Basis], sign: Array) -> Series:
    position = block.wave.astype(np.intp) - form.waves[0]

    def filled(x: Array) -> Array:
        """From (response, column, row) to (wave, column, series)."""
        out = every_wave(block.owner, position, x.transpose(2, 1, 0)).transpose(0, 2, 3, 1)
        return out.reshape(len(out), x.shape[1], len(x) * len(block.subjects))

    x, z = filled(_working(block.x[1], bases[BETA])), filled(block.x[2].transpose(1, 0, 2))
    first = x[0] if form.shared else filled(_working(block.x[0], bases[BETA_STAR]))[0].copy()
    outcomes = np.zeros((len(x), len(sign), len(block.subjects)), dtype=np.int8)
    outcomes[position, :, block.owner] = sign.T
    wave_group = group_of(form.waves, form.waves[0] + np.arange(len(x)))
    at = slice(0 if form.shared else _groups(block, form.waves)[0].stop, None)
    rows = at, block.owner[at], wave_group[position[at]] - (not form.shared), sign[:, at], True
    return Series(*rows, position[at], wave_group, outcomes.reshape(len(x), -1), first, x[1:], z)
