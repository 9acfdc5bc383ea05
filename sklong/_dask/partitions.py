"""X with its outcomes and weights as one Dask frame, and moving each subject's rows into one partition."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._dask.parts import Parts
from sklong._data.frames import check_alignment, column, is_lazy
from sklong._messages import count
from sklong._notes import warn
from sklong.exceptions import DataWarning

Y, WEIGHT, KEY, ROW = "__sklong_y", "__sklong_weight", "__sklong_subject", "__sklong_row"
_ROWS = 2**40  # row numbers count from this multiple of the partition's number


def joined(X: Any, subject: Hashable | None, **columns: tuple[str, Any]) -> Any:
    """X with row numbers, the subject as a column, and other collections, given as argument=(label, collection)."""
    others = {}
    for argument, (label, values) in columns.items():
        if values is None:
            continue
        if not is_lazy(values) or values.npartitions != X.npartitions or (values.ndim == 2 and values.shape[1] != 1):
            raise ValueError(
                f"With a Dask X, {argument} must be one Dask column with the same partitions, such as a column of the "
                "frame that X came from."
            )
        others[argument, label] = values
    meta = _join(X._meta, *(values._meta for values in others.values()), names=list(others), subject=subject)
    frame = X.map_partitions(
        _join, *others.values(), names=list(others), subject=subject, meta=meta, enforce_metadata=False
    )
    if others and _shuffles(frame) > _shuffles(X):
        warn(
            f"X and {' and '.join(argument for argument, _ in others)} do not come from the same shuffle (a merge, "
            "set_index or sort), so their rows may be in different orders, and they are matched by position. Put them "
            "in one frame, call its persist(), and take both from the result.",
            DataWarning,
        )
    return frame


def _shuffles(frame: Any) -> int:
    """How many steps move rows between partitions. Each may leave them in another order every time it is computed."""
    names = (type(step).__name__ for step in frame.optimize(fuse=False).expr.walk())
    return sum(name.endswith(("Shuffle", "P2P")) for name in names)


def _join(
    frame: pd.DataFrame, *others: Any, names: list[tuple[str, str]], subject: Hashable, partition_info: Any = None
) -> pd.DataFrame:
    added = {ROW: np.arange(len(frame)) + _ROWS * (partition_info or {"number": 0})["number"]}
    for (argument, label), values in zip(names, others, strict=True):
        if len(values) != len(frame):
            raise ValueError(
                f"A partition of X has {count(len(frame), 'row')}, and that of {argument} has {len(values):,}. Take "
                "both from the same frame."
            )
        check_alignment(values, frame, argument)
        added[label] = (values.iloc[:, 0] if values.ndim == 2 else values).array
    if subject is not None:
        added[KEY] = column(frame, subject).array
    return frame.assign(**added)


def by_subject(frame: Any) -> Any:
    """The same rows with each subject in one partition, in their first order."""
    return frame.shuffle(KEY).map_partitions(_in_order, meta=frame._meta, enforce_metadata=False)


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_values(ROW)


def predicted(frame: Any, together: bool, predict: Callable[[pd.DataFrame], Any], empty: Any) -> Any:
    """A lazy array of predictions in the order of the rows. `empty` is the prediction for no rows."""
    if _shuffles(frame):
        warn(
            "X comes from a shuffle (a merge, set_index or sort), so the order of its rows is not fixed, and these "
            "predictions may not line up with its columns when those are computed. Call X = X.persist() first.",
            DataWarning,
        )
    if together and frame.npartitions > 1:
        meta = _numbered(frame._meta, predict, empty)
        moved = by_subject(frame).map_partitions(
            _numbered, predict=predict, empty=empty, meta=meta, enforce_metadata=False
        )
        divisions = [_ROWS * number for number in range(frame.npartitions + 1)]
        return Parts.of(moved.set_index(ROW, divisions=divisions)).map(_values, empty, axes=empty.ndim).as_array(empty)
    return Parts.of(frame).map(_predict, predict, empty, axes=empty.ndim).as_array(empty)


def _predict(frame: pd.DataFrame, predict: Callable[[pd.DataFrame], Any], empty: Any) -> Any:
    return predict(frame) if len(frame) else empty


def _numbered(frame: pd.DataFrame, predict: Callable[[pd.DataFrame], Any], empty: Any) -> pd.DataFrame:
    return pd.DataFrame(_predict(frame, predict, empty)).add_prefix("p").assign(**{ROW: frame[ROW].to_numpy()})


def _values(frame: pd.DataFrame, empty: Any) -> Any:
    return frame.sort_index().to_numpy().reshape(len(frame), *empty.shape[1:])
