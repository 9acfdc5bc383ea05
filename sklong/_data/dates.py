"""Dates written as text, and dates with a time zone."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array

DAY = pd.Timedelta(days=1)
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?)?")
_QUARTER = re.compile(r"(?i)(\d{4})[ /-]?Q([1-4])|Q([1-4])[ /-]?(\d{4})")
_SEPARATOR = re.compile(r"[\s/.,:-]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)")
# A format lists the fields in order, whatever separates them.
_DAYS = [
    order.format(m=month, y=year)
    for order in ("{y} {m} %d", "%d {m} {y}", "{m} %d {y}")
    for month in ("%m", "%b", "%B")
    for year in ("%Y", "%y")
]
_CLOCKS = ("", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p")
_MONTHS = ["%b %Y", "%B %Y", "%Y %b", "%Y %B", "%m %Y", "%Y %m", "%Y M %m"]
_FORMATS = [day + clock for day in _DAYS for clock in _CLOCKS] + _MONTHS


def read_text_dates(texts: list[str], formats: list[str] | None = None) -> tuple[pd.DatetimeIndex, list[str]] | None:
    """The dates, if the texts have exactly one reading, and the formats that give it. Only `formats` are tried."""
    if all(_ISO.fullmatch(text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
        return None if dates.hasnans else (dates, [])
    quarters = [match for text in texts if (match := _QUARTER.fullmatch(text))]
    if len(quarters) == len(texts):
        return pd.DatetimeIndex([datetime(int(q[1] or q[4]), 3 * int(q[2] or q[3]) - 2, 1) for q in quarters]), []
    if all(_is_no_month(text) for text in texts):
        return None
    fields = [_SEPARATOR.sub(" ", text) for text in texts]
    readings = {}
    for style in formats or _FORMATS:
        if _fits(fields[0], style) and not (dates := pd.to_datetime(fields, format=style, errors="coerce")).hasnans:
            readings[style] = dates
    found = list(readings.values())
    return (found[0], list(readings)) if found and all(dates.equals(found[0]) for dates in found) else None


def _is_no_month(text: str) -> bool:
    """Decimals, such as "2020.1", and school years, such as "2010/11", which only look like a year and a month."""
    years = re.fullmatch(r"\d\d(\d\d)/(\d\d)", text)
    return int(years[1]) + 1 == int(years[2]) if years else bool(re.fullmatch(r"\d+\.\d+", text))


def _fits(text: str, style: str) -> bool:
    try:
        datetime.strptime(text, style)
    except ValueError:
        return False
    return True


def as_dates(labels: pd.Index) -> pd.DatetimeIndex:
    """Date objects as one index; in UTC if they mix time zones."""
    mixed = labels.dtype == object and len({str(getattr(label, "tzinfo", None)) for label in labels}) > 1
    return pd.to_datetime(labels, utc=True) if mixed else pd.DatetimeIndex(labels)


def days(dates: pd.DatetimeIndex) -> Array:
    """Days since 1970: by the local calendar if all are midnights, so that a change of clocks leaves days whole."""
    return _count(dates.tz_localize(None) if dates.tz is None or dates.is_normalized else dates.tz_convert(None))


def days_like(dates: pd.DatetimeIndex, fitted: Any, known: Array) -> Array:
    """Days on the scale that `days` gave the labels `fitted`, where they were `known`."""
    zone = getattr(fitted, "tz", None)
    if zone is None and dates.tz is None:
        return _count(dates)

    def on_scale(instants: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return instants.tz_convert(zone if fitted.is_normalized else "UTC").tz_localize(None)

    if zone is None:
        readings = [days(dates), _count(dates.tz_localize(None)), _count(dates.tz_convert(None))]
    elif dates.tz is None:  # the zone was stripped, from local times or from UTC
        local = dates.tz_localize(zone, ambiguous=np.ones(len(dates), dtype=bool), nonexistent="shift_forward")
        readings = [_count(on_scale(local)), _count(on_scale(dates.tz_localize("UTC")))]
    else:
        same = on_scale(dates)
        calendar = fitted.is_normalized and dates.is_normalized and not same.is_normalized  # the dates, in another zone
        return days(dates) if calendar else _count(same)
    return max(readings, key=lambda reading: np.isin(reading, known).sum())


def _count(dates: pd.DatetimeIndex) -> Array:
    return ((dates - pd.Timestamp(0)) / DAY).to_numpy(dtype=float)
