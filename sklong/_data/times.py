"""Times of any kind as numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data.dates import DAY, as_dates, days, read_text_dates
from sklong._data.ids import refuse_empty
from sklong._data.labels import decoded, is_blank
from sklong._data.values import is_numeric
from sklong._messages import listing

_NUMBERED = re.compile(r"(\D*?)((?:(?<![\w.])-)?\d+(?:\.\d\d?)?)(\D*)")


class Reading(NamedTuple):
    kind: str  # "numbers", "dates", "durations", "periods of ...", "text like ..."
    values: Array  # dates and durations count days
    formats: list[str]  # of dates written as text


def distinct_times(series: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code, and the distinct times in plain types. Blank text is refused as an empty time is."""
    codes, labels = pd.factorize(series)
    labels = plain(labels)
    if labels.dtype.kind == "O" and not isinstance(labels, pd.PeriodIndex):
        blank = np.array([is_blank(label) for label in labels], dtype=bool)
        if blank.any():
            refuse_empty(series, "time", blank[codes])
    return codes, labels


def plain(labels: pd.Index) -> pd.Index:
    """Labels without a categorical or Arrow type, and with bytes as text."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if labels.dtype == object or labels.dtype.kind == "S" or isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index([decoded(label) for label in labels.tolist()])
    return labels


def is_text(labels: pd.Index) -> bool:
    return types.infer_dtype(labels) == "string"


def is_dates(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex) or types.infer_dtype(labels) in ("date", "datetime")


def try_reading(labels: pd.Index, name: str, kind: str = "", formats: list[str] | None = None) -> Reading | None:
    """Distinct times as numbers, or None if they have no one reading. `kind` and `formats` are those seen in fit."""
    if is_numeric(pd.Series(labels)):
        values = labels.to_numpy(dtype=float)
        if np.isinf(values).any():
            raise ValueError(f"Time {name!r} holds infinity. Correct those rows or leave them out.")
        return Reading("numbers", values, [])
    if isinstance(labels, pd.PeriodIndex):
        return Reading(f"periods of {labels.freqstr}", labels.asi8.astype(float), [])
    if isinstance(labels, pd.TimedeltaIndex):
        return Reading("durations", (labels / DAY).to_numpy(dtype=float), [])
    if is_dates(labels):
        return Reading("dates", days(as_dates(labels)), [])
    if not is_text(labels):
        return None
    texts = [str(label).strip() for label in labels]
    numbered = _read_numbered(texts)
    # "Jan 2020" and "Jan 2021" count years, but "Jan 2020" alone may be followed by "Feb 2020".
    if numbered is not None and kind != "dates" and (kind or len(texts) > 1):
        return numbered
    found = read_text_dates(texts, formats)
    return numbered if found is None else Reading("dates", days(found[0]), found[1])


def as_numbers(labels: pd.Index, name: str, kind: str = "", formats: list[str] | None = None) -> Reading:
    """The same, refusing what has no one reading."""
    if (reading := try_reading(labels, name, kind, formats)) is not None:
        return reading
    if formats:
        raise ValueError(
            f"Time {name!r} holds text, such as {listing(labels, 3)}, that has no one reading in the order of the "
            f"dates seen in fit ({listing(formats)}). Convert it with pd.to_datetime(..., format=...)."
        )
    raise ValueError(
        f"Time {name!r} holds text whose order is ambiguous, such as {listing(labels, 3)}; it is never sorted by "
        "alphabet. Convert it with pd.to_datetime(..., format=...) or pd.to_numeric, or give the order with "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


def _read_numbered(texts: list[str]) -> Reading | None:
    parts = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(parts) < len(texts) or len({(part[1], part[3]) for part in parts}) != 1:
        return None
    # With decimals, "2020.1" and "2020.10" may be months, and "1.10" may follow "1.9".
    if len({len(part[2].partition(".")[2]) for part in parts} - {0}) > 1:
        return None
    prefix, suffix = parts[0][1], parts[0][3]
    kind = f"text like '{prefix}1{suffix}'" if prefix or suffix else "numbers"
    return Reading(kind, np.array([float(part[2]) for part in parts]), [])


def differ_by_rounding(a: Array, b: Array, times: Array) -> Array:
    """Whether a and b, on a scale with the increasing `times`, are one number rounded in two ways."""
    gap, span = np.abs(a - b), times[-1] - times[0]
    with np.errstate(over="ignore"):
        single = (a.astype(np.float32) == b) | (b.astype(np.float32) == a)
    close = (gap <= max(2e-15 * np.abs(times[[0, -1]]).max(), 1e-12 * span)) | (
        single & (gap < 1e-3 * span / len(times))
    )
    return close & ((a % 1 != 0) | (b % 1 != 0))
