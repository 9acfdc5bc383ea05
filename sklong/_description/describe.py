"""describe_panel."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import targets, values
from sklong._data.frames import as_frame, column, locate
from sklong._data.ids import refuse_empty
from sklong._data.panel import Panel
from sklong._data.reading import Spec, read_training
from sklong._data.waves import planned_waves
from sklong._description import tables
from sklong._description.report import PanelDescription
from sklong._messages import count, listing, show
from sklong._models.gee.dropout import depends_on_outcome
from sklong._notes import note, recording
from sklong.exceptions import DataWarning

MAX_STATES = 7  # a numeric outcome with more values is described by its mean
MAX_WAVES = 1000


def describe_panel(
    frame: Any, *, subject: Any, time: Any, outcomes: Any, by: Any = None, schedule: Any = None, cluster: Any = None
) -> PanelDescription:
    """Attendance and outcomes by wave, patterns of missed visits, moves between states, and dependence by lag.

    Its notes point out stray times and dropout. Times that subjects do not share are described by visit number.

    Parameters
    ----------
    frame : DataFrame
        One row per subject and wave, in any order.
    subject, time : str or int
        Columns or index levels.
    outcomes : name or list of names
        The columns to describe. Text, and numbers with up to seven values, count as categories.
    by : str or int, optional
        A column whose groups are described apart, such as the arm of a trial.
    schedule, cluster
        As in the estimators.

    Returns
    -------
    PanelDescription
        With the frames ``by_wave``, ``patterns``, ``transitions``, ``stayers`` and ``dependence``.

    Examples
    --------
    >>> from sklong import describe_panel
    >>> from sklong.datasets import load_ohio
    >>> ohio = describe_panel(load_ohio(), subject="id", time="age", outcomes=["wheeze"])
    >>> ohio.by_wave["wheeze = 1"].round(2).tolist()
    [0.16, 0.17, 0.16, 0.12]
    """
    frame, named = as_frame(frame)
    keys = list(outcomes) if pd.api.types.is_list_like(outcomes) else [outcomes]
    if subject is None or time is None or not keys:
        raise ValueError("describe_panel needs subject=, time= and at least one column in outcomes=.")
    spec = Spec("describe_panel", subject, time, "1", True, "drop", schedule, cluster=cluster)
    with recording() as notes, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the notes repeat them
        panel = read_training(spec, frame, np.zeros(len(frame)))
        labels = dict.fromkeys(locate(frame, named, key, "outcomes") for key in keys)
        found = [_outcome(column(frame, label), panel.rows) for label in labels]
        attended = np.asarray(~np.isnan([outcome.values for outcome in found]).all(axis=0))
        wave, waves = _waves(panel)
        if attended.any():
            _note_dropout(panel, attended, wave, found)
        held = np.bincount(wave[attended], minlength=len(waves)) > 0
        if held.any() and not held.all():
            note(f"Nobody has an outcome at wave {listing(waves[~held])}, so nobody counts as having missed it.")
    group, groups = np.zeros(len(panel), dtype=int), None
    if by is not None:
        series = _by_column(column(frame, locate(frame, named, by, "by")), panel)
        if len(levels := values.distinct(series)) > targets.MAX_CLASSES:
            raise ValueError(
                f"by={show(by)} has {len(levels):,} values; the limit is {targets.MAX_CLASSES}. Group them."
            )
        group, groups = values.codes_in(series, levels)[panel.rows], pd.Index(levels, name=series.name)
    visits = tables.Visits(panel.subject, wave, waves, group, groups)
    patterns = tables.patterns(visits, attended)
    filled = np.bincount(panel.subject, ~np.isnan([outcome.values for outcome in found]).any(axis=0))
    complete = int((filled == max(held.sum(), 1)).sum())
    facts = {
        "Data": f"{count(len(panel), 'row')}, {count(panel.n_subjects, 'subject')}, {count(len(waves), 'wave')}",
        "Complete cases": f"{complete:,} ({complete / panel.n_subjects:.0%}) have every outcome at every wave",
    }
    if panel.cluster is not None:
        sizes = np.bincount(panel.cluster.codes)
        facts["Clusters"] = f"{len(sizes):,}, of {sizes.min():,} to {count(int(sizes.max()), 'subject')}"
    return PanelDescription(
        facts=facts,
        by_wave=tables.by_wave(visits, attended, found),
        patterns=patterns,
        transitions=tables.transitions(visits, found),
        stayers=tables.stayers(visits, found),
        dependence=tables.dependence(visits, found),
        notes=notes,
    )


def _by_column(series: pd.Series, panel: Panel) -> pd.Series:
    """If it is constant within subjects, its empty cells, as at missed visits, are filled from the other rows."""
    series = values.without_blanks(series)
    if series.isna().any():
        codes, subject = pd.factorize(series)[0], panel.in_input_order(panel.subject).astype(np.intp)
        known, one = np.flatnonzero(codes >= 0), np.full(panel.n_subjects, -1)
        one[subject[known]] = known
        if (codes[one[subject[known]]] == codes[known]).all():
            series = series.iloc[np.where(one[subject] < 0, np.arange(len(series)), one[subject])].set_axis(
                series.index
            )
    refuse_empty(series, "by")
    return series


def _outcome(series: pd.Series, rows: Array) -> tables.Outcome:
    name, numeric = str(series.name), values.is_numeric(series)
    series = targets.without_blanks(series.to_frame(name), "drop", None)[name]
    states = values.distinct(series)
    if numeric:
        values.refuse_infinite(series, numbers := values.numbers(series, name).astype(float), f"The outcome {name!r}")
        if not 0 < len(states) <= MAX_STATES:
            return tables.Outcome(name, numbers[rows], None, True)
        states = [int(state) if isinstance(state, float) and state.is_integer() else state for state in states]
    elif len(states) > targets.MAX_CLASSES:
        values.refuse_numbers_as_text(states[:1000], f"The outcome {name!r}")
        raise ValueError(
            f"The outcome {name!r} has {len(states):,} categories; the limit is {targets.MAX_CLASSES}. Merge some."
        )
    codes = values.codes_in(series, states)[rows]
    ordered = numeric or len(states) == 2 or (values.is_categorical(series) and bool(series.cat.ordered))
    return tables.Outcome(name, np.where(codes < 0, np.nan, codes), states, ordered)


def _waves(panel: Panel) -> tuple[Array, pd.Index]:
    """Each row's wave and the waves' labels; or visit numbers, where times make no waves."""
    grid = panel.schema["grid"]
    try:
        panel.require_common_waves("a table by wave", MAX_WAVES)
    except ValueError as error:
        visit = np.arange(len(panel)) - panel.starts[panel.subject]
        if visit.max() >= MAX_WAVES:
            raise
        note(f"{error} These tables count each subject's visits instead.")
        return visit, pd.RangeIndex(1, visit.max() + 2, name="visit number")
    return panel.wave.astype(np.intp), planned_waves(grid)[0].rename(grid["name"])


def _note_dropout(panel: Panel, attended: Array, wave: Array, outcomes: list[tables.Outcome]) -> None:
    subject, wave = pd.factorize(panel.subject[attended])[0], wave[attended]
    seen = replace(panel, rows=panel.rows[attended], subject=subject, wave=wave, ids=np.arange(subject[-1] + 1))
    n_left = int((wave[seen.starts[1:] - 1] < wave.max()).sum())
    if n_left >= 0.05 * seen.n_subjects:
        scores = np.column_stack([outcome.values[attended] for outcome in outcomes])
        cause = (
            "Leaving clearly depends on the previous outcome, which biases"
            if depends_on_outcome(seen, lambda: scores)
            else "If leaving depends on earlier outcomes, it biases"
        )
        note(
            f"{n_left:,} of {count(seen.n_subjects, 'subject')} drop out before the last wave. {cause} GEE: set "
            "dropout=Dropout(...), use impute_panel, or fit a mixed model."
        )
