"""From a panel to the arrays of a fit, refusing sizes that cannot work before any large allocation."""

import numpy as np

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import basis_of
from sklong._messages import count
from sklong._models.ordinal.chunks import Chunk, renumbered, row_ranges, whole_units
from sklong._models.ordinal.fit import Problem
from sklong._models.ordinal.margins import MULTINOMIAL, Response
from sklong._models.ordinal.pooled import Pooled
from sklong._models.ordinal.serial import Blockwise, Structure

ASSOCIATION = "association_formula"
MAX_PARAMETERS = 2000
MAX_COMPONENTS = 100  # categories less one, summed over responses
MAX_WIDTH = 1000  # waves × components under exchangeable, ar1 and unstructured
MAX_PAIR_ROWS = 50_000_000  # pairs of responses × rows under association="covariates"
MAX_UNIT_CELLS = 2**25  # numbers in one array for one household or subject


def cuts(panel: Panel) -> list[int]:
    return [len(classes) - 1 for classes in panel.schema["target"]["classes"] or []]


def codes(panel: Panel) -> Array:
    """Outcomes as (response, rows), with −1 for an empty cell."""
    return np.nan_to_num(panel.y.T, nan=-1).astype(np.intp)


def association_terms(panel: Panel) -> tuple[Array, list[str]]:
    """The association's covariates, which always begin with an intercept."""
    if ASSOCIATION not in panel.columns:
        return np.ones((len(panel), 1)), ["Intercept"]
    columns = panel.columns[ASSOCIATION]
    skip = int(columns.intercept)
    return np.insert(panel.matrix(ASSOCIATION)[:, skip:], 0, 1.0, axis=1), ["Intercept", *columns.terms[skip:]]


def _check_size(panel: Panel, link: str, association: str) -> int:
    """The number of parameters, roughly."""
    sizes, n_terms = cuts(panel), len(panel.columns[MAIN].terms)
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
    total = sum(size * n_terms if link == MULTINOMIAL else size + n_terms - 1 for size in sizes)
    if total > MAX_PARAMETERS:
        raise ValueError(
            f"{count(len(sizes), 'response')} and {count(n_terms, 'term')} make {total:,} parameters; the limit is "
            f"{MAX_PARAMETERS:,}. Use fewer responses, categories or covariates."
        )
    return total


def check_width(corr: str, n_waves: int, d: int, limit: int = MAX_WIDTH) -> None:
    if n_waves * d > limit:
        raise ValueError(
            f"corr={corr!r} would span {count(n_waves, 'wave')} of {count(d, 'threshold')} each, and the limit for "
            f'their product is {limit:,}. Group the times, or use corr="pooled" or "independence", which have no limit.'
        )


def _slots(panel: Panel, corr: str, shared: bool) -> Array:
    """Each row's place in the correlation between waves: as early as the structure allows."""
    first = panel.starts[:-1][panel.subject]
    if corr in ("ar1", "unstructured") or (shared and corr == "exchangeable"):
        panel.require_common_waves(f"corr={corr!r}" + " with household=" * (corr == "exchangeable"))
    if shared or corr == "unstructured":
        return panel.wave.astype(np.intp)
    return panel.wave.astype(np.intp) - panel.wave[first] if corr == "ar1" else np.arange(len(panel)) - first


def _arrange(panel: Panel, corr: str, n_params: int) -> tuple[list[Array], Array, Array, int, int]:
    """The rows of each chunk, each row's unit and slot, and the most slots and members in a unit."""
    d, last = sum(cuts(panel)), panel.starts[1:] - 1
    unit = np.arange(panel.n_subjects) if panel.household is None else panel.household
    n_members = int(np.bincount(unit).max())
    slot = _slots(panel, corr, n_members > 1)
    n_slots = int(slot.max()) + 1
    if corr == "pooled":
        cells = np.diff(panel.starts) * float(d * max(d, n_params))
        n_slots = int(np.bincount(np.unique(unit[panel.subject] * n_slots + slot) // n_slots).max())
    else:
        n_slots = panel.n_waves if corr == "unstructured" else n_slots
        check_width(corr, n_slots, d)
        width = (slot[last] + 1.0) * d
        cells = width * np.maximum(width, n_params)
    widest = np.zeros(unit.max() + 1)
    np.maximum.at(widest, unit, cells)
    if (need := widest * np.bincount(unit)).max() > MAX_UNIT_CELLS:
        at = unit == np.argmax(need)
        raise ValueError(
            f"One {'household' if n_members > 1 else 'subject'} has {count(int(at[panel.subject].sum()), 'row')} of "
            f"{count(int(at.sum()), 'subject')}, which under corr={corr!r} need arrays of {need.max():,.0f} numbers; "
            f'the limit is {MAX_UNIT_CELLS:,}. Name large clusters in SurveyDesign(psu=), or use corr="independence".'
        )
    return list(whole_units(panel.starts, unit, widest[unit])), unit[panel.subject], slot, n_slots, n_members


def prepare(
    panel: Panel, weight: Array, link: str, corr: str, association: str, df_correction: bool, max_iter: int, tol: float
) -> tuple[Problem, Array, int]:
    """The problem, its starting values, and the degrees of freedom that moment estimates lose."""
    n_params, sizes, columns = _check_size(panel, link, association), cuts(panel), panel.columns[MAIN]
    if corr == "independence":
        groups = list(row_ranges(len(panel), sum(sizes) * max(sum(sizes), n_params)))
        unit, slot, n_slots, n_members = panel.subject, panel.wave, 1, 1
    else:
        groups, unit, slot, n_slots, n_members = _arrange(panel, corr, n_params)

    x, y, z = panel.matrix(), codes(panel), association_terms(panel)[0]
    overall = basis_of(x, weight, columns.intercept)
    warn_collinear(columns.terms, overall.kept)
    responses, start = [], []
    for name, size, outcome in zip(panel.responses, sizes, y, strict=True):
        seen = outcome >= 0
        basis = overall if seen.all() else basis_of(x[seen], weight[seen], columns.intercept)
        warn_collinear(columns.terms, basis.kept | ~overall.kept, f" in the rows where {name!r} is seen")
        if not basis.rank:
            raise ValueError(f"Every term is zero wherever {name!r} is seen. Set fit_intercept=True.")
        responses.append(Response(link, size, basis, columns.intercept))
        shares = np.maximum(np.bincount(outcome[seen], weight[seen]) / weight[seen].sum(), 1e-10)
        start.append(responses[-1].start(shares / shares.sum()))

    def chunk(rows: Array) -> Chunk:
        terms, person = x[rows], renumbered(panel.subject[rows])
        common = np.ascontiguousarray(overall.apply(terms).T)
        working = [
            common if r.basis is overall else r.basis.apply(terms).T * (outcome[rows] >= 0)
            for r, outcome in zip(responses, y, strict=True)
        ]
        return Chunk(rows, working, y[:, rows], z[rows], person, renumbered(unit[rows]), slot[rows])

    lost = overall.rank if df_correction and len(panel) > overall.rank else 0
    structure: Structure | None = None
    if corr != "independence":
        structure = (Pooled if corr == "pooled" else Blockwise)(corr, sizes, n_slots, n_members, lost)
    within = None if association == "independence" or len(sizes) == 1 else association
    return Problem(responses, list(map(chunk, groups)), within, structure, max_iter, tol), np.concatenate(start), lost
