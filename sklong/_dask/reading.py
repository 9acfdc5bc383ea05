"""One schema for all partitions, learned from a few rows of each that show every category and class."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from sklong._arrays import Array
from sklong._dask.blocks import DaskBlocks
from sklong._dask.partitions import KEY, WEIGHT, Y, by_subject, joined
from sklong._dask.parts import Parts
from sklong._data import values
from sklong._data.attendance import Attendance, attendance, combined
from sklong._data.coding import MAX_TERMS
from sklong._data.formulas import wrapped_in_c
from sklong._data.frames import column, locate
from sklong._data.ids import refuse_empty
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec, covariate_labels, read_training, warn_no_spacing
from sklong._data.repeats import count_repeats, report_repeats
from sklong._data.rows import complete_rows, with_outcomes
from sklong._data.schedule import at_planned_times, codings_on_schedule, fit_waves, require_time
from sklong._data.targets import without_blanks
from sklong._data.waves import Grid, place, read_times
from sklong._data.weights import read_weights, require_subject_weights
from sklong._messages import count, listing
from sklong._notes import note

MAX_TIMES = 1_000_000


@dataclass(frozen=True)
class Plan:
    """What a worker needs to read a partition."""

    spec: Spec
    response: str
    roles: dict[str, Hashable]
    covariates: list[Hashable]

    def usable(self, frame: pd.DataFrame) -> tuple[Array, Array | None, Array]:
        """Which rows enter the fit, all rows' weights, and counts of rows left out for a covariate, y, or weight."""
        numbers = [self.roles[role] for role in self.spec.numbers if role in self.roles]
        complete = complete_rows(frame, [*self.covariates, *numbers], self.spec.missing)
        outcomes = without_blanks(frame[Y].to_frame(self.response), self.spec.missing, {self.response: []})
        known = with_outcomes(outcomes, complete, self.spec.missing)[0]
        weight = read_weights(frame[WEIGHT], "sample_weight", some=False) if WEIGHT in frame else None
        usable = known if weight is None else known & (weight > 0)
        return usable, weight, -np.diff([len(frame), complete.sum(), known.sum(), usable.sum()])


@dataclass(frozen=True)
class _Scan:
    examples: pd.DataFrame
    times: pd.Series | None
    ids: tuple[Any, Any] | None  # the least and the greatest
    left_out: Array
    n_rows: int
    weight: float
    extremes: list[float]  # of the weights
    repeats: Array  # if the partition holds whole subjects, and there is no schedule


def _scan(frame: pd.DataFrame, plan: Plan) -> _Scan | None:
    if not len(frame):
        return None
    times = ids = None
    usable, weight, left_out = plan.usable(frame)
    if "time" in plan.roles:
        refuse_empty(series := column(frame, plan.roles["time"]), "time")
        series = series if weight is None else series[weight > 0]
        times = series.drop_duplicates().reset_index(drop=True).iloc[: MAX_TIMES + 1]
    if KEY in frame:
        refuse_empty(frame[KEY].rename(plan.roles["subject"]), "subject")
        distinct = np.asarray(frame[KEY].unique())
        ids = distinct.min(), distinct.max()
    rows = frame[usable]
    total = len(rows) if weight is None else weight[usable].sum()
    extremes = [] if weight is None else [weight.min(), weight.max()]
    repeats = _count_repeats(rows, plan, None)
    return _Scan(rows.iloc[_examples(rows, plan)], times, ids, left_out, len(rows), total, extremes, repeats)


def _count_repeats(rows: pd.DataFrame, plan: Plan, grid: Grid | None) -> Array:
    if not (plan.spec.repeats and len(rows) and KEY in rows and "time" in plan.roles):
        return np.zeros(4, dtype=int)
    subject, series = pd.factorize(rows[KEY])[0], column(rows, plan.roles["time"])
    wave = pd.factorize(series if grid is None else place(grid, read_times(grid, series)))[0]
    order = np.argsort(subject * (wave.max() + 1) + wave, kind="stable")
    read = [label for label in dict.fromkeys([*plan.covariates, *plan.roles.values(), Y]) if label in rows]
    return count_repeats(subject[order], wave[order], order, [rows[read]])


def _recount_repeats(frame: pd.DataFrame, plan: Plan, grid: Grid) -> Array:
    return _count_repeats(frame[plan.usable(frame)[0]] if len(frame) else frame, plan, grid)


def _examples(rows: pd.DataFrame, plan: Plan) -> list[int]:
    """Rows that show each category, and the extremes of each number."""
    found: set[int] = set()
    for label in [*plan.covariates, Y] if len(rows) else []:
        series = column(rows, label)
        factor = plan.spec.formula is not None and wrapped_in_c(plan.spec.formula, str(label))
        if factor or not values.is_numeric(series) or (label == Y and plan.spec.target != "numbers"):
            scheduled = plan.spec.schedule is not None and label == plan.roles.get("time")  # many times, few levels
            found.update(np.flatnonzero(~series.duplicated())[: MAX_TIMES if scheduled else MAX_TERMS + 1])
        else:
            numbers = values.numbers(series, "")
            found.update(int(np.argmax(extreme)) for extreme in (numbers, -1.0 * numbers, numbers % 1 > 0))
    return sorted(found)


def _stack(parts: list[pd.Series]) -> Any:
    if all(map(values.is_categorical, parts)) and any(part.dtype != parts[0].dtype for part in parts):
        return union_categoricals(parts)
    return pd.concat(parts).array


def survey(spec: Spec, X: Any, y: Any, sample_weight: Any) -> tuple[Plan, Panel, Parts, float]:
    """The plan, a panel of examples with the schema, partitions that hold whole subjects, and the mean weight."""
    keys = {"subject": spec.subject, "time": spec.time} | spec.numbers
    roles = {role: locate(X._meta, True, key, role) for role, key in keys.items() if key is not None}
    require_time(spec.schedule, "time" in roles)
    covariates = covariate_labels(spec, X._meta, set(roles.values()), pd.DataFrame())[MAIN]
    needed = list(dict.fromkeys([*covariates, *roles.values()]))
    columns = [label for label in X.columns if label in needed]
    frame = joined(X[columns], roles.get("subject"), y=(Y, y), sample_weight=(WEIGHT, sample_weight))
    name = y.name if y.ndim == 1 else y.columns[0]
    plan = Plan(spec, "y" if name is None else str(name), roles, covariates)

    scans = [scan for scan in Parts.of(frame).map(_scan, plan).compute() if scan is not None]
    if not (n_rows := sum(scan.n_rows for scan in scans)):
        raise ValueError("No row is left once those with an empty value or weight 0 are left out. Check X and y.")
    causes = ("a missing covariate", "a missing y", "weight 0")
    for n, cause in zip(np.sum([scan.left_out for scan in scans], axis=0), causes, strict=True):
        if n:
            note(f"Dropped {count(int(n), 'row')} with {cause}.")
    stacked = {label: _stack([column(scan.examples, label) for scan in scans]) for label in [*needed, Y]}
    examples, grid, on_schedule = pd.DataFrame(stacked), None, []
    if "time" in roles:
        times = pd.Series(_stack([scan.times for scan in scans]), name=roles["time"]).drop_duplicates()
        if len(times) > MAX_TIMES:
            raise ValueError(f"On Dask, time {roles['time']!r} may have at most {MAX_TIMES:,} values. Round the times.")
        grid = fit_waves(times, spec.schedule)[0]
        warn_no_spacing(spec, grid)
        if spec.schedule is not None:
            on_schedule = codings_on_schedule(examples, roles["time"], {MAIN: covariates}, {MAIN: spec.formula})
            examples = at_planned_times(examples, roles["time"], grid) if on_schedule else examples
    panel = _example_panel(plan, examples, n_rows)
    schema = panel.schema
    schema["columns"], schema["on_schedule"] = list(X.columns), on_schedule
    schema["by_time"] = spec.timed and spec.schedule is not None
    schema["weighted"] = len({weight for scan in scans for weight in scan.extremes}) > 1
    spans = "subject" in roles and _may_span([scan.ids for scan in scans if scan.ids], roles["subject"])
    if spans:
        frame = by_subject(frame)
    if grid is not None:
        schema["grid"] = grid
        if spec.repeats and "subject" in roles:
            repeats = [scan.repeats for scan in scans]
            if spans or spec.schedule is not None:
                repeats = Parts.of(frame).map(_recount_repeats, plan, grid).compute()
            report_repeats(np.sum(repeats, axis=0), roles["subject"], roles["time"])
    return plan, panel, Parts.of(frame), sum(scan.weight for scan in scans) / n_rows


def _may_span(ranges: list[tuple[Any, Any]], label: Hashable) -> bool:
    if len({isinstance(low, str) for low, _ in ranges}) > 1:
        raise ValueError(
            f"The subject column {label!r} is text in some partitions and numbers in others "
            f"({listing(low for low, _ in ranges)}). Convert it with .astype(str)."
        )
    return any(earlier[1] >= later[0] for earlier, later in pairwise(sorted(ranges)))


def _example_panel(plan: Plan, examples: pd.DataFrame, n_rows: int) -> Panel:
    # Warnings about a column with many levels judge by the number of rows, up to a thousand.
    examples = examples.iloc[np.arange(max(len(examples), min(n_rows, 1000))) % len(examples)].reset_index(drop=True)
    y = examples.pop(Y).rename(plan.response)
    keys = {role: plan.roles.get(role) for role in ("subject", "time")}
    examples = examples.drop(columns=[k for k in keys.values() if k is not None and k not in plan.covariates])
    numbers = {role: plan.roles.get(role) for role in plan.spec.numbers}
    spec = replace(plan.spec, subject=None, time=None, schedule=None, numbers=numbers, dependence=None)
    panel = read_training(spec, examples, y)
    schema, coding = panel.schema, panel.schema["codings"][MAIN]
    schema["subject"], schema["has_subject"] = keys["subject"], keys["subject"] is not None
    schema["time"], schema["has_time"] = keys["time"], keys["time"] is not None
    if any(coding["transforms"].values()):
        raise ValueError(
            f"The formula {coding['formula']!r} learns from all the rows, as center, scale, poly and splines do, which "
            "cannot be done partition by partition. Compute such columns with Dask first."
        )
    return panel


def read_partition(frame: pd.DataFrame, plan: Plan, schema: Schema, mean_weight: float) -> Panel:
    """The usable rows of a partition that holds whole subjects."""
    usable, weight, _ = plan.usable(frame)
    if weight is not None and weight.any() and not weight.all():
        frame, usable, weight = frame[weight > 0], usable[weight > 0], weight[weight > 0]
    panel = read_new(schema, frame, keyed=True, observed=frame[Y], only=usable)
    if weight is not None:
        panel.weight = weight[panel.rows] / mean_weight
        if plan.spec.dependence is not None:
            require_subject_weights([weight[panel.rows]], panel.subject, panel.ids, "subject", plan.spec.dependence)
    return panel


def count_attendance(blocks: DaskBlocks) -> Attendance:
    """Who attends which waves, over all partitions."""
    return combined(blocks.collect(_attendance))


def _attendance(block: Any) -> Attendance:
    n_rows, n_subjects = block.y.shape
    return attendance(np.repeat(np.arange(n_subjects), n_rows), np.broadcast_to(block.wave, block.y.shape).T.ravel())
