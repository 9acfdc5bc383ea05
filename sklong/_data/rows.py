"""Choosing the usable rows and sorting them, for fit and prediction alike."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._data import values
from sklong._data.coding import Coding, Columns
from sklong._data.frames import column, first_row
from sklong._data.ids import read_ids
from sklong._data.panel import Panel, Schema
from sklong._messages import count, show

RESPONSE = "response"


def code_subjects(id_column: pd.Series | None, n_rows: int) -> tuple[Array, Array]:
    return (np.arange(n_rows), np.arange(n_rows)) if id_column is None else read_ids(id_column)


def needed_columns(used: dict[str, list[Hashable]], numbers: dict[str, Hashable], by_response: bool) -> list[Hashable]:
    labels = dict.fromkeys([*(label for labels in used.values() for label in labels), *numbers.values()])
    return [label for label in labels if not (by_response and label == RESPONSE)]


def stacked_by_response(frame: pd.DataFrame, labels: list[Hashable], responses: list[str]) -> pd.DataFrame:
    """One copy of the rows per response, with the categorical `response`."""
    at = np.tile(np.arange(len(frame)), len(responses))
    data = {label: column(frame, label).array.take(at) for label in labels if label != RESPONSE}
    data[RESPONSE] = pd.Categorical.from_codes(np.repeat(np.arange(len(responses)), len(frame)), pd.Index(responses))
    return pd.DataFrame(data, index=frame.index.take(at))


def complete_rows(
    frame: pd.DataFrame, labels: list[Hashable], missing: str, codings: Iterable[Coding] | None = None
) -> Array:
    """Which rows have a value in every column of `labels`. In prediction, `codings` say which blanks are levels."""
    fitted = {label: levels for coding in codings or () for label, levels in coding["levels"].items()}
    complete = np.ones(len(frame), dtype=bool)
    for label in labels:
        series, what = column(frame, label), f"Column {show(label)}"
        if values.is_numeric(series):
            numbers = values.numbers(series, what)
            if numbers.dtype.kind != "f" or np.isfinite(numbers).all():
                continue
            values.refuse_infinite(series, numbers, what)
            empty = np.isnan(numbers)
        else:
            empty = series.isna().to_numpy()
            if missing == "drop":
                empty = empty | values.blank_cells(series, None if codings is None else fitted.get(label) or [])
        if missing == "raise" and empty.any():
            raise ValueError(
                f"{what} is empty (NaN) in {count(int(empty.sum()), 'row')}, first at {first_row(series, empty)}. "
                'Impute it, or set missing="drop" to leave such rows out.'
            )
        complete &= ~empty
    return complete


def with_outcomes(outcomes: pd.DataFrame, complete: Array, missing: str) -> tuple[Array, int]:
    """Which complete rows have some outcome, and how many of their cells are empty."""
    empty = outcomes.isna().to_numpy()
    if missing == "raise" and empty.any():
        j = int(np.argmax(empty.any(axis=0)))
        raise ValueError(
            f"The response {outcomes.columns[j]!r} in y is empty (NaN) in {count(int(empty[:, j].sum()), 'row')}, "
            f'first at {first_row(outcomes, empty[:, j])}. Set missing="drop" to leave such cells out.'
        )
    return (complete & ~empty.all(axis=1), int(empty[complete].sum())) if empty.any() else (complete, 0)


def assemble(
    schema: Schema,
    frame: pd.DataFrame,
    usable: Array,
    order: Array | None,
    columns: dict[str, Columns],
    number_labels: dict[str, Hashable],
    subject: Array,
    ids: Array,
    wave: Array,
) -> Panel:
    """Sort the usable rows. `order` sorts all rows, and is None if they are sorted."""
    rows = among = np.arange(len(frame)) if order is None else order
    if not usable.all():
        rows = rows[usable[rows]]
        among = (np.cumsum(usable) - 1)[rows]
    if order is not None or len(rows) < len(frame):
        subject, wave = subject[rows], wave[rows]
    if len(rows) < len(frame):
        starts = run_starts(subject)
        subject, ids = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), ids[subject[starts[:-1]]]
    numbers = {
        role: values.numbers(column(frame, label), f"The {role} column {show(label)}")[rows].astype(float)
        for role, label in number_labels.items()
    }
    return Panel(schema, frame.index, rows, among, columns, numbers, subject, ids, wave)
