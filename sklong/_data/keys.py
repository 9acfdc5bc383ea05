"""Subjects and times: reading them, checking them, and the order that sorts rows by both."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._data.frames import as_column, column
from sklong._messages import count, show
from sklong._notes import warn
from sklong.exceptions import DataWarning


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


def sort_order(
    subject: Array, rank: Array, ids: pd.Series | None, times: pd.Series | None, repeats: bool = False
) -> Array | None:
    """The order by subject and then by `rank` in time, or None if rows are in it. Refuses ties unless `repeats`."""
    key = subject * (int(rank.max()) + 1) + rank
    if (key[1:] >= key[:-1] if repeats else key[1:] > key[:-1]).all():
        return None
    order = np.argsort(key, kind="stable" if repeats else None)
    key = key[order]
    repeated = key[1:] == key[:-1]
    if repeats or not repeated.any() or ids is None or times is None:
        return order
    at, other = np.sort(order[np.argmax(repeated) :][:2])
    rows, who = count(int(repeated.sum()), "row"), f"{ids.name}={show(ids.iloc[at])}"
    if times.iloc[at] != times.iloc[other]:
        raise ValueError(
            f"{rows} of X repeat a subject and wave: {who} has rows at {times.name}={show(times.iloc[at])} and "
            f"{times.name}={show(times.iloc[other])}, which fall on one wave. Keep one row per subject and wave, add a "
            'planned time to schedule, or use GEE or QLS with corr="markov", which works on the actual times.'
        )
    raise ValueError(
        f"{rows} of X repeat a subject and time: {who} has more than one row at {times.name}={show(times.iloc[at])}. "
        "Keep one row per subject and time: drop the duplicates or, if ids restart within sites, name the site in "
        "cluster=. For two eyes of one patient, make the eye the subject and the patient the cluster."
    )


def warn_if_shuffled(subject: Array, name: Hashable, model: str) -> None:
    """For rows without a time, whose order stands for it."""
    if _look_shuffled(subject):
        warn(
            f"The rows look shuffled: they are neither grouped by {show(name)} nor listed wave by wave. Without time=, "
            f"{model} takes the order of a subject's rows as their order in time. Name the time column in time=.",
            DataWarning,
        )


def _look_shuffled(subject: Array) -> bool:
    """Whether a subject's successive rows lie as far apart, and as irregularly, as in a random order."""
    if (subject[1:] >= subject[:-1]).all():
        return False
    n, sizes, order = len(subject), np.bincount(subject), np.argsort(subject, kind="stable")
    same = np.diff(subject[order]) == 0
    earlier, later = order[:-1][same], order[1:][same]
    if len(earlier) < 30 or np.mean(later - earlier == 1) > 0.3:
        return False
    distance = (later - earlier) * (sizes[subject[later]] + 1) / (n + 1)  # about exponential with mean 1, if shuffled
    if distance.mean() < max(0.85, 1 - 2 / np.sqrt(len(distance))) or np.mean(distance < 0.2 * distance.mean()) < 0.075:
        return False
    # Rows listed wave by wave make few passes in which no subject comes twice.
    following = np.full(n, n)
    following[earlier] = later
    end_of_pass, at = np.minimum.accumulate(following[::-1])[::-1], 0
    for _ in range(2 * int(sizes.max())):
        at = end_of_pass[at]
        if at == n:
            return False
    return True
