"""X with its outcomes and weights as one Dask frame, and moving each subject's rows into one partition."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._data.frames import check_alignment, column, is_lazy
from sklong._messages import count
from sklong._notes import warn
from sklong.exceptions import DataWarning

PREFIX = "__sklong_"  # of the columns that are added to X
WEIGHT, ROW = f"{PREFIX}sample_weight0", f"{PREFIX}row"
ROWS = 2**40  # row numbers count from this multiple of the partition's number


def refuse_key_arguments(groups: Any, time: Any) -> None:
    if groups is not None or time is not None:
        raise ValueError("With a Dask X, the keys must be in X. Name their columns in subject= and time=.")


def joined(X: Any, **arguments: Any) -> Any:
    """X with row numbers, and with the columns of the other collections, such as y."""
    others = {argument: values for argument, values in arguments.items() if values is not None}
    for argument, values in others.items():
        several = argument != "sample_weight"
        if not is_lazy(values) or values.npartitions != X.npartitions or not (several or len(names_of(values)) == 1):
            raise ValueError(
                f"With a Dask X, {argument} must be {'Dask columns' if several else 'one Dask column'} with the same "
                "partitions, taken from the frame that X came from."
            )
    meta = _join(X._meta, *(values._meta for values in others.values()), arguments=list(others))
    frame = X.map_partitions(_join, *others.values(), arguments=list(others), meta=meta, enforce_metadata=False)
    if others and (n_shuffles := shuffles(frame)) and n_shuffles > shuffles(X):
        warn(
            f"X and {' and '.join(others)} do not come from the same shuffle (a merge, set_index or sort), so their "
            "rows may be in different orders, and they are matched by position. Put them in one frame, call its "
            "persist(), and take both from the result.",
            DataWarning,
        )
    return frame


def names_of(values: Any) -> list[str]:
    """The responses in a Dask series or frame."""
    return (
        [str(name) for name in values.columns]
        if values.ndim == 2
        else ["y" if values.name is None else str(values.name)]
    )


def labels_of(argument: str, n_columns: int) -> list[str]:
    """Where `joined` puts the columns of an argument."""
    return [f"{PREFIX}{argument}{j}" for j in range(n_columns)]


def outcomes_of(frame: pd.DataFrame, argument: str, names: list[str]) -> pd.DataFrame:
    return frame[labels_of(argument, len(names))].set_axis(names, axis=1)


def shuffles(frame: Any) -> int:
    """How many steps move rows between partitions. Each may leave them in another order every time it is computed."""
    names = (type(step).__name__ for step in frame.optimize(fuse=False).expr.walk())
    return sum(name.endswith(("Shuffle", "P2P")) for name in names)


def _join(frame: pd.DataFrame, *others: Any, arguments: list[str], partition_info: Any = None) -> pd.DataFrame:
    added = {ROW: np.arange(len(frame)) + ROWS * (partition_info or {"number": 0})["number"]}
    for argument, values in zip(arguments, others, strict=True):
        if len(values) != len(frame):
            raise ValueError(
                f"A partition of X has {count(len(frame), 'row')}, and that of {argument} has {len(values):,}. Take "
                "both from the same frame."
            )
        check_alignment(values, frame, argument)
        columns = [series.array for _, series in values.items()] if values.ndim == 2 else [values.array]
        added |= dict(zip(labels_of(argument, len(columns)), columns, strict=True))
    return frame.assign(**added)


def gathered(frame: Any, keys: list[Hashable]) -> Any:
    """The same rows, with those that agree in the columns or index levels `keys` in one partition, in their order."""
    keyed = frame.map_partitions(_keyed, keys=keys, meta=_keyed(frame._meta, keys), enforce_metadata=False)
    return keyed.shuffle(labels_of("key", len(keys))).map_partitions(
        _in_order, n_keys=len(keys), meta=frame._meta, enforce_metadata=False
    )


def _keyed(frame: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    labels = labels_of("key", len(keys))
    return frame.assign(**{label: column(frame, key).array for label, key in zip(labels, keys, strict=True)})


def _in_order(frame: pd.DataFrame, n_keys: int) -> pd.DataFrame:
    return frame.drop(columns=labels_of("key", n_keys)).sort_values(ROW)
