"""Building the panel to fit on."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from sklong._arrays import Array
from sklong._covariance.survey import Clusters, Replicates
from sklong._data import targets
from sklong._data.coding import Coding, Columns, fit_coding
from sklong._data.design import design_columns, read_design
from sklong._data.formulas import formula_columns
from sklong._data.frames import as_column, as_frame, column, locate
from sklong._data.ids import read_ids, refuse_empty
from sklong._data.keys import key_column, positions_within, sort_order
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.rows import (
    RESPONSE,
    assemble,
    code_subjects,
    complete_rows,
    needed_columns,
    stacked_by_response,
    with_outcomes,
)
from sklong._data.waves import Grid, fit_grid
from sklong._data.weights import per_group, read_weights, require_subject_weights
from sklong._messages import count, show
from sklong._notes import note, warn
from sklong.exceptions import DataWarning


@dataclass(frozen=True)
class Spec:
    """What an estimator asks of the data."""

    owner: str
    subject: Any
    time: Any
    formula: str | None
    fit_intercept: bool
    missing: str
    schedule: Any = None
    repeats: bool = False  # a subject may have several rows at one wave, as the model needs no order
    lagged: bool = False  # dependence is a function of the number of waves between two rows, so their spacing matters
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
    outcomes = targets.without_blanks(targets.as_outcomes(y, frame), spec.missing, spec.categories)
    if not spec.several:
        targets.check_single(y, outcomes, spec.owner)
    keys = {"subject": spec.subject, "time": spec.time, "household": spec.household} | spec.numbers
    roles = {role: locate(frame, named, key, role) for role, key in keys.items() if key is not None}
    design = {} if spec.design is None else design_columns(spec.design, frame, named)
    number_labels = {role: roles[role] for role in spec.numbers if role in roles}
    used = covariate_labels(spec, frame, {*roles.values(), *design.values()}, outcomes)

    id_column = key_column(frame, roles.get("subject"), groups, "groups")
    time_column = key_column(frame, roles.get("time"), time, "time")
    subject, ids = code_subjects(id_column, len(frame))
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

    complete = complete_rows(frame, needed_columns(used, number_labels, spec.by_response), spec.missing)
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
        source = stacked_by_response(kept_frame, labels, target["names"]) if spec.by_response else kept_frame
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
    panel = assemble(schema, frame, usable, order, columns, number_labels, subject, ids, wave)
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


def _training_waves(subject: Array, time_column: pd.Series | None) -> tuple[Grid, Array]:
    if time_column is None:
        return fit_grid(pd.Series(positions_within(subject), name="row order"))
    refuse_empty(time_column, "time")
    return fit_grid(time_column)
