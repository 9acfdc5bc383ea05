"""Building a panel, for fit and for prediction."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sklong._core.arrays import Array, run_starts
from sklong._core.survey import Clusters, Replicates
from sklong._notes import note, warn
from sklong._panel import targets, values
from sklong._panel.coding import Coding, Columns, apply_coding, fit_coding, formula_columns
from sklong._panel.design import design_columns, read_design
from sklong._panel.frames import as_column, as_frame, column, first_row, locate
from sklong._panel.keys import key_column, positions_within, read_ids, refuse_empty, sort_order
from sklong._panel.messages import count, listing, show
from sklong._panel.panel import MAIN, Panel, Schema
from sklong._panel.waves import Grid, fit_grid, place, read_times
from sklong._panel.weights import per_group, read_weights, require_subject_weights
from sklong.exceptions import DataWarning

RESPONSE = "response"


@dataclass(frozen=True)
class Spec:
    """What an estimator asks of the data."""

    owner: str
    subject: Any
    time: Any
    formula: str | None
    fit_intercept: bool
    missing: str
    target: str = "numbers"  # or "binary", "ordinal", "nominal"
    several: bool = False  # more than one response is allowed
    categories: Any = None
    numbers: dict[str, Any] = field(default_factory=dict)  # role -> key or None
    formulas: dict[str, str | None] = field(default_factory=dict)  # further codings; None is left out
    by_response: bool = False  # formulas may name `response`; with no formula, each response has its own intercept
    household: Any = None
    design: Any = None
    dependence: str | None = None  # what ties a subject's rows together, such as "corr='ar1'"; None if nothing does


def read_training(spec: Spec, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, time: Any = None) -> Panel:
    """The panel to fit on, with the schema that it defines."""
    frame, named = as_frame(X)
    outcomes = targets.as_outcomes(y, frame)
    if not spec.several:
        targets.check_single(y, outcomes, spec.owner)
    keys = {"subject": spec.subject, "time": spec.time, "household": spec.household} | spec.numbers
    roles = {role: locate(frame, named, key, role) for role, key in keys.items() if key is not None}
    design = {} if spec.design is None else design_columns(spec.design, frame, named)
    number_labels = {role: roles[role] for role in spec.numbers if role in roles}
    used = covariate_labels(spec, frame, {*roles.values(), *design.values()}, outcomes)

    id_column = key_column(frame, roles.get("subject"), groups, "groups")
    time_column = key_column(frame, roles.get("time"), time, "time")
    subject, ids = _subjects(id_column, len(frame))
    grid, wave = _training_waves(subject, time_column)
    order = sort_order(subject, wave, id_column, time_column)

    unit, unit_ids, unit_name = subject, ids, "subject"
    if "household" in roles:
        series = column(frame, roles["household"])
        (unit, unit_ids), unit_name = read_ids(series, "household"), "household"
        cure = "Use each subject's household at entry."
        per_group(series, unit, subject, ids, "subject", f"The household column {show(series.name)}", cure)
    weight, survey = read_design(spec.design, design, frame, unit, unit_ids, unit_name) if spec.design else (None, None)
    if sample_weight is not None:
        given = read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")
        weight = given if weight is None else weight * given
        if isinstance(survey, Replicates):
            survey = replace(survey, weights=survey.weights * given[:, None])

    complete = complete_rows(frame, _needed(used, number_labels, spec.by_response), spec.missing)
    usable, empty_cells = with_outcomes(outcomes, complete, spec.missing)
    if not complete.all():
        note(f"Dropped {count(int((~complete).sum()), 'row')} with a missing covariate.")
    if empty_cells:
        note(f"Dropped {count(empty_cells, 'missing cell')} of y.")
    if weight is not None:
        if spec.dependence is not None and usable.any():
            every = (each[usable] for each in (weight, *(survey.weights.T if isinstance(survey, Replicates) else ())))
            require_subject_weights(every, unit[usable], unit_ids, unit_name, spec.dependence)
        if (zero := usable & (weight == 0)).any():
            note(f"Left out {count(int(zero.sum()), 'row')} with weight 0.")
            usable = usable & ~zero
    if not usable.any():
        raise ValueError("No row is left once those with an empty value or weight 0 are left out. Check X and y.")

    kept_frame, outcomes = (frame, outcomes) if usable.all() else (frame[usable], outcomes[usable])
    target = targets.fit_target(outcomes, spec.target, spec.categories)
    codings: dict[str, Coding] = {}
    columns: dict[str, Columns] = {}
    for name, labels in used.items():
        source = _stacked(kept_frame, labels, target["names"]) if spec.by_response else kept_frame
        formula, intercept = (spec.formula, spec.fit_intercept) if name == MAIN else (spec.formulas[name], True)
        codings[name], columns[name] = fit_coding(source, labels, formula, bool(intercept))
    if not codings[MAIN]["terms"]:
        raise ValueError(
            "The model has no term: X has no covariate, and there is no intercept. Set fit_intercept=True."
        )

    schema = Schema(
        owner=spec.owner,
        columns=list(frame.columns),
        named=named,
        subject=roles.get("subject"),
        time=roles.get("time"),
        has_subject=id_column is not None,
        has_time=time_column is not None,
        numbers=number_labels,
        missing=spec.missing,
        codings=codings,
        by_response=spec.by_response,
        grid=grid,
        target=target,
    )
    panel = _assemble(schema, frame, usable, order, columns, number_labels, subject, ids, wave)
    panel.y = targets.encode(target, outcomes)
    if order is not None:
        panel.y = panel.y[panel.order]
    if weight is not None:
        panel.weight = weight[panel.rows] / weight[panel.rows].mean()
    first = panel.rows[panel.starts[:-1]]
    if "household" in roles:
        panel.household = pd.factorize(unit[first])[0]
    if isinstance(survey, Clusters):
        panel.survey = replace(survey, psu=survey.psu[first])
    elif survey is not None:
        panel.survey = replace(survey, weights=survey.weights[panel.rows])
    if len(panel) == panel.n_subjects and "household" not in roles:
        warn_no_dependence(spec, id_column is not None)
    return panel


def warn_no_dependence(spec: Spec, has_subject: bool) -> None:
    """For data with one row per subject."""
    if spec.dependence is not None:
        cause = "No subject has more than one row" if has_subject else "Without subject=, each row is its own subject"
        warn(
            f"{cause}, so {spec.dependence} has no dependence over time to estimate. Name the id column in subject=.",
            DataWarning,
        )


def covariate_labels(
    spec: Spec, frame: pd.DataFrame, taken: set[Hashable], outcomes: pd.DataFrame
) -> dict[str, list[Hashable]]:
    """The columns that each coding reads. `taken` are those with another role."""
    provided = [RESPONSE] if spec.by_response else []
    if provided and RESPONSE in frame.columns and RESPONSE not in outcomes.columns:
        raise ValueError(f"{spec.owner} keeps the name 'response' for the columns of y. Rename that column of X.")
    if spec.formula is not None:
        main = formula_columns(spec.formula, frame, "formula", provided)
    else:
        main = [label for label in frame.columns if label not in taken]
        for label in set(main) & set(outcomes.columns):
            if frame[label].equals(outcomes[label]):
                raise ValueError(
                    f"Column {show(label)} of X is the response itself, and would be used as a covariate. Drop it "
                    "from X, or list the covariates in formula=."
                )
        main = [*provided[: outcomes.shape[1] - 1], *main]
    extra = {name: formula_columns(f, frame, name, provided) for name, f in spec.formulas.items() if f is not None}
    return {MAIN: main} | extra


def read_new(
    schema: Schema,
    X: Any,
    *,
    keyed: bool,
    observed: Any = None,
    groups: Any = None,
    time: Any = None,
    only: Array | None = None,
) -> Panel:
    """The panel to predict for. Unless `keyed`, each row stands alone and X needs no key and no trials.

    `only` marks the rows to use, which must be complete; by default all the complete ones.
    """
    frame = conform(schema["columns"], schema["named"], schema["owner"], X)
    if keyed:
        id_column, time_column = new_keys(schema, frame, groups, time)
        subject, ids = _subjects(id_column, len(frame))
        if time_column is None:
            wave = positions_within(subject)
            times, rank = wave.astype(float), wave
        else:
            refuse_empty(time_column, "time")
            times = read_times(schema["grid"], time_column)
            wave, rank = place(schema["grid"], times), pd.factorize(times, sort=True)[0]
        order = sort_order(subject, rank, id_column, time_column)
    else:
        subject, ids = _subjects(None, len(frame))
        wave, times, order = np.zeros(len(frame), dtype=np.int32), np.zeros(len(frame)), None

    number_labels = {role: label for role, label in schema["numbers"].items() if keyed or role != "trials"}
    used = {name: list(coding["levels"]) for name, coding in schema["codings"].items()}
    needed = _needed(used, number_labels, schema["by_response"])
    usable = complete_rows(frame, needed, schema["missing"]) if only is None else only
    kept_frame = frame if usable.all() else frame[usable]
    columns = {}
    for name, coding in schema["codings"].items():
        source = _stacked(kept_frame, used[name], schema["target"]["names"]) if schema["by_response"] else kept_frame
        empty = Columns(coding["terms"], coding["intercept"], [np.empty(0)] * len(coding["terms"]))
        columns[name] = apply_coding(coding, source) if len(source) else empty
    panel = _assemble(schema, frame, usable, order, columns, number_labels, subject, ids, wave)
    panel.new_times = times[panel.rows]
    if observed is not None:
        # A fold can lack one category of an ordinal scale; a third value of a binary outcome is a mistake.
        unseen = "raise" if schema["target"]["kind"] == "binary" else "empty"
        outcomes = targets.as_outcomes(observed, frame, "observed")
        outcomes = outcomes if only is None else outcomes.where(np.broadcast_to(only[:, None], outcomes.shape))
        panel.y = targets.encode(schema["target"], outcomes, "observed", unseen=unseen)[panel.rows]
    return panel


def conform(columns: list[Hashable], named: bool, owner: str, X: Any) -> pd.DataFrame:
    """X as a frame with the labels seen in fit. Columns go by name if both have names, otherwise by position."""
    frame, has_names = as_frame(X)
    if has_names and named:
        return frame
    if frame.shape[1] != len(columns):
        raise ValueError(f"X has {frame.shape[1]} features, but {owner} is expecting {len(columns)} features as input.")
    if named and all(isinstance(label, str) for label in columns):
        warn(
            f"X does not have valid feature names, but {owner} was fitted with feature names. Its columns are taken "
            f"to be {listing(columns)}, in that order.",
            DataWarning,
        )
    frame = frame.copy(deep=False)
    frame.columns = columns
    return frame


def new_keys(schema: Schema, frame: pd.DataFrame, groups: Any, time: Any) -> tuple[pd.Series | None, pd.Series | None]:
    """The subject and time of new rows, from wherever fit had them."""
    id_column = key_column(frame, schema["subject"], groups, "groups")
    time_column = key_column(frame, schema["time"], time if schema["has_time"] else None, "time")
    for name, fitted, found in (
        ("groups", schema["has_subject"], id_column),
        ("time", schema["has_time"], time_column),
    ):
        if fitted and found is None:
            raise ValueError(
                f"{schema['owner']} was fitted with {name}=, and this prediction needs it too. Pass {name}= here, or "
                "put the keys in X and name them in subject= and time=, which also works inside scorers."
            )
    return id_column, time_column


def _subjects(id_column: pd.Series | None, n_rows: int) -> tuple[Array, Array]:
    return (np.arange(n_rows), np.arange(n_rows)) if id_column is None else read_ids(id_column)


def _training_waves(subject: Array, time_column: pd.Series | None) -> tuple[Grid, Array]:
    if time_column is None:
        return fit_grid(pd.Series(positions_within(subject), name="row order"))
    refuse_empty(time_column, "time")
    return fit_grid(time_column)


def _needed(used: dict[str, list[Hashable]], numbers: dict[str, Hashable], by_response: bool) -> list[Hashable]:
    labels = dict.fromkeys([*(label for labels in used.values() for label in labels), *numbers.values()])
    return [label for label in labels if not (by_response and label == RESPONSE)]


def _stacked(frame: pd.DataFrame, labels: list[Hashable], responses: list[str]) -> pd.DataFrame:
    """One copy of the rows per response, with the categorical `response`."""
    at = np.tile(np.arange(len(frame)), len(responses))
    data = {label: column(frame, label).array.take(at) for label in labels if label != RESPONSE}
    data[RESPONSE] = pd.Categorical.from_codes(np.repeat(np.arange(len(responses)), len(frame)), responses)
    return pd.DataFrame(data, index=frame.index.take(at))


def complete_rows(frame: pd.DataFrame, labels: list[Hashable], missing: str) -> Array:
    """Which rows have a value in every column of `labels`."""
    complete = np.ones(len(frame), dtype=bool)
    for label in labels:
        series, what = column(frame, label), f"Column {show(label)}"
        if values.is_numeric(series):
            numbers = values.numbers(series, what)
            if numbers.dtype.kind != "f" or np.isfinite(numbers).all():
                continue
            values.refuse_infinite(series, numbers, what)
            empty = np.isnan(numbers)
        else:
            empty = series.isna().to_numpy()
        if missing == "raise" and empty.any():
            raise ValueError(
                f"{what} is empty (NaN) in {count(int(empty.sum()), 'row')}, first at {first_row(series, empty)}. "
                'Impute it, or set missing="drop" to leave such rows out.'
            )
        complete &= ~empty
    return complete


def with_outcomes(outcomes: pd.DataFrame, complete: Array, missing: str) -> tuple[Array, int]:
    """Which complete rows have some outcome, and how many of their cells are empty."""
    empty = outcomes.isna().to_numpy()
    if missing == "raise" and empty.any():
        j = int(np.argmax(empty.any(axis=0)))
        raise ValueError(
            f"The response {outcomes.columns[j]!r} in y is empty (NaN) in {count(int(empty[:, j].sum()), 'row')}, "
            f'first at {first_row(outcomes, empty[:, j])}. Set missing="drop" to leave such cells out.'
        )
    return (complete & ~empty.all(axis=1), int(empty[complete].sum())) if empty.any() else (complete, 0)


def _assemble(
    schema: Schema,
    frame: pd.DataFrame,
    usable: Array,
    order: Array | None,
    columns: dict[str, Columns],
    number_labels: dict[str, Hashable],
    subject: Array,
    ids: Array,
    wave: Array,
) -> Panel:
    """Sort the usable rows. `order` sorts all rows, and is None if they are sorted."""
    rows = among = np.arange(len(frame)) if order is None else order
    if not usable.all():
        rows = rows[usable[rows]]
        among = (np.cumsum(usable) - 1)[rows]
    if order is not None or len(rows) < len(frame):
        subject, wave = subject[rows], wave[rows]
    if len(rows) < len(frame):
        starts = run_starts(subject)
        subject, ids = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), ids[subject[starts[:-1]]]
    numbers = {
        role: values.numbers(column(frame, label), f"The {role} column {show(label)}")[rows].astype(float)
        for role, label in number_labels.items()
    }
    return Panel(schema, frame.index, rows, among, columns, numbers, subject, ids, wave)
