"""One schema for all partitions, learned from a few rows of each that show every category and class."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from sklong._arrays import Array
from sklong._dask.partitions import PREFIX, WEIGHT, labels_of, outcomes_of
from sklong._data import values
from sklong._data.coding import MAX_TERMS
from sklong._data.design import design_columns
from sklong._data.formulas import wrapped_in_c
from sklong._data.frames import column, locate
from sklong._data.ids import refuse_empty
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec, coded_columns, read_training, split_formula, warn_no_spacing
from sklong._data.rows import complete_rows, needed_columns, with_outcomes
from sklong._data.schedule import at_planned_times, codings_on_schedule, fit_waves, require_time
from sklong._data.targets import without_blanks
from sklong._data.weights import read_weights
from sklong._messages import count, listing, show
from sklong._notes import note

MAX_TIMES = 1_000_000
GROUPS = ("cluster", "household", "subject")  # from the widest


@dataclass(frozen=True)
class Plan:
    """What a worker needs to read a partition."""

    spec: Spec
    responses: list[str]
    roles: dict[str, Hashable]
    design: dict[str, Hashable]
    formulas: dict[str, str | None]  # by coding
    used: dict[str, list[Hashable]]  # the columns that each coding reads

    @classmethod
    def of(cls, spec: Spec, columns: pd.DataFrame, responses: list[str]) -> "Plan":
        """`columns` is X with no rows."""
        keys = {role: getattr(spec, role) for role in (*GROUPS, "time")} | spec.numbers
        roles = {role: locate(columns, True, key, role) for role, key in keys.items() if key is not None}
        require_time(spec.schedule, "time" in roles)
        design = {} if spec.design is None else design_columns(spec.design, columns, True)
        split, means = split_formula(spec, responses)
        used = coded_columns(split, means, columns, {*roles.values(), *design.values()}, pd.DataFrame())
        formulas = {**split.formulas, MAIN: split.formula}
        return cls(spec, responses, roles, design, {name: formulas[name] for name in used}, used)

    @property
    def covariates(self) -> list[Hashable]:
        """With the columns of offsets, exposures and trials."""
        numbers = {role: self.roles[role] for role in self.spec.numbers if role in self.roles}
        return needed_columns(self.used, numbers, self.spec.by_response)

    @property
    def needed(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.covariates, *self.roles.values(), *self.design.values()]))

    def keys(self, role: str) -> list[Hashable]:
        """The columns that tell subjects or households apart."""
        return list(dict.fromkeys(self.roles[each] for each in ("cluster", role) if each in self.roles))

    def outcomes(self, frame: pd.DataFrame) -> pd.DataFrame:
        return without_blanks(outcomes_of(frame, "y", self.responses), self.spec.missing, self.spec.categories)

    def weights(self, frame: pd.DataFrame) -> Array | None:
        """The product of ``sample_weight`` and the design's weights."""
        weight = read_weights(frame[WEIGHT], "sample_weight", some=False) if WEIGHT in frame else None
        if (label := self.design.get("weights")) is None:
            return weight
        sampling = read_weights(column(frame, label), f"The weights column {show(label)}", some=False)
        return sampling if weight is None else weight * sampling


@dataclass(frozen=True)
class Scan:
    """What the client learns of a partition as it is stored."""

    examples: pd.DataFrame
    times: pd.Series | None
    ranges: dict[str, tuple[Any, Any]]  # the least and the greatest id of each of the GROUPS
    left_out: Array  # incomplete rows, empty cells of y, and rows with weight 0
    n_rows: int
    extremes: list[float]  # of sample_weight


def usable_rows(frame: pd.DataFrame, plan: Plan, weight: Array | None) -> tuple[Array, Array, Array]:
    """The complete rows, those that enter the fit, and the counts of what is left out."""
    complete = complete_rows(frame, plan.covariates, plan.spec.missing)
    known, empty_cells = with_outcomes(plan.outcomes(frame), complete, plan.spec.missing)
    usable = known if weight is None else known & (weight > 0)
    return complete, usable, np.array([len(frame) - complete.sum(), empty_cells, known.sum() - usable.sum()])


def scan(frame: pd.DataFrame, plan: Plan) -> Scan | None:
    if not len(frame):
        return None
    times, ranges, weight = None, {}, plan.weights(frame)
    complete, usable, left_out = usable_rows(frame, plan, weight)
    if "time" in plan.roles:
        refuse_empty(series := column(frame, plan.roles["time"]), "time")
        series = series if weight is None else series[weight > 0]
        times = pd.Series(series.unique()[: MAX_TIMES + 1], dtype=series.dtype, name=series.name)
    for role in (role for role in GROUPS if role in plan.roles):
        refuse_empty(series := column(frame, plan.roles[role]), role)
        ids = series.to_numpy() if values.is_numeric(series) else np.asarray(series.unique())
        ranges[role] = ids.min(), ids.max()
    rows = frame if usable.all() else frame[usable]
    given: Any = frame[WEIGHT][complete] if WEIGHT in frame else []
    extremes = [given.min(), given.max()] if len(given) else []
    return Scan(rows.iloc[_examples(rows, plan)], times, ranges, left_out, len(rows), extremes)


def _examples(rows: pd.DataFrame, plan: Plan) -> list[int]:
    """Rows that show each category, and the extremes of each number."""
    found: set[int] = set()
    outcomes = labels_of("y", len(plan.responses))
    for label in [*plan.covariates, *outcomes] if len(rows) else []:
        series = column(rows, label)
        factor = any(formula and wrapped_in_c(formula, str(label)) for formula in plan.formulas.values())
        if factor or not values.is_numeric(series) or (label in outcomes and plan.spec.target != "numbers"):
            scheduled = plan.spec.schedule is not None and label == plan.roles.get("time")  # many times, few levels
            found.update(np.flatnonzero(~series.duplicated())[: MAX_TIMES if scheduled else MAX_TERMS + 1])
        else:
            numbers = values.numbers(series, "")
            found.update([int(numbers.argmin()), int(numbers.argmax())])
            if numbers.dtype.kind == "f":
                found.add(int(np.argmax(numbers != np.floor(numbers))))
    return sorted(found)


def stacked(parts: Iterable[pd.Series]) -> Any:
    """The values of a column's pieces, each of which may have categories of its own."""
    parts = list(parts)
    if all(map(values.is_categorical, parts)) and any(part.dtype != parts[0].dtype for part in parts):
        if any(part.cat.ordered for part in parts):
            other = next(part for part in parts if part.dtype != parts[0].dtype)
            name = "y" if str(other.name).startswith(PREFIX) else f"the column {show(other.name)}"
            raise ValueError(
                f"The partitions of {name} have different ordered categories ({listing(parts[0].cat.categories)} in "
                f"one, {listing(other.cat.categories)} in another). State them all, with "
                ".astype(pd.CategoricalDtype([...], ordered=True))."
            )
        return union_categoricals(parts)
    return pd.concat(parts).array


def may_span(scans: list[Scan], plan: Plan, role: str) -> bool:
    """Whether the partitions' ranges of some ids overlap."""
    ranges = [each.ranges[role] for each in scans]
    if len({isinstance(low, str) for low, _ in ranges}) > 1:
        raise ValueError(
            f"The {role} column {plan.roles[role]!r} is text in some partitions and numbers in others "
            f"({listing(low for low, _ in ranges)}). Convert it with .astype(str)."
        )
    return any(earlier[1] >= later[0] for earlier, later in pairwise(sorted(ranges)))


def learn_schema(scans: list[Scan], plan: Plan, amend: Callable[[Panel], None]) -> Schema:
    """The schema but for the columns of X and, without times, the grid. `amend` may change it."""
    spec, roles = plan.spec, plan.roles
    if not (n_rows := sum(each.n_rows for each in scans)):
        raise ValueError("No row is left once those with an empty value or weight 0 are left out. Check X and y.")
    incomplete, cells, zero = np.sum([each.left_out for each in scans], axis=0).tolist()
    for n, remark in (
        (incomplete, f"Dropped {count(incomplete, 'row')} with a missing covariate."),
        (cells, f"Dropped {count(cells, 'missing cell')} of y."),
        (zero, f"Left out {count(zero, 'row')} with weight 0."),
    ):
        if n:
            note(remark)
    labels = [*plan.covariates, *labels_of("y", len(plan.responses))]
    examples = pd.DataFrame({label: stacked(column(each.examples, label) for each in scans) for label in labels})
    grid, on_schedule = None, []
    if "time" in roles:
        times = pd.Series(stacked(s.times for s in scans if s.times is not None), name=roles["time"]).drop_duplicates()
        if len(times) > MAX_TIMES:
            raise ValueError(f"On Dask, time {roles['time']!r} may have at most {MAX_TIMES:,} values. Round the times.")
        grid = fit_waves(times, spec.schedule)[0]
        warn_no_spacing(spec, grid)
        if spec.schedule is not None:
            on_schedule = codings_on_schedule(examples, roles["time"], plan.used, plan.formulas)
            examples = at_planned_times(examples, roles["time"], grid) if on_schedule else examples
    amend(panel := _example_panel(plan, examples, n_rows))
    schema = panel.schema
    schema["subject"], schema["has_subject"] = roles.get("subject"), "subject" in roles
    schema["time"], schema["has_time"] = roles.get("time"), "time" in roles
    schema["cluster"], schema["on_schedule"] = roles.get("cluster"), on_schedule
    schema["grid"] = grid or schema["grid"]
    schema["by_time"] = spec.timed and spec.schedule is not None
    schema["weighted"] = len({weight for each in scans for weight in each.extremes}) > 1
    for coding in schema["codings"].values():
        if any(coding["transforms"].values()):
            raise ValueError(
                f"The formula {coding['formula']!r} learns from all the rows, as center, scale, poly and splines do, "
                "which cannot be done partition by partition. Compute such columns with Dask first."
            )
    return schema


def _example_panel(plan: Plan, examples: pd.DataFrame, n_rows: int) -> Panel:
    """The examples, each read as a subject of its own."""
    # Warnings about a column with many levels judge by the number of rows, up to a thousand.
    examples = examples.iloc[np.arange(max(len(examples), min(n_rows, 1000))) % len(examples)].reset_index(drop=True)
    numbers = {role: plan.roles.get(role) for role in plan.spec.numbers}
    X = examples[plan.covariates]
    if free := [name for name, formula in plan.formulas.items() if formula is None]:  # they would take every column
        keys = [label for label in X.columns if label not in (*plan.used[free[0]], *numbers.values())]
        X = X.set_index(keys, append=True) if keys else X
    alone: dict[str, Any] = dict.fromkeys([*GROUPS, "time", "schedule", "design", "dependence"])
    y = pd.DataFrame({name: _filled(series) for name, series in plan.outcomes(examples).items()}).set_axis(X.index)
    return read_training(replace(plan.spec, **alone, numbers=numbers), X, y)


def _filled(series: pd.Series) -> Any:
    """The values, with the first one in each empty cell, as those have been counted already."""
    seen = series.notna().to_numpy()
    return series.array.take(np.where(seen, np.arange(len(seen)), seen.argmax()))
