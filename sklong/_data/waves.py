"""Times of any kind as numbers, and the grid of waves that they fall on."""

import re
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data.values import is_categorical, is_numeric
from sklong._messages import listing, show

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_NUMBERED = re.compile(r"(\D*?)((?:(?<![\w.])-)?\d+(?:\.\d\d?)?)(\D*)")
_DAY = pd.Timedelta(days=1)


class Grid(TypedDict):
    """The waves seen in fit."""

    name: str
    kind: str  # what the times were: "numbers", "dates", "durations", "labels", "periods of ...", "text like ..."
    times: Array  # increasing; dates and durations count days
    labels: pd.Index  # the same, as the user wrote them
    categories: list[Any]  # for "labels": all categories in order, a time being a position among them


def fit_grid(series: pd.Series) -> tuple[Grid, Array]:
    """The grid of a time column with no empty value, and each row's wave."""
    name = str(series.name)
    categories: list[Any] = []
    if is_categorical(series) and series.cat.ordered:
        codes, labels = series.cat.codes.to_numpy(), series.cat.categories
        kind, times = "labels", np.arange(len(labels), dtype=float)
        if labels.is_monotonic_increasing and types.infer_dtype(labels) not in ("string", "mixed", "interval"):
            kind, times = _as_numbers(labels, name)
        else:
            categories = labels.tolist()
        used = slice(codes.min(), int(codes.max()) + 1)  # unused categories count only between used ones
        grid = Grid(name=name, kind=kind, times=times[used], labels=labels[used], categories=categories)
        return grid, codes.astype(np.int32) - used.start
    codes, labels = _factorize(series)
    kind, values = _as_numbers(labels, name)
    times, first, wave = np.unique(values, return_index=True, return_inverse=True)
    grid = Grid(name=name, kind=kind, times=times, labels=labels[first], categories=categories)
    return grid, wave.astype(np.int32)[codes]


def read_times(grid: Grid, series: pd.Series) -> Array:
    """New times on the scale of the grid."""
    codes, labels = _factorize(series)
    if grid["kind"] == "labels":
        known = grid["categories"]
        if is_categorical(series) and series.cat.ordered and known[-1] in (given := series.cat.categories.tolist()):
            known = known + [label for label in given[given.index(known[-1]) :] if label not in known]
        times = pd.Index(known, dtype=object).get_indexer(labels.astype(object))
        if (times < 0).any():
            raise ValueError(
                f"Time {grid['name']!r} holds {show(labels[np.argmax(times < 0)])}, which is not among the ordered "
                f"categories seen in fit ({listing(known)}). Give an ordered categorical that lists every wave."
            )
        return times.astype(float)[codes]
    kind, times = _as_numbers(labels, grid["name"])
    if kind != grid["kind"]:
        raise ValueError(
            f"Time {grid['name']!r} held {grid['kind']} in fit, but now holds {kind}, such as {show(labels[0])}. "
            "Convert it as it was for fit."
        )
    return times[codes]


def _factorize(series: pd.Series) -> tuple[Array, pd.Index]:
    codes, labels = pd.factorize(series)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.categories[labels.codes]
    if labels.dtype == object or isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index(labels.tolist())
    return codes, labels


def _as_numbers(labels: pd.Index, name: str) -> tuple[str, Array]:
    if is_numeric(pd.Series(labels)):
        values = labels.to_numpy(dtype=float)
        if np.isinf(values).any():
            raise ValueError(f"Time {name!r} holds infinity. Correct those rows or leave them out.")
        return "numbers", values
    if isinstance(labels, pd.PeriodIndex):
        return f"periods of {labels.freqstr}", labels.asi8.astype(float)
    if isinstance(labels, pd.TimedeltaIndex):
        return "durations", (labels / _DAY).to_numpy(dtype=float)
    texts = [str(label).strip() for label in labels] if types.infer_dtype(labels) == "string" else []
    if texts and all(_ISO_DATE.fullmatch(text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        labels = labels if dates.hasnans else dates
    if isinstance(labels, pd.DatetimeIndex) or types.infer_dtype(labels) in ("date", "datetime"):
        dates = pd.DatetimeIndex(labels)
        if dates.tz is not None:  # calendar days stay whole across a change of clocks
            dates = dates.tz_localize(None) if dates.is_normalized else dates.tz_convert(None)
        return "dates", ((dates - pd.Timestamp(0)) / _DAY).to_numpy(dtype=float)
    parts = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if parts and len(parts) == len(texts) and len({(part[1], part[3]) for part in parts}) == 1:
        values = np.array([float(part[2]) for part in parts])
        # With decimals, "2020.1" and "2020.10" may be months, and "1.10" may follow "1.9".
        if len({len(part[2].partition(".")[2]) for part in parts} - {0}) <= 1:
            prefix, suffix = parts[0][1], parts[0][3]
            return (f"text like '{prefix}1{suffix}'" if prefix or suffix else "numbers"), values
    raise ValueError(
        f"Time {name!r} holds text whose order is ambiguous, such as {listing(labels, 3)}; it is never sorted by "
        "alphabet. Convert it with pd.to_datetime(..., format=...) or pd.to_numeric, or give the order with "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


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


def _step(times: Array) -> float | None:
    if len(times) < 2:
        return 1.0
    gaps = np.diff(times)
    return float(gaps.mean()) if np.ptp(gaps) <= 1e-5 * gaps.mean() else None


def place(grid: Grid, times: Array) -> Array:
    """The wave of each time: an integer array, unless some time falls between two waves.

    Times outside the grid extend it: to the nearest step where it is even, otherwise by one wave per distinct time.
    """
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
        nearest = rank if step is None else np.round(distance[order] / step)
        beyond = np.empty(len(order))
        beyond[order] = rank + np.maximum.accumulate(np.maximum(nearest - rank, 0))  # no two times share a wave
        waves[outside] = edge + sign * beyond
    whole = np.round(waves)
    return (whole.astype(np.int64) if (np.abs(waves - whole) < 1e-4).all() else waves)[codes]
