"""The planned times of a study: reading them, and putting each row on the nearest."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.dates import as_dates
from sklong._data.formulas import wrapped_in_c
from sklong._data.frames import column
from sklong._data.times import distinct_times, is_dates, is_text, plain, try_reading
from sklong._data.waves import Grid, fit_grid, is_scheduled, place, planned_waves, read_times
from sklong._messages import listing, show
from sklong._notes import note, warn
from sklong.exceptions import DataWarning


def fit_waves(series: pd.Series, schedule: Any = None) -> tuple[Grid, Array, Array | None]:
    """The grid of a time column with no empty value, each row's wave and, under a schedule, its actual time."""
    if schedule is None:
        return *fit_grid(series), None
    grid = _planned_grid(series, _read_schedule(schedule))
    grid["planned_times"], grid["planned_labels"] = grid["times"], grid["labels"]
    times = read_times(grid, series)
    wave = place(grid, times).astype(np.int32)
    warn_outside(grid, series, times)
    # Waves that nobody has reached yet have no estimate; models extend to them as to any later wave.
    grid["times"], grid["labels"] = grid["times"][: wave.max() + 1], grid["labels"][: wave.max() + 1]
    return grid, wave, times


def require_time(schedule: Any, has_time: bool) -> None:
    if schedule is not None and not has_time:
        raise ValueError("schedule lists planned times, but the rows have no time. Name the time column in time=.")


def _read_schedule(schedule: Any) -> pd.Index:
    listed = np.iterable(schedule) and not isinstance(schedule, str | bytes | Mapping | set | frozenset)
    if not listed or not hasattr(schedule, "__len__") or len(schedule) < 2 or any(np.ndim(t) for t in schedule):
        raise ValueError(
            f"schedule must list two or more planned times in order, such as [0, 3, 6, 12]; got {show(schedule)}."
        )
    plan = plain(pd.Index(list(schedule)))
    if plan.hasnans or (plan.dtype.kind == "f" and np.isinf(plan).any()):
        raise ValueError(f"schedule holds an empty or infinite time ({listing(plan, 12)}). Leave it out.")
    if plan.has_duplicates:
        raise ValueError(f"schedule lists {show(plan[plan.duplicated()][0])} twice. Give each planned time once.")
    return plan


def _planned_grid(series: pd.Series, plan: pd.Index) -> Grid:
    name, labels = str(series.name), distinct_times(series)[1]
    ordered = values.is_categorical(series) and series.cat.ordered
    plan = _in_type_of(labels, plan)
    if is_text(labels) and is_text(plan) and (both := try_reading(plan.append(labels), name)) is not None:
        found, planned = both, both._replace(values=both.values[: len(plan)])  # each may settle the other's format
    else:
        seen, given = try_reading(labels, name), try_reading(plan, name)
        if seen is None or given is None:
            return _labelled_grid(series, labels, plan)
        if seen.kind != given.kind and not (seen.kind.startswith("text") and given.kind == "numbers"):
            raise ValueError(
                f"schedule holds {given.kind}, such as {show(plan[0])}, but time {name!r} holds {seen.kind}, such as "
                f"{show(labels[0])}. Give the planned times in the units of that column."
            )
        found, planned = seen, given
    if (early := np.diff(planned.values) <= 0).any():
        if ordered and is_text(plan):
            return _labelled_grid(series, labels, plan)
        raise _out_of_order(plan, early)
    grid = Grid(name=name, kind=found.kind, times=planned.values, labels=plan, categories=[])
    if found.formats:
        grid["formats"] = found.formats
    return grid


def _in_type_of(labels: pd.Index, plan: pd.Index) -> pd.Index:
    """Planned times written as text, or without a time zone, in the type of the column."""
    try:
        if is_text(plan) and isinstance(labels, pd.TimedeltaIndex):
            return pd.to_timedelta(plan)
        if (is_text(plan) or is_dates(plan)) and isinstance(labels, pd.PeriodIndex):
            return pd.PeriodIndex(plan, freq=labels.freq)
    except ValueError:
        return plan
    if not is_dates(labels):
        return plan
    if is_text(plan) and (reading := try_reading(plan, "schedule", "dates")) is not None and reading.kind == "dates":
        plan = pd.to_datetime(reading.values, unit="D").round("ms")
    if is_dates(plan) and (zone := as_dates(labels).tz) is not None:
        dates = as_dates(plan)
        return dates.tz_localize(zone, nonexistent="shift_forward") if dates.tz is None else dates
    return plan


def _labelled_grid(series: pd.Series, labels: pd.Index, plan: pd.Index) -> Grid:
    """For labels with no spacing, which take their order from the column's categories or else from the schedule."""
    name, planned = str(series.name), plan.tolist()
    known = plain(series.cat.categories).tolist() if values.is_categorical(series) and series.cat.ordered else []
    if not set(planned) <= set(known):
        known = planned
    if others := [label for label in labels.tolist() if label not in known]:
        raise ValueError(
            f"Time {name!r} holds {listing(others, 3)}, whose distance from the times in schedule ({listing(plan)}) "
            "cannot be read. List every label in schedule, in order, or convert both to numbers or dates."
        )
    times = np.array([known.index(label) for label in planned], dtype=float)
    if (early := np.diff(times) <= 0).any():
        raise _out_of_order(plan, early)
    return Grid(name=name, kind="labels", times=times, labels=plan, categories=known)


def _out_of_order(plan: pd.Index, early: Array) -> ValueError:
    at = int(np.argmax(early))
    return ValueError(
        f"schedule must be in increasing order, but {show(plan[at + 1])} follows {show(plan[at])}. Correct or sort it."
    )


def warn_outside(grid: Grid, series: pd.Series, times: Array) -> None:
    """Warn of times before or after a schedule by more than half the gap at that end."""
    if not is_scheduled(grid):
        return
    labels, planned = planned_waves(grid)
    margin = (0.5 + 1e-9) * np.diff(planned)
    outside = (times < planned[0] - margin[0]) | (times > planned[-1] + margin[-1])
    if outside.any():
        warn(
            f"Time {grid['name']!r} holds {listing(series[outside].drop_duplicates(), 3)}, far outside the schedule, "
            f"which runs from {show(labels[0])} to {show(labels[-1])}. Such rows count as its first or last wave. Add "
            "their visit to schedule, check its units, or leave those rows out.",
            DataWarning,
        )


def codings_on_schedule(
    frame: pd.DataFrame, label: Hashable | None, used: dict[str, list[Hashable]], formulas: dict[str, str | None]
) -> list[str]:
    """The codings that make categories of the time column, and so see planned times. `used` gives their columns."""
    found = []
    for name in (name for name, labels in used.items() if label in labels):
        series, formula = column(frame, label), formulas[name]
        wrapped = formula is not None and wrapped_in_c(formula, str(label))
        if wrapped or values.is_categorical(series) or is_text(distinct_times(series)[1]):
            found.append(name)
            note(f"As a covariate, {show(label)} takes the nearest planned time in schedule.")
        else:
            note(f"As a numeric covariate, {show(label)} keeps its actual values; schedule sets only the waves.")
    return found


def at_planned_times(frame: pd.DataFrame, label: Hashable | None, grid: Grid) -> pd.DataFrame:
    """A copy of a frame in which the time column holds the planned times."""
    series, labels = column(frame, label), planned_waves(grid)[0]
    wave = place(grid, read_times(grid, series))
    frame = frame.copy(deep=False)
    numeric = grid["kind"] == "numbers" and labels.dtype.kind in "iuf" and values.is_numeric(series)
    frame[label] = labels.to_numpy()[wave] if numeric else pd.Categorical.from_codes(wave, labels)
    return frame
