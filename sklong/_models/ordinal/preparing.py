"""From a panel to the blocks and models of a fit, refusing sizes that cannot work before any large allocation."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._base.checks import warn_collinear
from sklong._data.panel import Panel, Schema, coding_name
from sklong._engine.basis import Basis, bases_over
from sklong._engine.batching import BLOCK_ROWS, LARGE_BLOCK_ROWS, batches
from sklong._engine.blocks import Blocks, reweighted
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout
from sklong._messages import count
from sklong._models.gee.dropout import reweigher
from sklong._models.ordinal.equations import MeanModel, OrdinalBlock
from sklong._models.ordinal.labels import mean_codings, parameter_labels
from sklong._models.ordinal.margins import Response
from sklong._models.ordinal.odds_ratio import LocalOddsRatio
from sklong._models.ordinal.pooled import Pooled
from sklong._models.ordinal.serial import Blockwise, Structure

ASSOCIATION = "association_formula"
APART = ("independence", "odds_ratio")  # the structures that do not tie the members of a household
BY_WAVE = ("unstructured", "odds_ratio")  # those that tell each two waves apart
MAX_PARAMETERS = 2000
MAX_COMPONENTS = 100  # categories less one, summed over responses
MAX_WIDTH = 1000  # waves × components under any structure but independence and pooled
MAX_PAIR_ROWS = 50_000_000  # pairs of responses × rows under association="covariates"
BLOCK_CELLS = 5 * 2**20  # the most numbers in one of a block's larger arrays
MAX_UNIT_CELLS = 2**25  # numbers in one array for one household or subject
Rows = tuple[int, bool]  # a response's covariates, and whether only in the rows where it is seen


def cuts(schema: Schema) -> list[int]:
    return [len(classes) - 1 for classes in schema["target"]["classes"] or []]


def codes(panel: Panel) -> Array:
    """Outcomes as (response, rows), with −1 for an empty cell."""
    return np.nan_to_num(panel.y.T, nan=-1).astype(np.int8)


def association_terms(panel: Panel) -> list[str]:
    """The association's covariates, which always begin with an intercept."""
    columns = panel.columns.get(ASSOCIATION)
    return ["Intercept", *([] if columns is None else columns.terms[int(columns.intercept) :])]


def association_matrix(panel: Panel) -> Array:
    if ASSOCIATION not in panel.columns:
        return np.broadcast_to(1.0, (len(panel), 1))
    return np.insert(panel.matrix(ASSOCIATION)[:, int(panel.columns[ASSOCIATION].intercept) :], 0, 1.0, axis=1)


def check_size(panel: Panel, link: str, association: str) -> None:
    sizes, n_terms = cuts(panel.schema), max(len(coding["terms"]) for coding in mean_codings(panel.schema))
    if sum(sizes) > MAX_COMPONENTS:
        raise ValueError(
            f"The responses have {sum(sizes):,} thresholds in all; the limit is {MAX_COMPONENTS}. Merge categories, or "
            "fit fewer responses at once."
        )
    n_pairs = len(sizes) * (len(sizes) - 1) // 2
    if association == "covariates" and n_pairs * len(panel) > MAX_PAIR_ROWS:
        raise ValueError(
            f'Under association="covariates", {n_pairs:,} pairs of responses times {len(panel):,} rows pass the limit '
            f'of {MAX_PAIR_ROWS:,}. Fit fewer responses at once, or use association="constant".'
        )
    total = sum(map(len, parameter_labels(panel.schema, link)[0]))
    if total > MAX_PARAMETERS:
        raise ValueError(
            f"{count(len(sizes), 'response')} and {count(n_terms, 'term')} make {total:,} parameters; the limit is "
            f"{MAX_PARAMETERS:,}. Use fewer responses, categories or covariates."
        )


def check_width(corr: str, n_waves: int, d: int, limit: int = MAX_WIDTH) -> None:
    if n_waves * d > limit:
        raise ValueError(
            f"corr={corr!r} would span {count(n_waves, 'wave')} of {count(d, 'threshold')} each, and the limit for "
            f'their product is {limit:,}. Group the times, or use corr="pooled" or "independence", which have no limit.'
        )


def correlated_members(panel: Panel, corr: str) -> bool:
    return corr not in APART and panel.shares_households


def cut_blocks(panel: Panel, link: str, corr: str) -> list[OrdinalBlock]:
    """Blocks of whole subjects, or of whole households if their members are correlated."""
    starts, lengths, shared = panel.starts, np.diff(panel.starts), correlated_members(panel, corr)
    d, n_params = sum(cuts(panel.schema)), sum(map(len, parameter_labels(panel.schema, link)[0]))
    unit = panel.household if shared and panel.household is not None else np.arange(panel.n_subjects)
    # A row's slot is as early as the structure allows.
    if corr in BY_WAVE or (shared and corr != "pooled"):
        slot = panel.wave
    else:
        order = panel.wave if corr == "ar1" else np.arange(len(panel))
        slot = order - np.repeat(order[starts[:-1]], lengths)
    width, dense = slot[starts[1:] - 1].astype(np.intp) + 1, corr not in ("independence", "pooled")
    if dense:
        check_width(corr, panel.n_waves if corr in BY_WAVE else int(width.max()), d)
    if corr != "independence":
        _check_units(panel, corr, unit, width * float(d) * np.maximum(width * d if dense else d, n_params))

    def size(widest: int) -> int:
        large = dense and len(panel.responses) > 1 and n_params <= 40  # for threads; wider models need no more rows
        cells, most = (BLOCK_CELLS, LARGE_BLOCK_ROWS) if large else (BLOCK_CELLS // 5, BLOCK_ROWS)
        return max(min(cells // (d * max(widest * d if dense else d, n_params)), most), 1)

    # A block pads its subjects to the widest. A common width has blocks of its own, and the rest go by powers of two.
    group = np.where(np.bincount(width)[width] * width >= BLOCK_ROWS // 8, width, 2 ** np.ceil(np.log2(width)) + 0.5)
    y, z, out = codes(panel), association_matrix(panel), []
    names = [coding_name(panel.schema, j) for j in range(len(y))]
    for subjects in batches(np.r_[0, np.cumsum(width)], group=group, unit=unit if shared else None, size=size):
        rows = run_rows(starts[subjects], lengths[subjects])
        by_slot = np.argsort(slot[rows], kind="stable")
        rows, person = rows[by_slot], np.repeat(np.arange(len(subjects)), lengths[subjects])[by_slot]
        home, visit = np.r_[0, np.cumsum(np.diff(unit[subjects]) != 0)], None
        if corr == "pooled":
            when = (panel.wave if shared else slot)[rows].astype(np.intp)
            visit = np.unique(home[person] * (when.max() + 1) + when, return_inverse=True)[1]
        x = {name: panel.columns[name].take(panel.order[rows]) for name in set(names)}
        block = OrdinalBlock(
            subjects=subjects,
            rows=rows,
            weight=None if panel.weight is None else panel.weight[rows],
            x=[x[name] for name in names],
            y=y[:, rows],
            z=z[rows],
            person=person,
            slot=slot[rows],
            home=home,
            visit=visit,
        )
        out.append(block)
    return out


def with_dropout(block: OrdinalBlock, inverse: Array, planned: bool) -> OrdinalBlock:
    """`inverse` has a weight for each row of the panel that the block was cut from."""
    return replace(block, inverse=inverse[block.rows], planned=planned)


def under_weights(fit: Fit, panel: Panel, dropout: Any, weight: Array) -> Blocks:
    """A fit's blocks under other sampling weights for the panel's rows, with any dropout model fitted again."""
    if fit.first_stage is None:
        return reweighted(fit.blocks, weight)
    assert panel.attrition is not None
    weight, inverse = reweigher(panel, dropout)(weight)
    blocks = reweighted(fit.blocks, weight)
    blocks.rewrite(with_dropout, inverse, panel.attrition.planned is not None)
    return blocks


def _check_units(panel: Panel, corr: str, unit: Array, cells: Array) -> None:
    """Per subject, `unit` codes the household and `cells` is the memory needed."""
    widest = np.zeros(unit.max() + 1)
    np.maximum.at(widest, unit, cells)
    if (need := widest * np.bincount(unit)).max() > MAX_UNIT_CELLS:
        at = unit == np.argmax(need)
        raise ValueError(
            f"One {'household' if at.sum() > 1 else 'subject'} has {count(int(at[panel.subject].sum()), 'row')} of "
            f"{count(int(at.sum()), 'subject')}, too many for corr={corr!r}: it would need {need.max() / 2**17:,.0f} "
            f"MB at a time, and the limit is {MAX_UNIT_CELLS // 2**17} MB. Name large clusters in SurveyDesign(psu=), "
            'or use corr="independence".'
        )


def mean_model(blocks: Blocks, schema: Schema, link: str, l2: float) -> tuple[MeanModel, Array, int]:
    """Rewrite the blocks' covariates in orthonormal bases. Gives the model, its start, and the greatest rank."""
    codings, names = mean_codings(schema), [coding_name(schema, j) for j in range(len(cuts(schema)))]
    n_empty, *totals = blocks.total(_category_totals, cuts(schema))
    # Responses with one formula share a basis, unless they have empty cells.
    common = [(names.index(name), False) for name in names]
    own = [(j, True) if n_empty[j] else key for j, key in enumerate(common)]
    keys = sorted({*common, *own})
    found = bases_over(blocks, partial(_columns, keys), [codings[j]["intercept"] for j, _ in keys], l2)
    bases, responses, start = dict(zip(keys, found, strict=True)), [], []
    for j, (name, total) in enumerate(zip(schema["target"]["names"], totals, strict=True)):
        basis, overall, terms = bases[own[j]], bases[common[j]], codings[j]["terms"]
        if common[j][0] == j:
            where = f" in the formula of {name!r}" if len(set(names)) > 1 else ""
            warn_collinear(terms, overall.kept, where, overall.null)
        warn_collinear(terms, basis.kept | ~overall.kept, f" in the rows where {name!r} is seen")
        if not basis.rank:
            raise ValueError(f"Every term is zero wherever {name!r} is seen. Set fit_intercept=True.")
        responses.append(Response(link, len(total) - 1, basis, codings[j]["intercept"]))
        shares = np.maximum(total / total.sum(), 1e-10)
        start.append(responses[-1].start(shares / shares.sum()))
    blocks.rewrite(_rotated, bases, own)
    labels, levels = parameter_labels(schema, link)
    layout = Layout({j: response.part(labels[j]) for j, response in enumerate(responses)}, levels)
    return MeanModel(responses, layout), layout.pack(dict(enumerate(start))), max(basis.rank for basis in found)


def _category_totals(block: OrdinalBlock, sizes: list[int]) -> tuple[Array, ...]:
    """The number of each response's empty cells, then the weight of each of its categories."""
    totals = (np.bincount(y + 1, block.net_weights, size + 2)[1:] for y, size in zip(block.y, sizes, strict=True))
    return ((block.y < 0) & (block.y >= 0).any(axis=0)).sum(axis=1), *totals


def _columns(keys: list[Rows], block: OrdinalBlock) -> list[tuple[Array, Array | None]]:
    weight = block.weight if block.inverse is None else block.net_weights
    return [(block.x[j], block.net_weights * (block.y[j] >= 0) if seen else weight) for j, seen in keys]


def _rotated(block: OrdinalBlock, bases: dict[Rows, Basis], keys: list[Rows]) -> OrdinalBlock:
    def working(j: int, seen: bool) -> Array:
        x = bases[j, seen].rotation.T @ (block.x[j] - bases[j, seen].shift[:, None])
        return x * (block.y[j] >= 0) if seen and not block.planned else x

    arrays = {key: working(*key) for key in set(keys)}
    return replace(block, x=[arrays[key] for key in keys])


def structure_of(blocks: Blocks, schema: Schema, corr: str, lost: int) -> Structure | None:
    """`lost` is the degrees of freedom that moment estimates lose."""
    if corr == "independence":
        return None
    n_slots, n_members = np.max(blocks.collect(_extent), axis=0).tolist()
    n_slots = len(schema["grid"]["times"]) if corr in BY_WAVE else n_slots
    kinds: dict[str, type[Structure]] = {"pooled": Pooled, "odds_ratio": LocalOddsRatio}
    return kinds.get(corr, Blockwise)(corr, cuts(schema), n_slots, n_members, lost)


def _extent(block: OrdinalBlock) -> tuple[int, int]:
    """The most slots, or under pooled visits, and the most members that a household has."""
    n_members = np.bincount(block.home).max()
    if block.visit is None:
        return block.width, n_members
    return np.bincount(block.home[block.person[np.unique(block.visit, return_index=True)[1]]]).max(), n_members
