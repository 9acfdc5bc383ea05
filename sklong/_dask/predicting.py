"""Predictions for a Dask frame, as lazy arrays in the order of its rows."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._dask import partitions
from sklong._dask.partitions import PREFIX, ROW, ROWS
from sklong._dask.parts import Parts
from sklong._data.panel import Schema
from sklong._notes import warn
from sklong.exceptions import DataWarning

Outputs = Callable[[Any, Any, Any, Any], list[Array]]  # from X, observed, groups and time to an array per response


def lazy_outputs(outputs: Outputs, schema: Schema, keyed: bool, X: Any, observed: Any, groups: Any, time: Any) -> Any:
    """`outputs` of each partition, which holds whole subjects if `keyed`."""
    partitions.refuse_key_arguments(groups, time)
    frame = partitions.joined(X, observed=observed)
    if partitions.shuffles(frame):
        warn(
            "X comes from a shuffle (a merge, set_index or sort), so the order of its rows is not fixed, and these "
            "predictions may not line up with its columns when those are computed. Call X = X.persist() first.",
            DataWarning,
        )
    classes = schema["target"]["classes"]
    edges = np.cumsum([0, *([1] if classes is None else map(len, classes))]).tolist()
    empty = np.empty((0, edges[-1]))
    predict = partial(_predict, outputs, None if observed is None else partitions.names_of(observed), empty)
    if keyed and schema["subject"] is not None and frame.npartitions > 1:
        keys = [key for key in (schema.get("cluster"), schema["subject"]) if key is not None]
        moved = partitions.gathered(frame, keys).map_partitions(
            _numbered, predict=predict, meta=_numbered(frame._meta, predict), enforce_metadata=False
        )
        back = moved.set_index(ROW, divisions=[ROWS * number for number in range(frame.npartitions + 1)])
        table = Parts.of(back).map(_values, axes=2).as_array(empty)
    else:
        table = Parts.of(frame).map(predict, axes=2).as_array(empty)
    return [table[:, 0]] if classes is None else [table[:, start:stop] for start, stop in pairwise(edges)]


def _predict(outputs: Outputs, names: list[str] | None, empty: Array, frame: pd.DataFrame) -> Array:
    if not len(frame):
        return empty
    rows = frame.drop(columns=[label for label in frame.columns if str(label).startswith(PREFIX)])
    observed = None if names is None else partitions.outcomes_of(frame, "observed", names)
    return np.column_stack(outputs(rows, observed, None, None))


def _numbered(frame: pd.DataFrame, predict: Callable[[pd.DataFrame], Array]) -> pd.DataFrame:
    return pd.DataFrame(predict(frame)).add_prefix("p").assign(**{ROW: frame[ROW].to_numpy()})


def _values(frame: pd.DataFrame) -> Array:
    return frame.sort_index().to_numpy()


def by_rows(function: Callable[[list[Array]], Array], arrays: list[Any]) -> Any:
    """A function of the responses' predictions, applied lazily to each partition."""
    meta = function([array._meta.reshape(0, *array.shape[1:]) for array in arrays])
    indexed = [part for j, array in enumerate(arrays) for part in (array, (0, j + 2)[: array.ndim])]
    return da.blockwise(
        partial(_of_all, function),
        (0, 1)[: meta.ndim],
        *indexed,
        new_axes={1: meta.shape[1]} if meta.ndim == 2 else None,
        concatenate=True,
        align_arrays=False,
        meta=meta,
    )


def _of_all(function: Callable[[list[Array]], Array], *arrays: Array) -> Array:
    return function(list(arrays))
