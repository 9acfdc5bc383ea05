"""impute_panel."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.frames import as_frame, column, locate
from sklong._data.labels import is_text, warn_near_duplicates
from sklong._data.values import codes_in, distinct
from sklong._messages import as_generator, check_number, count, listing, show
from sklong._notes import warn
from sklong._progress import progress
from sklong.exceptions import DataWarning
from sklong.preprocessing._chained import Chain, Variable
from sklong.preprocessing._wide import Column, Visits, read_column, read_visits, variables_of

MOST_VARIABLES = 2000
FEW_DONORS = 10


def impute_panel(
    frame: Any,
    *,
    subject: Any,
    time: Any,
    columns: Any = None,
    by: Any = None,
    n_imputations: int = 20,
    random_state: Any = None,
    schedule: Any = None,
    cluster: Any = None,
    n_sweeps: int = 10,
    verbose: int = 0,
) -> list[pd.DataFrame]:
    """Complete a panel several times, for an analysis of each copy and `sklong.inference.pool`.

    Each column at each wave is predicted from the subject's other waves and other columns, by chained equations with
    predictive mean matching. So an imputed value is one that another subject had at that wave, and binary, ordinal,
    nominal, count and continuous columns keep their type and range. Values must be missing at random given the frame.

    Absent visits are added. A column that is constant within each subject, or within each wave, is copied to them. If
    a subject has no value at all of the first kind, one is imputed for all its rows.

    Parameters
    ----------
    frame : DataFrame
        One row per subject and wave, in any order, with outcomes and covariates. Every column serves as a predictor,
        so drop those that should not. Text and unordered categoricals are nominal.
    subject, time : str or int
        Columns, index levels or positions.
    columns : str or list of str, optional
        The columns to complete. By default all. The others keep their empty cells.
    by : str or list of str, optional
        Impute within these groups of subjects, such as the arms of a trial. This keeps their interactions with time
        and with every other column.
    n_imputations : int, default=20
        The number of completed frames.
    random_state : int or Generator, optional
        Seeds the draws. The result does not depend on the order of the rows.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest and keeps its own time; an added
        row has the planned one. By default every distinct time is a wave.
    cluster : str or int, optional
        A unit above the subject, such as a clinic. Ids may repeat between clusters, and it is a nominal predictor.
    n_sweeps : int, default=10
        Passes through the equations after the first. Pure dropout needs none, and gets none.
    verbose : int, default=0
        Show progress on standard error.

    Returns
    -------
    list of DataFrame
        Each has a row for every subject at every wave that anybody attended, sorted by subject and time. Named index
        levels are kept; otherwise rows are numbered afresh.

    Examples
    --------
    >>> from sklong.datasets import load_pbc
    >>> from sklong.preprocessing import impute_panel
    >>> df = load_pbc().query("visit <= 4")[["id", "visit", "trt", "albumin", "hepato"]]
    >>> completed = impute_panel(df, subject="id", time="visit", by="trt", n_imputations=5, random_state=0)
    >>> len(df), len(completed[0]), int(completed[0].isna().sum().sum())
    (1083, 1248, 0)
    """
    check_number("n_imputations", n_imputations, 1, whole=True)
    check_number("n_sweeps", n_sweeps, 1, whole=True)
    rng = as_generator(random_state)
    frame, named = as_frame(frame)
    subject, time = locate(frame, named, subject, "subject"), locate(frame, named, time, "time")
    cluster = None if cluster is None else locate(frame, named, cluster, "cluster")
    if len({subject, time, cluster}) < 3:
        raise ValueError("subject, time and cluster must name different columns.")
    by = [locate(frame, named, key, "by") for key in _listed(by)]
    if time in by:
        raise ValueError(f"by names the time column {show(time)}. Leave it out: each wave has its own equations.")
    wanted = list(frame.columns) if columns is None else [locate(frame, named, k, "columns") for k in _listed(columns)]
    if not wanted:
        raise ValueError("columns is empty. List the columns to impute, or leave it out to impute all.")
    levels = [name for name in frame.index.names if name is not None]
    labels = list(dict.fromkeys([*frame.columns, *levels]))

    visits = read_visits(frame, subject, time, cluster, schedule)
    found = {label: read_column(column(frame, label), visits) for label in labels if label != time}
    members = _groups([found[label] for label in by], found[subject])
    incomplete = [label for label in found if label in wanted and (found[label].source < 0).any()]
    variables = [
        variable
        for label in found
        if label != subject and label not in by
        for variable in variables_of(found[label], label in incomplete, label == cluster)
    ]
    _check_size(variables)
    _warn_single_values([found[label] for label in found if label in wanted])
    groups = [_group(name, at, variables, incomplete, visits) for name, at in members] if incomplete else []
    _warn_few_donors(groups, incomplete, visits)

    arrays = {label: column(frame, label).array for label in found}
    known = {  # a column that was not asked for changes in no row that the frame has
        label: each.source if label in wanted else np.where(visits.rows < 0, each.source, visits.rows)
        for label, each in found.items()
    }
    completed = []
    for _ in progress(range(n_imputations), n_imputations, "impute_panel", verbose):
        sources = known | {label: known[label].copy() for label in incomplete}
        for group in groups:
            group.impute({label: sources[label] for label in incomplete}, n_sweeps, rng)
        cells = {label: _take(arrays[label], rows) for label, rows in sources.items()} | {time: _own(visits.times)}
        table = pd.DataFrame({label: cells[label] for label in labels})
        table = table.set_index(levels, drop=False)[list(frame.columns)] if levels else table
        completed.append(table.set_axis(frame.columns, axis=1))
    return completed


def _listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]


def _own(array: Any) -> pd.Series:
    """Without pandas' guess at a better type for objects."""
    return pd.Series(array, dtype=object if str(array.dtype) == "object" else None)


def _take(array: Any, rows: Array) -> pd.Series:
    return _own(array.take(rows.ravel(), allow_fill=bool((rows < 0).any())))


def _groups(by: list[Column], ids: Column) -> list[tuple[str, Array]]:
    """The words that name each group in a message, and its subjects."""
    group = np.zeros(len(ids.source), dtype=np.intp)
    for each in by:
        what, source = f"The by column {show(each.series.name)}", each.source
        levels = distinct(each.series)
        codes = np.where(source < 0, -1, codes_in(each.series, levels)[source])
        own = codes.max(axis=1)
        for bad, fault in (
            (own < 0, "is empty for"),
            (((codes >= 0) & (codes != own[:, None])).any(1), "varies within"),
        ):
            if bad.any():
                raise ValueError(
                    f"{what} {fault} subject {show(ids.series.iloc[ids.source[np.argmax(bad), 0]])}. by= takes groups "
                    "of whole subjects, such as the arms of a trial: give each subject one value, or leave it out."
                )
        if is_text(levels[0]):
            warn_near_duplicates(levels, what)
        group = np.unique(group * len(levels) + own, return_inverse=True)[1]
    groups = []
    for at in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        name = ", ".join(f"{each.series.name}={show(each.series.iloc[each.source[at[0], 0]])}" for each in by)
        groups.append((f" with {name}" * bool(by), at))
    return groups


@dataclass(frozen=True)
class _Group:
    name: str
    subjects: Array
    variables: list[Variable]
    chain: Chain

    def impute(self, sources: dict[Hashable, Array], n_sweeps: int, rng: np.random.Generator) -> None:
        """Point each empty cell at its donor's row."""
        for j, (recipients, donors) in self.chain.draw(n_sweeps, rng).items():
            variable = self.variables[j]
            if (source := sources.get(variable.label)) is not None:
                waves = slice(None) if variable.wave is None else variable.wave
                source[self.subjects[recipients], waves] = source[self.subjects[donors], waves]


def _place(variable: Variable, visits: Visits) -> str:
    return show(variable.label) + ("" if variable.wave is None else f" at wave {show(visits.waves[variable.wave])}")


def _group(name: str, subjects: Array, variables: list[Variable], required: list[Hashable], visits: Visits) -> _Group:
    own = [replace(each, values=each.values[subjects], seen=each.seen[subjects]) for each in variables]
    if unseen := [each for each in own if each.label in required and not each.seen.any()]:
        raise ValueError(
            f"No subject{name} has a value of {_place(unseen[0], visits)}, so there is none to impute from. Leave out "
            f"that wave, {'use fewer groups in by=, ' * bool(name)}or list the other columns in columns=."
        )
    own = [each for each in own if each.seen.any()]
    return _Group(name, subjects, own, Chain(own))


def _check_size(variables: list[Variable]) -> None:
    if len(variables) > MOST_VARIABLES:
        raise ValueError(
            f"In wide form the frame has {len(variables):,} variables (columns times waves), and the limit is "
            f"{MOST_VARIABLES:,}. Keep the columns of the analysis and those that predict them or dropout."
        )


def _warn_single_values(columns: list[Column]) -> None:
    single = [
        each.series.name
        for each in columns
        if each.kind == "subject" and (each.source < 0).any() and each.series.dropna().astype(str).nunique() == 1
    ]
    if single:
        warn(
            f"Only one value occurs in {listing(single)}, so every empty cell takes it. If an empty cell means "
            '"no", fill those in first.',
            DataWarning,
        )


def _warn_few_donors(groups: list[_Group], required: list[Hashable], visits: Visits) -> None:
    thin = [
        (int(each.seen.sum()), _place(each, visits), group.name)
        for group in groups
        for j, each in enumerate(group.variables)
        if each.label in required and not each.seen.all() and (each.seen.sum() < FEW_DONORS or j in group.chain.crowded)
    ]
    if thin:
        donors, place, name = min(thin)
        others = f" The same holds in {count(len(thin) - 1, 'other case')}." * (len(thin) > 1)
        warn(
            f"{place} is seen in {count(donors, 'subject')}{name}: too few to impute it well from the neighbouring "
            f"waves and the other columns.{others} Estimates may be biased and intervals too narrow. Leave out thinly "
            f"attended waves, {'use fewer groups in by=, ' * bool(name)}or drop columns that you do not need.",
            DataWarning,
        )
