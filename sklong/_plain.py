"""Pandas objects, dates and time zones as tagged plain data, and back.

Their own pickles change with pandas' version, name packages that sklong does not require, and defeat skops. Plain data
is numbers, text, arrays of numbers, lists, tuples, and dicts with text keys. Any other object is left as it is.
"""

import datetime as dt
from collections.abc import Callable
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

TAG = "__sklong_type__"
_ATOMS = {str, int, float, bool, bytes, type(None)}
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def to_plain(value: Any) -> Any:
    kind = type(value)
    if kind in _ATOMS:
        return value
    if kind in (list, tuple):
        return kind(map(to_plain, value))
    if kind is dict and TAG not in value and all(type(key) is str for key in value):
        return {key: to_plain(item) for key, item in value.items()}
    found = _container(value) or _scalar(value)
    return value if found is None else {TAG: found[0], "parts": to_plain(found[1:])}


def from_plain(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(from_plain, value))
    if kind is not dict:
        return value
    if TAG in value:
        return _BUILD[value[TAG]](*from_plain(value["parts"]))
    return {key: from_plain(item) for key, item in value.items()}


def _container(value: Any) -> tuple[Any, ...] | None:
    """A name in `_BUILD`, and its arguments."""
    if type(value) is dict:
        return "dict", list(value), list(value.values())
    if type(value) in (set, frozenset):
        return type(value).__name__, list(value)
    if isinstance(value, np.ndarray):
        return _objects(value) if value.dtype == object else None
    if isinstance(value, pd.DataFrame):
        if len(dtypes := set(value.dtypes)) == 1 and isinstance(dtypes.pop(), np.dtype):
            return "matrix", value.to_numpy(), value.index, value.columns
        return "frame", [_values(column) for _, column in value.items()], value.index, value.columns
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.MultiIndex):
        return "multi_index", list(value.levels), [np.asarray(codes) for codes in value.codes], list(value.names)
    if isinstance(value, pd.RangeIndex):
        return "range_index", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.Index):
        freq = value.freqstr if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        return "index", _values(value), value.name, freq
    return _extension(value) if isinstance(value, ExtensionArray) else None


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _objects(array: Any) -> tuple[Any, ...]:
    """Ids may be many, so text and whole numbers are stored in one piece."""
    items = array.ravel().tolist()
    kinds = set(map(type, items))
    if kinds == {str} and (text := "\0".join(items)).count("\0") == len(items) - 1:
        return "texts", text, array.shape
    if kinds == {int} and max(map(abs, items)) < 2**63:
        return "integers", array.astype(np.int64)
    return "objects", items, array.shape


def _extension(array: Any) -> tuple[Any, ...]:
    dtype, empty = array.dtype, np.asarray(array.isna())
    if isinstance(array, pd.Categorical):
        return "categorical", np.array(array.codes), array.categories, bool(array.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", array.tz_convert(None).to_numpy(), array.tz
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", array.asi8, dtype.name
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", array.left, array.right, array.closed
    if isinstance(array, _MASKED):
        return "masked", array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), empty
    if isinstance(dtype, pd.StringDtype):
        return "strings", array.to_numpy(object, na_value=""), empty, dtype.storage, dtype.na_value is pd.NA
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", array[~empty].to_numpy(object), empty, str(dtype.pyarrow_dtype)
    return "array", np.asarray(array), str(dtype)


def _scalar(value: Any) -> tuple[Any, ...] | None:
    if value is pd.NA or value is pd.NaT:
        return ("na" if value is pd.NA else "nat",)
    if isinstance(value, pd.Timestamp):
        return "timestamp", np.array([value.to_datetime64()]), value.tz
    if isinstance(value, pd.Timedelta):
        return "duration", np.array([value.to_timedelta64()])
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, dt.datetime):
        return "datetime", value.replace(tzinfo=None).isoformat(), value.utcoffset(), value.tzinfo
    if isinstance(value, dt.date):
        return "date", value.toordinal()
    if isinstance(value, dt.timedelta):
        return "timedelta", value.days, value.seconds, value.microseconds
    if isinstance(value, ExtensionDtype):
        return "dtype", pd.Series([], dtype=value).array
    return _zone(value) if isinstance(value, dt.tzinfo) else None


def _zone(zone: Any) -> tuple[Any, ...] | None:
    if isinstance(zone, ZoneInfo) and zone.key:
        return "zoneinfo", zone.key
    if name := getattr(zone, "zone", None):  # pytz
        return "zone", name
    if name := getattr(zone, "_filename", None):  # dateutil
        return "zone", "dateutil/" + name.rpartition("zoneinfo/")[2]
    if type(zone).__name__ == "tzlocal":
        return "zone", "tzlocal()"
    return None if (offset := zone.utcoffset(None)) is None else ("offset", offset)


def _object_array(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _series(values: Any, index: Any = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(labels, axis=1)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    try:
        return index if freq is None else type(index)(index, freq=freq)
    except ValueError:  # a name does not describe every frequency, and pandas has renamed some
        return index


def _masked(values: Any, empty: Any) -> Any:
    return _MASKED[{"f": 1, "b": 2}.get(values.dtype.kind, 0)](values, empty)


def _strings(texts: Any, empty: Any, storage: str, nullable: bool) -> Any:
    """In the same storage if this installation has it."""
    texts = np.where(empty, np.nan, texts)
    choices: tuple[Any, ...] = (storage, "python")
    for choice in choices:
        try:
            return pd.array(texts, pd.StringDtype(choice) if nullable else pd.StringDtype(choice, na_value=np.nan))
        except (ImportError, TypeError, ValueError):
            continue
    return texts


def _arrow(known: Any, empty: Any, alias: str) -> Any:
    items = np.full(len(empty), None, dtype=object)
    items[~empty] = known
    try:
        arrow = import_module("pyarrow")
    except ImportError:
        return pd.array(items.tolist())
    try:
        dtype: Any = pd.api.types.pandas_dtype(f"{alias}[pyarrow]") if "tz=" in alias else None
        kind = arrow.type_for_alias(alias) if dtype is None else dtype.pyarrow_dtype
    except (TypeError, ValueError):  # a type with parameters, which the values imply
        kind = None
    return pd.arrays.ArrowExtensionArray(arrow.array(items.tolist(), kind))


def _timestamp(instant: Any, zone: Any) -> pd.Timestamp:
    return pd.Timestamp(instant[0]) if zone is None else pd.Timestamp(instant[0], tz="UTC").tz_convert(zone)


def _datetime(text: str, offset: Any, zone: Any) -> dt.datetime:
    clock = dt.datetime.fromisoformat(text)
    return clock if zone is None else clock.replace(tzinfo=dt.timezone(offset)).astimezone(zone)


# These names and their arguments are part of the stored format.
_BUILD: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "set": set,
    "frozenset": frozenset,
    "texts": lambda text, shape: _object_array(text.split("\0"), shape),
    "integers": lambda array: array.astype(object),
    "objects": _object_array,
    "matrix": lambda values, index, columns: pd.DataFrame(values, index, columns, values.dtype, copy=True),
    "frame": _frame,
    "series": _series,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": _index,
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda instants, zone: pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone).array,
    "periods": lambda ordinals, name: pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(name)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "masked": _masked,
    "strings": _strings,
    "arrow": _arrow,
    "array": pd.array,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": _timestamp,
    "duration": lambda array: pd.Timedelta(array[0]),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "datetime": _datetime,
    "date": dt.date.fromordinal,
    "timedelta": dt.timedelta,
    "dtype": lambda array: array.dtype,
    "zoneinfo": ZoneInfo,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "offset": dt.timezone,
}
