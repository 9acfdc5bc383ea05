"""Subjects and times: reading them, checking them, and the order that sorts rows by both."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._core.arrays import Array, run_starts
from sklong._panel.frames import as_column, column, first_row
from sklong._panel.messages import count, show
from sklong._panel.values import warn_near_duplicates


def key_column(frame: pd.DataFrame, label: Hashable | None, argument: Any, name: str) -> pd.Series | None:
    """A key from X or, if X has none, from the argument `name`."""
    if label is not None:
        return column(frame, label)
    return None if argument is None else as_column(argument, frame, name)


def refuse_empty(series: pd.Series, role: str, empty: Array | None = None) -> None:
    empty = series.isna().to_numpy() if empty is None else empty
    if empty.any():
        raise ValueError(
            f"The {role} column {show(series.name)} is empty (missing or NaN) in {count(int(empty.sum()), 'row')}, "
            f"first at {first_row(series, empty)}. Such a row cannot be placed: fill it in, or leave it out with "
            f"dropna(subset=[{show(series.name)}])."
        )


def read_ids(series: pd.Series, role: str = "subject") -> tuple[Array, Array]:
    """Codes in order of first appearance, and the id that each stands for."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu" and series.is_monotonic_increasing:
        starts = run_starts(series.to_numpy())
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), series.to_numpy()[starts[:-1]]
    codes, index = pd.factorize(series)
    refuse_empty(series, role, codes < 0)
    ids = np.asarray(index)
    if ids.dtype.kind == "f" and np.abs(ids).max() >= 2.0 ** (np.finfo(ids.dtype).nmant + 1):
        raise ValueError(
            f"The {role} column {show(series.name)} holds floats as large as {np.abs(ids).max():.0f}, where different "
            "ids round to the same value. Read it as text or as integers: read_csv(..., dtype={"
            f"{show(series.name)}: str}})."
        )
    if ids.dtype == object:
        labels = ids.tolist()
        if "" in warn_near_duplicates(labels, f"The {role} column {show(series.name)}"):
            refuse_empty(series, role, np.array([not str(label).strip() for label in labels])[codes])
    return codes, ids


def id_ranks(ids: Array) -> Array:
    """Each id's rank, for choices among subjects that must not depend on the order of rows."""
    try:
        order = np.argsort(ids, kind="stable")
    except TypeError:
        order = np.argsort(ids.astype(str), kind="stable")
    return np.argsort(order)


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
