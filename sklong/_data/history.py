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
    known = np.empty(0) if history is None or not len(panel) else known_subjects(history, panel)
    if history is None or not (known >= 0).any():
        return Timeline(panel.subject, panel.wave, panel.time, values, np.arange(len(panel)), by_time)
    rows, subject = _remembered(history, known, outcome is None)
    subject, wave = np.concatenate([panel.subject, subject]), history["wave"][rows]
    time = np.concatenate(
        [panel.time, history["time"][rows] if "time" in history else panel.schema["grid"]["times"][wave]]
    )
    wave = np.concatenate([panel.wave, wave.astype(np.int64)])
    order = _merged_order(subject, time if by_time else wave, len(panel))
    subject, wave, time = subject[order], wave[order], time[order]

    old_values = history["values"][rows]
    if outcome is not None:
        old_values[history["wave"][rows] > _LAST_WAVE.get(), ..., outcome] = np.nan
    merged = np.concatenate([values, old_values])[order]
    return Timeline(subject, wave, time, merged, np.flatnonzero(order < len(panel)), by_time)


def _remembered(history: History, known: Array, only_visible: bool) -> tuple[Array, Array]:
    """The rows of the history that belong to the `known` subjects, and each one's subject in the panel."""
    found = np.flatnonzero(known >= 0)
    first = history["starts"][known[found]]
    sizes = history["starts"][known[found] + 1] - first
    rows, owner = run_rows(first, sizes), np.repeat(found, sizes)
    if only_visible and (hidden := history["wave"][rows] > _LAST_WAVE.get()).any():
        return rows[~hidden], owner[~hidden]
    return rows, owner


def _merged_order(subject: Array, time: Array, n_new: int) -> Array:
    """The order by subject and time, without the rows that tie with one of the first `n_new`."""
    key = pd.factorize(time, sort=True)[0]
    key += subject * (key.max() + 1)
    order = np.argsort(key, kind="stable")
    key = key[order]
    starts, new = run_starts(key), order < n_new
    replaced = np.repeat(new[starts[:-1]], np.diff(starts))  # among ties the new rows come first
    return order[~replaced | new]
