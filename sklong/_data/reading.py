"""Building the panel to fit on."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._covariance.survey import Clusters, Replicates
from sklong._data import targets
from sklong._data.clusters import split_by_cluster
from sklong._data.coding import Coding, Columns, fit_coding
from sklong._data.design import design_columns, read_design
from sklong._data.dropout import read_attrition
from sklong._data.formulas import formula_columns
from sklong._data.frames import as_column, as_frame, column, locate
from sklong._data.households import Households
from sklong._data.ids import refuse_empty
from sklong._data.keys import key_column, positions_within, sort_order, warn_if_shuffled
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.repeats import count_repeats, report_repeats
from sklong._data.rows import (
    RESPONSE,
    assemble,
    code_subjects,
    complete_rows,
    needed_columns,
    stacked_by_response,
    with_outcomes,
)
from sklong._data.schedule import at_planned_times, codings_on_schedule, fit_waves, require_time
from sklong._data.waves import Grid, fit_grid, has_spacing
from sklong._data.weights import read_weights, require_subject_weights
from sklong._messages import count, listing, show
from sklong._notes import note, warn
from sklong.exceptions import DataWarning


@dataclass(frozen=True)
class Spec:
    """What an estimator asks of the data."""

    owner: str
    subject: Any
    time: Any
    formula: Any  # text or None, or if `per_response` perhaps a dict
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
    per_response: bool = False  # each response may have a formula of its own
    household: Any = None
    members: bool = False  # the dependence also ties the members of a household together
    cluster: Any = None
    across_subjects: bool = False  # the dependence also ties the subjects of a cluster together
    design: Any = None
    dropout: Any = None
    dependence: str | None = None  # what ties a subject's rows together, such as "corr='ar1'"; None if nothing does

    @property
    def timed(self) -> bool:
        """Whether dependence is a function of the time elapsed."""
        return self.dependence == "corr='markov'"


def read_training(spec: Spec, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, time: Any = None) -> Panel:
    """The panel to fit on, with the schema that it defines."""
    frame, named = as_frame(X)
    missing_y = spec.missing if spec.dropout is None else "drop"
    outcomes = targets.without_blanks(targets.as_outcomes(y, frame), missing_y, spec.categories)
    if not spec.several:
        targets.check_single(y, outcomes, spec.owner)
    spec, own_codings = split_formula(spec, list(outcomes.columns))
    means = own_codings or [MAIN]
    keys = {"subject": spec.subject, "time": spec.time, "household": spec.household, "cluster": spec.cluster}
    keys |= spec.numbers
    roles = {role: locate(frame, named, key, role) for role, key in keys.items() if key is not None}
    design = {} if spec.design is None else design_columns(spec.design, frame, named)
    number_labels = {role: roles[role] for role in spec.numbers if role in roles}
    used = coded_columns(spec, means, frame, {*roles.values(), *design.values()}, outcomes)

    id_column = key_column(frame, roles.get("subject"), groups, "groups")
    time_column = key_column(frame, roles.get("time"), time, "time")
    subject, ids = code_subjects(id_column, len(frame))

    cluster = None
    if "cluster" in roles:
        subject, ids, cluster = split_by_cluster(subject, ids, column(frame, roles["cluster"]))
    homes = Households.read(frame, roles, subject) if "household" in roles else None
    widest = subject, ids, "subject"
    if cluster is not None:
        widest = cluster.codes[subject], cluster.ids, "cluster"
    elif homes is not None and spec.design is not None:
        widest = homes.sampled(frame, design) or widest
    weight, survey = read_design(spec.design, design, frame, *widest) if spec.design else (None, None)
    given = None
    if sample_weight is not None:
        given = read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")
        weight = given if weight is None else weight * given
        if isinstance(survey, Replicates):
            survey = replace(survey, weights=survey.weights * given[:, None])
    grid, wave, times, order = _place_rows(spec, subject, id_column, time_column, weight)

    complete, usable = _usable_rows(spec, frame, outcomes, needed_columns(used, number_labels, spec.by_response))
    if weight is not None:
        if (zero := usable & (weight == 0)).any():
            note(f"Left out {count(int(zero.sum()), 'row')} with weight 0.")
            usable = usable & ~zero
        if (model := spec.dependence or (spec.dropout and "dropout=")) and usable.any():
            codes, unit_ids, unit = widest if spec.across_subjects else (subject, ids, "subject")
            if homes is not None and spec.members:
                rows = np.flatnonzero(usable) if order is None else order[usable[order]]
                codes, unit_ids, unit = homes.at_entry(rows), homes.ids, "household"
            every = (each[usable] for each in (weight, *(survey.weights.T if isinstance(survey, Replicates) else ())))
            require_subject_weights(every, codes[usable], unit_ids, unit, model)
    if not usable.any():
        raise ValueError("No row is left once those with an empty value or weight 0 are left out. Check X and y.")

    kept_frame, outcomes = (frame, outcomes) if usable.all() else (frame[usable], outcomes[usable])
    target = targets.fit_target(outcomes, spec.target, spec.categories)
    codings: dict[str, Coding] = {}
    columns: dict[str, Columns] = {}
    formulas = {**spec.formulas, MAIN: spec.formula}
    on_schedule = [] if spec.schedule is None else codings_on_schedule(kept_frame, roles.get("time"), used, formulas)
    for name, labels in used.items():
        source = at_planned_times(kept_frame, roles["time"], grid) if name in on_schedule else kept_frame
        if spec.by_response:
            source = stacked_by_response(source, labels, target["names"])
        codings[name], columns[name] = fit_coding(
            source, labels, formulas[name], name not in means or bool(spec.fit_intercept)
        )
    if not all(codings[name]["terms"] for name in means):
        raise ValueError(
            "The model has no term: X has no covariate, and there is no intercept. Set fit_intercept=True."
        )

    missing, needed = spec.missing, needed_columns(used, number_labels, spec.by_response)
    if spec.dropout is not None and not complete_rows(frame, needed, "drop", codings.values()).all():
        missing = "drop"  # so that the rows which fit accepted can be scored and averaged over
        note("Some rows have an empty covariate. Predictions for such rows are NaN, and averages leave them out.")

    schema = Schema(
        owner=spec.owner,
        columns=list(frame.columns),
        named=named,
        subject=roles.get("subject"),
        time=roles.get("time"),
        has_subject=id_column is not None,
        has_time=time_column is not None,
        numbers=number_labels,
        missing=missing,
        codings=codings,
        by_response=spec.by_response,
        grid=grid,
        target=target,
        cluster=roles.get("cluster"),
        repeats=spec.repeats,
        lagged=spec.lagged,
        by_time=spec.timed and spec.schedule is not None,
        on_schedule=on_schedule,
        weighted=given is not None and bool(np.ptp(given[complete]) > 0),
    )
    if own_codings:
        schema["own_codings"] = own_codings
    panel = assemble(schema, frame, usable, order, columns, number_labels, subject, ids, wave)
    panel.y = targets.encode(target, outcomes)
    if order is not None:
        panel.y = panel.y[panel.order]
    if times is not None:
        panel.new_times = times[panel.rows]
    if spec.repeats and id_column is not None and time_column is not None:
        report_repeats(
            count_repeats(panel.subject, panel.wave, panel.order, [kept_frame, outcomes]),
            id_column.name,
            time_column.name,
        )
    if weight is not None:
        panel.weight = weight[panel.rows] / weight[panel.rows].mean()
    first = panel.rows[panel.starts[:-1]]
    if isinstance(survey, Clusters):
        panel.survey = replace(survey, psu=survey.psu[first])
    elif survey is not None:
        panel.survey = replace(survey, weights=survey.weights[panel.rows])
    if cluster is not None:
        panel.cluster = cluster.of(subject[first])
    if homes is not None:
        homes.assign(panel, spec.members)
    if len(panel) == panel.n_subjects and not spec.members and not spec.across_subjects:
        warn_no_dependence(spec, id_column is not None)
    if spec.dropout is not None:
        listed = np.ones(len(frame), dtype=bool) if weight is None else weight > 0
        ties = spec.dependence is not None, spec.across_subjects
        panel.attrition = read_attrition(spec.dropout, frame, panel, subject, wave, listed, *ties)
    return panel


def split_formula(spec: Spec, responses: list[str]) -> tuple[Spec, list[str]]:
    """Turn a formula per response into codings, and name each one's. Responses with the same formula share one."""
    if not isinstance(spec.formula, Mapping):
        return spec, []
    if not spec.per_response:
        raise ValueError(
            f"{spec.owner} takes one formula, as text such as 'age * smoke'. A dict with a formula per response is for "
            "TransitionClassifier and OrdinalGEEClassifier."
        )
    positions = {at: name for at, name in enumerate(responses) if str(at) not in responses}
    given = {positions.get(key, str(key)): formula for key, formula in spec.formula.items()}
    if unknown := [name for name in given if name not in responses]:
        raise ValueError(
            f"formula names {listing(unknown)}, but the columns of y are {listing(responses)}. Give one formula under "
            "the name or the position of each."
        )
    if absent := [name for name in responses if name not in given]:
        raise ValueError(f'formula has no entry for the response {listing(absent)}. Add one; "1" means no covariates.')
    if len(given) < len(spec.formula):
        raise ValueError("formula has two entries for one response, by name and by position. Leave one out.")
    names: dict[str | None, str] = {}
    for response in responses:
        if not isinstance(formula := given[response], str | None):
            raise ValueError(f"formula[{response!r}] must be text, such as 'age * smoke'; got {show(formula)}.")
        names.setdefault(formula, f"formula[{response!r}]" if names else MAIN)
    others = {name: formula for formula, name in names.items() if name != MAIN}
    split = replace(spec, formula=given[responses[0]], formulas=others | spec.formulas)
    return split, [names[given[response]] for response in responses]


def _usable_rows(
    spec: Spec, frame: pd.DataFrame, outcomes: pd.DataFrame, needed: list[Hashable]
) -> tuple[Array, Array]:
    """The rows with every covariate, and those of them with an outcome. Under dropout the others are missed visits."""
    if spec.dropout is None:
        complete = complete_rows(frame, needed, spec.missing)
        usable, empty_cells = with_outcomes(outcomes, complete, spec.missing)
        n_incomplete = int((~complete).sum())
    else:
        attended = outcomes.notna().any(axis=1).to_numpy()
        complete = usable = attended.copy()
        complete[attended] = complete_rows(frame[attended], needed, spec.missing)
        empty_cells = with_outcomes(outcomes[attended], complete[attended], spec.missing)[1]
        n_incomplete = int((attended & ~complete).sum())
    if n_incomplete:
        note(f"Dropped {count(n_incomplete, 'row')} with a missing covariate.")
    if empty_cells:
        note(f"Dropped {count(empty_cells, 'missing cell')} of y.")
    return complete, usable


def warn_no_dependence(spec: Spec, has_subject: bool) -> None:
    """For data with one row per subject."""
    if spec.dependence is not None:
        cause = "No subject has more than one row" if has_subject else "Without subject=, each row is its own subject"
        across = ' To correlate the rows of a cluster, use GEE with corr="nested".' * (spec.cluster is not None)
        warn(
            f"{cause}, so {spec.dependence} has no dependence over time to estimate. Name the id column in subject=."
            + across,
            DataWarning,
        )


def coded_columns(
    spec: Spec, means: list[str], frame: pd.DataFrame, taken: set[Hashable], outcomes: pd.DataFrame
) -> dict[str, list[Hashable]]:
    """`covariate_labels` for all codings, those of the `means` whose formula is None included."""
    used = covariate_labels(spec, frame, taken, outcomes)
    for name in set(means) - set(used):
        used[name] = covariate_labels(replace(spec, formula=None), frame, taken, outcomes)[MAIN]
    return used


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


def _place_rows(
    spec: Spec, subject: Array, ids: pd.Series | None, time: pd.Series | None, weight: Array | None
) -> tuple[Grid, Array, Array | None, Array | None]:
    """The grid, each row's wave and any actual time, and the order of the rows. Those with weight 0 have no say."""
    require_time(spec.schedule, time is not None)
    if time is not None:
        refuse_empty(time, "time")
    if weight is not None and weight.any() and not weight.all():
        rows = np.flatnonzero(weight)
        ids, time = (None if key is None else key.iloc[rows] for key in (ids, time))
        grid, wave, times, order = _place_rows(spec, subject[rows], ids, time, None)
        source = np.maximum(np.cumsum(weight > 0) - 1, 0)
        return grid, wave[source], None if times is None else times[source], None if order is None else rows[order]
    if time is None:
        if ids is not None and spec.dependence is not None and not spec.repeats:
            warn_if_shuffled(subject, ids.name, spec.dependence)
        grid, wave, times = *fit_grid(pd.Series(positions_within(subject), name="row order")), None
    else:
        grid, wave, times = fit_waves(time, spec.schedule)
        warn_no_spacing(spec, grid)
    rank = pd.factorize(times, sort=True)[0] if spec.timed and times is not None else wave
    return grid, wave, times, sort_order(subject, rank, ids, time, spec.repeats)


def warn_no_spacing(spec: Spec, grid: Grid) -> None:
    """For a model of elapsed time on labels that have only an order."""
    if spec.timed and not has_spacing(grid) and len(grid["times"]) > 2:
        warn(
            f"Time {grid['name']!r} holds labels ({listing(grid['labels'])}) that do not say how far apart the visits "
            f"are, so {spec.dependence} takes them as equally spaced. Give the times as numbers or dates, or use "
            'corr="ar1", which counts waves.',
            DataWarning,
        )
