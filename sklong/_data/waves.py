"""The grid of waves that times fall on."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data.dates import as_dates, days_like
from sklong._data.times import as_numbers, differ_by_rounding, distinct_times, is_dates, is_text, plain, try_reading
from sklong._data.values import is_categorical
from sklong._messages import listing, show


class _Extras(TypedDict, total=False):
    formats: list[str]  # of dates written as text
    category_times: Array  # for "labels" whose text gives their spacing: the time of each category
    planned_times: Array  # the whole schedule; `times` stops at the last wave that has a row
    planned_labels: pd.Index


class Grid(_Extras):
    """The waves seen in fit."""

    name: str
    kind: str  # what the times were: "numbers", "dates", "durations", "labels", "periods of ...", "text like ..."
    times: Array  # increasing; dates and durations count days
    labels: pd.Index  # the same, as the user wrote them
    categories: list[Any]  # for "labels": all categories in order, a time being by default a position among them


def is_scheduled(grid: Grid) -> bool:
    return "planned_times" in grid


def planned_waves(grid: Grid) -> tuple[pd.Index, Array]:
    """The labels and times of all waves: the whole schedule if there is one, otherwise the grid's own."""
    return grid.get("planned_labels", grid["labels"]), grid.get("planned_times", grid["times"])


def fit_grid(series: pd.Series) -> tuple[Grid, Array]:
    """The grid of a time column with no empty value, and each row's wave."""
    name = str(series.name)
    if is_categorical(series) and series.cat.ordered:
        return _ordered_grid(series, name)
    codes, labels = distinct_times(series)
    kind, values, formats = as_numbers(labels, name)
    times, first, wave = np.unique(values, return_index=True, return_inverse=True)
    if kind == "numbers" and (merged := differ_by_rounding(times[:-1], times[1:], times)).any():
        group = np.r_[0, np.cumsum(~merged)]
        commonest = np.lexsort((-np.bincount(wave[codes]), group))[np.r_[True, ~merged]]
        times, first, wave = times[commonest], first[commonest], group[wave]
    grid = Grid(name=name, kind=kind, times=times, labels=labels[first], categories=[])
    if formats:
        grid["formats"] = formats
    return grid, wave.astype(np.int32)[codes]


def _ordered_grid(series: pd.Series, name: str) -> tuple[Grid, Array]:
    codes, labels = series.cat.codes.to_numpy(), series.cat.categories
    used = slice(codes.min(), int(codes.max()) + 1)  # unused categories count only between used ones
    if labels.is_monotonic_increasing and types.infer_dtype(labels) not in ("string", "bytes", "mixed", "interval"):
        kind, times, _ = as_numbers(labels, name)
        grid = Grid(name=name, kind=kind, times=times[used], labels=labels[used], categories=[])
    else:
        distinct_times(series)  # refuses blanks
        labels = plain(labels)
        spacing = _spacing(labels, name)
        times = np.arange(len(labels), dtype=float) if spacing is None else spacing
        grid = Grid(name=name, kind="labels", times=times[used], labels=labels[used], categories=labels.tolist())
        if spacing is not None:
            grid["category_times"] = spacing
    return grid, codes.astype(np.int32) - used.start


def _spacing(labels: pd.Index, name: str) -> Array | None:
    """The times that ordered text labels spell, if those are in the same order."""
    reading = try_reading(labels, name) if is_text(labels) else None
    return reading.values if reading is not None and (np.diff(reading.values) > 0).all() else None


def has_spacing(grid: Grid) -> bool:
    """Whether the times say how far apart the waves are, and not only their order."""
    return grid["kind"] != "labels" or "category_times" in grid


def read_times(grid: Grid, series: pd.Series) -> Array:
    """New times on the scale of the grid."""
    codes, labels = distinct_times(series)
    if grid["kind"] == "labels":
        return _label_times(grid, series, labels)[codes]
    fitted, known = planned_waves(grid)
    if grid["kind"] == "dates" and is_dates(labels):
        return days_like(as_dates(labels), fitted, known)[codes]
    kind, times, _ = as_numbers(labels, grid["name"], grid["kind"], grid.get("formats"))
    if kind != grid["kind"] and not (kind == "numbers" and is_scheduled(grid) and fitted.dtype.kind in "iuf"):
        raise ValueError(
            f"Time {grid['name']!r} held {grid['kind']} in fit, but now holds {kind}, such as {show(labels[0])}. "
            "Convert it as it was for fit."
        )
    if kind == "numbers":
        closest = known[nearest(known, times)]
        times = np.where(differ_by_rounding(closest, times, known), closest, times)
    return times[codes]


def _label_times(grid: Grid, series: pd.Series, labels: pd.Index) -> Array:
    known = grid["categories"]
    given = plain(series.cat.categories).tolist() if is_categorical(series) and series.cat.ordered else []
    if known[-1] in given:
        known = known + [label for label in given[given.index(known[-1]) :] if label not in known]
    position = pd.Index(known, dtype=object).get_indexer(labels.astype(object))
    if (position < 0).any():
        raise ValueError(
            f"Time {grid['name']!r} holds {show(labels[position < 0][0])}, which is not among the ordered "
            f"categories seen in fit ({listing(known)}). Give an ordered categorical that lists every wave."
        )
    if (times := grid.get("category_times")) is None:
        return position.astype(float)
    if extra := len(known) - len(times):
        spelled = _spacing(pd.Index(known), grid["name"])
        if spelled is not None and np.array_equal(spelled[: len(times)], times):
            return spelled[position]
        step = times[-1] - times[-2] if len(times) > 1 else 1.0
        times = np.r_[times, times[-1] + step * np.arange(1, extra + 1)]
    return times[position]


def nearest(planned: Array, times: Array) -> Array:
    """The position of the nearest of the increasing times `planned`; the earlier on a tie."""
    return np.searchsorted(planned[:-1] + (0.5 + 1e-9) * np.diff(planned), times)


def _regular_scale(grid: Grid, times: Array) -> Array:
    """Times on the scale on which the grid may be even: calendar months for dates a whole number of months apart."""
    if grid["kind"] != "dates" or len(grid["times"]) < 2:
        return times
    dates = pd.to_datetime(np.concatenate([grid["times"], times]), unit="D")
    if dates.is_normalized and ((dates.day == dates.day[0]).all() or dates.is_month_end.all()):
        return (12 * dates.year + dates.month).to_numpy(dtype=float)[len(grid["times"]) :]
    return times


def is_even(grid: Grid) -> bool:
    """Whether the waves are equally far apart."""
    return any(_step(scale) is not None for scale in (grid["times"], _regular_scale(grid, grid["times"])))


def gaps_between(grid: Grid) -> Array:
    """The distances between successive waves, in calendar months where those fit."""
    return np.diff(_regular_scale(grid, grid["times"]))


def _step(times: Array) -> float | None:
    if len(times) < 2:
        return 1.0
    gaps = np.diff(times)
    return float(gaps.mean()) if np.ptp(gaps) <= 1e-5 * gaps.mean() else None


def place(grid: Grid, times: Array) -> Array:
    """The wave of each time: an integer array, unless some time falls between two waves.

    Times outside the grid extend it: to the nearest step where it is even, otherwise by one wave per distinct time.
    Under a schedule each time goes to the nearest planned one.
    """
    if is_scheduled(grid):
        return nearest(grid["planned_times"], times)
    if (declared := grid.get("category_times")) is not None:  # each category is a wave, however far from the last
        whole = Grid(name=grid["name"], kind="labels", times=declared, labels=grid["labels"], categories=[])
        return _place(whole, times) - np.searchsorted(declared, grid["times"][0])
    return _place(grid, times)


def _place(grid: Grid, times: Array) -> Array:
    codes, values = pd.factorize(times)
    size = len(grid["times"])
    scale = _regular_scale(grid, np.concatenate([grid["times"], values]))
    known, values = scale[:size], scale[size:]
    waves = np.interp(values, known, np.arange(size))
    step = _step(known) if size > 1 or grid["kind"] == "labels" else None
    for outside, edge, sign in ((values > known[-1], size - 1, 1), (values < known[0], 0, -1)):
        distance = np.abs(values[outside] - known[edge])
        order = np.argsort(distance)
        rank = np.arange(1.0, len(order) + 1)
        steps = rank if step is None else np.round(distance[order] / step)
        beyond = np.empty(len(order))
        beyond[order] = rank + np.maximum.accumulate(np.maximum(steps - rank, 0))  # no two times share a wave
        waves[outside] = edge + sign * beyond
    whole = np.round(waves)
    return (whole.astype(np.int64) if (np.abs(waves - whole) < 1e-4).all() else waves)[codes]
