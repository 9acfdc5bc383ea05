"""A long frame as subjects by waves, with its columns coded for imputation."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.attendance import attendance, check_common_waves
from sklong._data.frames import column, first_row
from sklong._data.ids import id_ranks, read_ids, refuse_empty
from sklong._data.keys import sort_order
from sklong._data.labels import warn_near_duplicates
from sklong._data.schedule import fit_waves
from sklong._messages import listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning
from sklong.preprocessing._chained import Variable

MOST_WAVES = 100
MOST_LEVELS = 50


@dataclass(frozen=True)
class Visits:
    """Subjects in the order of their ids, by the waves that anybody attended."""

    rows: Array  # (subjects, waves) positions in the frame, -1 for an absent visit
    waves: pd.Index
    times: Any  # the time column of the completed frame
    cluster: Array | None  # (subjects,) codes


def read_visits(frame: pd.DataFrame, subject: Hashable, time: Hashable, cluster: Hashable, schedule: Any) -> Visits:
    ids, times = column(frame, subject), column(frame, time)
    codes, names = read_ids(ids)
    codes = id_ranks(names)[codes]
    if cluster is not None:
        outer, outer_names = read_ids(column(frame, cluster), "cluster")
        codes = np.unique(id_ranks(outer_names)[outer] * len(names) + codes, return_inverse=True)[1]
    refuse_empty(times, "time")
    grid, wave, actual = fit_waves(times, schedule)
    order = sort_order(codes, wave, ids, times)
    who, when = (codes, wave) if order is None else (codes[order], wave[order])
    gaps = np.diff(when)[who[1:] == who[:-1]]
    longest, adjacent = int(np.bincount(codes).max()), int((gaps == 1).sum())
    check_common_waves(grid, longest, len(gaps), adjacent, "impute_panel", MOST_WAVES, lambda: attendance(who, when))

    attended, wave = np.unique(wave, return_inverse=True)
    rows = np.full((codes.max() + 1, len(attended)), -1)
    rows[codes, wave] = np.arange(len(frame))
    on_time = rows if actual is None else np.where((actual == grid["times"][attended][wave])[rows], rows, -1)
    example, labels = _first(on_time, 0)[0], grid["labels"][attended]
    if (example < 0).any() and (rows < 0).any():  # nobody came at exactly the planned time
        times = pd.concat([times, pd.Series(labels)], ignore_index=True)
        example = np.where(example < 0, len(frame) + np.arange(len(labels)), example)
    clusters = None if cluster is None else outer[_first(rows, 1)[:, 0]]
    return Visits(rows, labels, times.array.take(np.where(rows < 0, example, rows).ravel()), clusters)


def _first(rows: Array, axis: int) -> Array:
    """The first entry along an axis that is not -1, or else -1. The axis is kept."""
    return np.take_along_axis(rows, np.argmax(rows >= 0, axis=axis, keepdims=True), axis)


@dataclass(frozen=True)
class Column:
    series: pd.Series  # with NaN for blank text
    kind: str  # constant within the "subject", constant within the "wave", or "varying"
    source: Array  # (subjects, waves) the row of the frame that holds each cell's value, -1 if none does


def read_column(series: pd.Series, visits: Visits) -> Column:
    series = values.without_blanks(series)
    try:
        codes = pd.factorize(series)[0]
    except TypeError:  # containers
        codes = pd.factorize(series.astype(str).where(series.notna()))[0]
    source = np.where(codes[visits.rows] >= 0, visits.rows, -1)
    kind = "varying"
    for within, axis in (("subject", 1), ("wave", 0)):
        one = _first(source, axis)
        if ((source < 0) | (codes[source] == codes[one])).all():
            kind, source = within, np.where(source < 0, one, source)
            break
    return Column(series, kind, source if visits.cluster is None else _from_cluster(source, codes, visits.cluster))


def _from_cluster(source: Array, codes: Array, cluster: Array) -> Array:
    """Fill a column that is constant within each wave of a cluster, as a stepped wedge's treatment is."""
    one = np.full((cluster.max() + 1, source.shape[1]), -1)
    np.maximum.at(one, cluster, source)
    one = one[cluster]
    return np.where(source < 0, one, source) if ((source < 0) | (codes[source] == codes[one])).all() else source


def variables_of(found: Column, required: bool, nominal: bool) -> list[Variable]:
    """A column's part in the equations. One that cannot be coded has none, and is refused if it is `required`."""
    series, source = found.series, found.source
    what = f"Column {show(series.name)}"
    cure = "Drop it, or list the columns to impute in columns=."
    if (source < 0).all():
        if required:
            raise ValueError(f"{what} is empty in every row, so there is nothing to impute it from. {cure}")
        return []
    if found.kind == "wave" and (source >= 0).all():
        return []
    try:
        coded = _coded(found, required, nominal)
    except TypeError:
        if required:
            raise ValueError(f"{what} holds containers, such as lists, which cannot be imputed. {cure}") from None
        return []
    if coded is None:
        return []
    if found.kind == "subject":
        return [Variable(series.name, None, coded[source[:, 0]], source[:, 0] >= 0)]
    return [Variable(series.name, wave, coded[rows], rows >= 0) for wave, rows in enumerate(source.T)]


def _coded(found: Column, required: bool, nominal: bool) -> Array | None:
    """(rows of the frame, 1) standardised numbers or ranks of ordered categories, or a dummy per further level."""
    series, what = found.series, f"Column {show(found.series.name)}"
    if nominal or not (values.is_numeric(series) or series.dtype.kind in "mM"):
        levels = values.distinct(series)
        numbers = values.codes_in(series, levels).astype(float)
        if nominal or not (values.is_categorical(series) and series.cat.ordered):
            if not _usable_levels(found, levels, required):
                return None
            return (numbers[:, None] == np.arange(1, max(len(levels), 2))).astype(float)
    elif series.dtype.kind in "mM":
        numbers = (series - series.min()).dt.total_seconds().to_numpy(dtype=float)
    else:
        numbers = values.numbers(series, what).astype(float)
        if (infinite := np.isinf(numbers)).any():
            raise ValueError(
                f"{what} holds infinity at {first_row(series, infinite)}. Correct it, or make it NaN to impute it."
            )
    seen = np.sort(numbers[series.notna().to_numpy()])  # sorted, so that rounding is the same in any row order
    return np.nan_to_num((numbers - seen.mean()) / (seen.std() or 1.0))[:, None]


def _usable_levels(found: Column, levels: list[Any], required: bool) -> bool:
    what = f"Column {show(found.series.name)}"
    if required and not values.is_categorical(found.series):
        values.refuse_numbers_as_text(levels, what)
        warn_near_duplicates(levels, what)
    if len(levels) <= MOST_LEVELS:
        return True
    many = f"{what} has {len(levels):,} categories, such as {listing(levels[:2])}, and the limit is {MOST_LEVELS}"
    if required:
        raise ValueError(f"{many}. Merge them, drop the column, or list the columns to impute in columns=.")
    if found.kind == "subject" and len(levels) < (found.source[:, 0] >= 0).sum():  # else it is one more id
        warn(
            f"{many}, so it predicts nothing, and imputed values will vary too little between its categories. Add "
            "columns that describe them, such as their means at the first wave.",
            DataWarning,
        )
    return False
