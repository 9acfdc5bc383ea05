"""Any table as a pandas frame, and its columns by name, index level or position."""

from collections.abc import Hashable
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from sklong._data import containers
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning


def is_lazy(data: Any) -> bool:
    """Whether this is a Dask frame or series."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "map_partitions")


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column as pandas. Anything else is returned as it is."""
    if is_lazy(data):
        raise TypeError(
            "This step takes no Dask collection. Only fit, predict and predict_proba of the GEE, QLS, ordinal, "
            "transition, MTREM and mixed estimators do, and then X must be one. Call .compute() to bring the data into "
            "memory."
        )
    containers.refuse_lazy(data)
    package = type(data).__module__.partition(".")[0]
    if package == "polars":
        return containers.from_polars(data)
    return containers.from_arrow(data) if package == "pyarrow" else containers.without_arrow_types(data)


def as_frame(X: Any) -> tuple[pd.DataFrame, bool]:
    """X as a frame that must not be written to, and whether it came with column names."""
    X = to_pandas(X)
    if not isinstance(X, pd.DataFrame):
        if isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple):
            X = np.array(X, dtype=object)  # NumPy would turn the numbers beside any text into text
        array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        frame = pd.DataFrame(array, columns=[f"x{j}" for j in range(array.shape[1])], copy=False)
        return (frame.infer_objects() if array.dtype == object else frame), False
    if not len(X):
        raise ValueError(f"X is empty: it has 0 rows (columns: {listing(X.columns)}). Check the filter that made it.")
    if not X.columns.is_unique:
        raise ValueError(
            f"X has more than one column named {show(X.columns[X.columns.duplicated()][0])}. Rename or drop the copy."
        )
    return X, True


def has(frame: pd.DataFrame, label: Hashable) -> bool:
    return label in frame.columns or (label is not None and label in frame.index.names)


def locate(frame: pd.DataFrame, named: bool, key: Any, role: str) -> Hashable:
    """The label of the column or index level that the argument `role` points at."""
    if not isinstance(key, Hashable):
        raise ValueError(
            f"{role} must name one column of X, not hold a {type(key).__name__}. Put the values in X and give the "
            "column's name; ids and times can also go to fit(X, y, groups=..., time=...)."
        )
    if has(frame, key):
        return key
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not -frame.shape[1] <= int(key) < frame.shape[1]:
            raise ValueError(f"{role}={key} is no position in X, which has {count(frame.shape[1], 'column')}.")
        return frame.columns[int(key)]
    if not named:
        raise ValueError(
            f"{role}={show(key)} names a column, but X is an array with no names. If a Pipeline step made it, move the "
            f'keys to the index (X.set_index([...])) and call pipeline.set_output(transform="pandas"). For a plain '
            "array, give the column's position."
        )
    raise ValueError(absent(frame, key, f"{role}={show(key)}"))


def absent(frame: pd.DataFrame, label: Hashable, what: str) -> str:
    """Say that X lacks a column, with the likeliest cause."""
    names = [str(name) for name in (*frame.columns, *frame.index.names) if name is not None]
    joined = [name for name in names if str(label) in name and (";" in name or "\t" in name)]
    close = [name for name in names if name.endswith(f"__{label}") or name.strip().lower() == str(label).lower()]
    close += get_close_matches(str(label), names, 1, 0.8)
    if joined:
        cure = "The file seems to have been read with the wrong separator: try read_csv(..., sep=';', decimal=',')."
    else:
        cure = (f"Did you mean {close[0]!r}? " if close else "") + (
            "If a Pipeline step dropped or renamed it, move the keys to the index (X.set_index([...])) and call "
            'pipeline.set_output(transform="pandas").'
        )
    return f"{what} is neither a column nor an index level of X, which has {listing(names, 8) or 'none'}. {cure}"


def column(frame: pd.DataFrame, label: Hashable) -> pd.Series:
    """A column or, failing that, an index level."""
    if label in frame.columns:
        return frame[label]
    if not has(frame, label):
        raise ValueError(absent(frame, label, f"{show(label)}, which the model was fitted with,"))
    level: Any = label
    return containers.without_arrow_types(pd.Series(frame.index.get_level_values(level), index=frame.index, name=label))


def as_column(values: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """An argument with one value per row of X."""
    values = to_pandas(values)
    check_alignment(values, frame, name)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if values.shape != (len(frame),):
        raise ValueError(f"{name} has shape {values.shape}, but X has {count(len(frame), 'row')}: give one value each.")
    return pd.Series(values.array if isinstance(values, pd.Series) else values, index=frame.index, name=name)


def check_alignment(values: Any, frame: pd.DataFrame, name: str) -> None:
    """Warn when a pandas argument has X's index in another order, since rows are matched by position."""
    if not isinstance(values, pd.Series | pd.DataFrame) or len(values) != len(frame):
        return
    index = values.index
    if index.equals(frame.index) or index.nlevels != frame.index.nlevels or not index.isin(frame.index).all():
        return
    at = int(np.argmax(index.to_flat_index() != frame.index.to_flat_index()))
    warn(
        f"The index of {name} is in another order than the index of X (position {at}: {show(index[at])} against "
        f"{show(frame.index[at])}). Rows are matched by position. To match by index, pass {name}.loc[X.index].",
        DataWarning,
    )


def first_row(series: pd.Series | pd.DataFrame, mask: Any) -> str:
    """Where a fault first shows."""
    return f"row {show(series.index[int(np.argmax(mask))])}"


def with_column(X: Any, label: Hashable, values: Any) -> Any:
    """A copy of a frame or array in which a column or index level holds other values."""
    frame, named = as_frame(X)
    frame = frame.copy(deep=False)
    if label in frame.columns:
        frame[label] = values
    if label in frame.index.names:
        levels = frame.index.to_frame(index=False)
        levels[label] = values
        frame.index = pd.MultiIndex.from_frame(levels) if levels.shape[1] > 1 else pd.Index(levels[label])
    return frame if named else frame.to_numpy()
