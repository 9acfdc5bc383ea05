"""Subjects and times: reading them, checking them, and the order that sorts rows by both."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._data.frames import as_column, column
from sklong._messages import count, show


def key_column(frame: pd.DataFrame, label: Hashable | None, argument: Any, name: str) -> pd.Series | None:
    """A key from X or, if X has none, from the argument `name`."""
    if label is not None:
        return column(frame, label)
    return None if argument is None else as_column(argument, frame, name)


def positions_within(subject: Array) -> Array:
    """Each row's position among its subject's rows."""
    order = np.argsort(subject, kind="stable")
    starts = run_starts(subject[order])
    out = np.empty(len(subject), dtype=np.int32)
    out[order] = np.arange(len(subject)) - np.repeat(starts[:-1], np.diff(starts))
    return out


def sort_order(subject: Array, rank: Array, ids: pd.Series | None, times: pd.Series | None) -> Array | None:
    """The order by subject and then by `rank` in time, or None if rows are in it. Refuses a repeated pair."""
    key = subject * (int(rank.max()) + 1) + rank
    if (key[1:] > key[:-1]).all():
        return None
    order = np.argsort(key)
    key = key[order]
    repeated = key[1:] == key[:-1]
    if repeated.any() and ids is not None and times is not None:
        at = order[np.argmax(repeated)]
        raise ValueError(
            f"{count(int(repeated.sum()), 'row')} of X repeat a subject and time: {ids.name}={show(ids.iloc[at])} has "
            f"more than one row at {times.name}={show(times.iloc[at])}. Keep one row per subject and time: drop the "
            "duplicates or, if ids restart within sites, combine site and id into one column."
        )
    return order
