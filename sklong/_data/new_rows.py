"""Building a panel to predict for, from what fit learned."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import targets
from sklong._data.clusters import split_by_cluster
from sklong._data.coding import Columns, apply_coding
from sklong._data.frames import as_frame, column
from sklong._data.ids import refuse_empty
from sklong._data.keys import key_column, positions_within, sort_order
from sklong._data.panel import Panel, Schema
from sklong._data.rows import (
    assemble,
    code_subjects,
    complete_rows,
    needed_columns,
    stacked_by_response,
)
from sklong._data.schedule import at_planned_times, warn_outside
from sklong._data.waves import is_scheduled, place, read_times
from sklong._messages import listing
from sklong._notes import warn
from sklong.exceptions import DataWarning


def read_new(
    schema: Schema,
    X: Any,
    *,
    keyed: bool,
    observed: Any = None,
    groups: Any = None,
    time: Any = None,
    only: Array | None = None,
) -> Panel:
    """The panel to predict for. Unless `keyed`, each row stands alone and X needs no key and no trials.

    `only` marks the rows to use, which must be complete; by default all the complete ones.
    """
    frame = conform(schema["columns"], schema["named"], schema["owner"], X)
    cluster = None
    if keyed:
        id_column, time_column = new_keys(schema, frame, groups, time)
        subject, ids = code_subjects(id_column, len(frame))
        if schema.get("cluster") is not None and id_column is not None:
            subject, ids, cluster = split_by_cluster(subject, ids, column(frame, schema["cluster"]))
        if time_column is None:
            wave = positions_within(subject)
            times, rank = wave.astype(float), wave
        else:
            refuse_empty(time_column, "time")
            times = read_times(schema["grid"], time_column)
            wave = place(schema["grid"], times)
            by_wave = is_scheduled(schema["grid"]) and not schema.get("by_time")
            rank = wave if by_wave else pd.factorize(times, sort=True)[0]
            if only is None:
                warn_outside(schema["grid"], time_column, times)
        order = sort_order(subject, rank, id_column, time_column, schema.get("repeats", False))
    else:
        subject, ids = code_subjects(None, len(frame))
        wave, times, order = np.zeros(len(frame), dtype=np.int32), np.zeros(len(frame)), None

    number_labels = {role: label for role, label in schema["numbers"].items() if keyed or role != "trials"}
    used = {name: list(coding["levels"]) for name, coding in schema["codings"].items()}
    needed = needed_columns(used, number_labels, schema["by_response"])
    usable = complete_rows(frame, needed, schema["missing"], schema["codings"].values()) if only is None else only
    kept_frame = frame if usable.all() else frame[usable]
    columns = {}
    for name, coding in schema["codings"].items():
        source = kept_frame
        if name in schema.get("on_schedule", ()) and len(source):
            source = at_planned_times(source, schema["time"], schema["grid"])
        if schema["by_response"]:
            source = stacked_by_response(source, used[name], schema["target"]["names"])
        empty = Columns(coding["terms"], coding["intercept"], [np.empty(0)] * len(coding["terms"]))
        columns[name] = apply_coding(coding, source) if len(source) else empty
    panel = assemble(schema, frame, usable, order, columns, number_labels, subject, ids, wave)
    panel.new_times = times[panel.rows]
    if cluster is not None:
        panel.cluster = cluster.of(subject[panel.rows[panel.starts[:-1]]])
    if observed is not None:
        # A fold can lack one category of an ordinal scale; a third value of a binary outcome is a mistake.
        unseen = "raise" if schema["target"]["kind"] == "binary" else "empty"
        outcomes = targets.as_outcomes(observed, frame, "observed")
        outcomes = outcomes if only is None else outcomes.where(np.broadcast_to(only[:, None], outcomes.shape))
        panel.y = targets.encode(schema["target"], outcomes, "observed", unseen=unseen)[panel.rows]
    return panel


def conform(columns: list[Hashable], named: bool, owner: str, X: Any) -> pd.DataFrame:
    """X as a frame with the labels seen in fit. Columns go by name if both have names, otherwise by position."""
    frame, has_names = as_frame(X)
    if has_names and named:
        return frame
    if frame.shape[1] != len(columns):
        raise ValueError(f"X has {frame.shape[1]} features, but {owner} is expecting {len(columns)} features as input.")
    if named and all(isinstance(label, str) for label in columns):
        warn(
            f"X does not have valid feature names, but {owner} was fitted with feature names. Its columns are taken "
            f"to be {listing(columns)}, in that order.",
            DataWarning,
        )
    frame = frame.copy(deep=False)
    frame.columns = columns
    return frame


def new_keys(schema: Schema, frame: pd.DataFrame, groups: Any, time: Any) -> tuple[pd.Series | None, pd.Series | None]:
    """The subject and time of new rows, from wherever fit had them."""
    id_column = key_column(frame, schema["subject"], groups, "groups")
    time_column = key_column(frame, schema["time"], time if schema["has_time"] else None, "time")
    for name, fitted, found in (
        ("groups", schema["has_subject"], id_column),
        ("time", schema["has_time"], time_column),
    ):
        if fitted and found is None:
            raise ValueError(
                f"{schema['owner']} was fitted with {name}=, and this prediction needs it too. Pass {name}= here, or "
                "put the keys in X and name them in subject= and time=, which also works inside scorers."
            )
    return id_column, time_column
