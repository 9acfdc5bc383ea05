"""What fit remembers of each training row, and its merger with the rows to predict."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_rows, run_starts
from sklong._data.clusters import match_pairs
from sklong._data.ids import match_ids
from sklong._data.panel import Panel
from sklong._data.waves import is_scheduled

_LAST_WAVE: ContextVar[float] = ContextVar("sklong_last_wave", default=np.inf)


class _Actual(TypedDict, total=False):
    time: Array  # (rows,) under a schedule; otherwise the waves give them
    clusters: Array  # (subjects,) the id of each one's cluster


class History(_Actual):
    """Plain data: it is part of the stored format."""

    ids: Array  # (subjects,)
    starts: Array  # (subjects + 1,)
    wave: Array  # (rows,)
    values: Array  # (rows, ...) whatever the estimator needs of an earlier row


def remember(panel: Panel, values: Array) -> History | None:
    """None without both keys, since a new row then cannot be placed after a training row."""
    if not (panel.schema["has_subject"] and panel.schema["has_time"]):
        return None
    wave = panel.wave.astype(np.min_scalar_type(panel.n_waves))
    history = History(ids=panel.ids.copy(), starts=panel.starts, wave=wave, values=values)
    if is_scheduled(panel.schema["grid"]):
        history["time"] = panel.time
    if panel.cluster is not None:
        history["clusters"] = panel.cluster.ids[panel.cluster.codes]
    return history


@dataclass(frozen=True)
class Timeline:
    """A panel's rows together with its subjects' remembered ones, sorted by subject and time."""

    subject: Array
    wave: Array
    time: Array
    values: Array
    new: Array  # where the panel's rows are, in the panel's order
    by_time: bool = False  # rows at one wave follow each other if their actual times differ

    @cached_property
    def starts(self) -> Array:
        return run_starts(self.subject)

    @cached_property
    def leading(self) -> Array:
        """For each row of the panel, the first row here of its subject at its wave: those before it are its past."""
        opens = np.r_[True, (np.diff(self.subject) != 0) | (np.diff(self.time if self.by_time else self.wave) != 0)]
        return np.maximum.accumulate(opens * np.arange(len(opens)))[self.new]


def known_subjects(history: History, panel: Panel) -> Array:
    """The position in the history of each of the panel's subjects, or -1."""
    if panel.cluster is None:
        return match_ids(history["ids"], panel.ids)
    return match_pairs((history["clusters"], history["ids"]), (panel.cluster.ids[panel.cluster.codes], panel.ids))


@contextmanager
def remembering_until(wave: float) -> Iterator[None]:
    """Inside the block, forecasts use no remembered outcome from a later wave."""
    token = _LAST_WAVE.set(wave)
    try:
        yield
    finally:
        _LAST_WAVE.reset(token)


def timeline(history: History | None, panel: Panel, values: Array, outcome: int | slice | None = None) -> Timeline:
    """Merge history into a panel whose rows have `values`. At the same subject and time, the panel's rows win.

    A row that `remembering_until` hides is left out or, given the place of the `outcome` on the last axis of its
    values, loses only that.
    """
    by_time = panel.schema.get("by_time", False)
    alone = Timeline(panel.subject, panel.wave, panel.time, values, np.arange(len(panel)), by_time)
    if history is None or not len(panel):
        return alone
    known = known_subjects(history, panel)
    found = np.flatnonzero(known >= 0)
    if not len(found):
        return alone
    first = history["starts"][known[found]]
    sizes = history["starts"][known[found] + 1] - first
    rows, owner = run_rows(first, sizes), np.repeat(found, sizes)
    old_values, hidden = history["values"][rows], history["wave"][rows] > _LAST_WAVE.get()
    if outcome is None:
        rows, owner, old_values = rows[~hidden], owner[~hidden], old_values[~hidden]
    else:
        old_values[hidden, ..., outcome] = np.nan
    old_wave = history["wave"][rows].astype(np.int64)

    subject = np.concatenate([panel.subject, owner])
    wave = np.concatenate([panel.wave, old_wave])
    old_time = history["time"][rows] if "time" in history else panel.schema["grid"]["times"][old_wave]
    time = np.concatenate([panel.time, old_time])
    rank = pd.factorize(time if by_time else wave, sort=True)[0]
    key = subject * (rank.max() + 1) + rank
    order = np.argsort(key, kind="stable")
    starts = run_starts(key[order])
    replaced = np.repeat(order[starts[:-1]] < len(panel), np.diff(starts))  # among ties the panel's rows come first
    order = order[~replaced | (order < len(panel))]
    merged = np.concatenate([values, old_values])
    new = np.flatnonzero(order < len(panel))
    return Timeline(subject[order], wave[order], time[order], merged[order], new, by_time)
