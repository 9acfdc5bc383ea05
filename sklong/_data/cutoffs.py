"""Cutoffs that turn scores into 0 and 1, learned per response and group."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.attendance import warn_stray_times
from sklong._data.ids import refuse_empty
from sklong._data.schedule import fit_waves
from sklong._data.waves import Grid, is_scheduled, place, read_times
from sklong._messages import check_flag, check_number, listing, show


class Cutoffs(TypedDict):
    """Plain data: it is part of the stored format."""

    table: pd.DataFrame  # groups by responses
    grid: Grid | None  # if the groups have an order
    inclusive: bool


def _scores(frame: pd.DataFrame) -> Array:
    out = np.empty(frame.shape)
    for j, (name, series) in enumerate(frame.items()):
        out[:, j] = values.numbers(series, f"The score {show(name)}")
        values.refuse_infinite(series, out[:, j], f"The score {show(name)}")
    return out


def fit_cutoffs(
    frame: pd.DataFrame, by: pd.Series | None, quantile: Any, threshold: Any, inclusive: bool, schedule: Any = None
) -> Cutoffs:
    check_flag("inclusive", inclusive)
    scores, names = _scores(frame), list(frame.columns)
    if threshold is not None:
        return Cutoffs(
            table=pd.DataFrame([_thresholds(threshold, names)], ["all"], names), grid=None, inclusive=inclusive
        )
    check_number("quantile", quantile, 0, 1, strict=True)
    grid, labels, codes = None, pd.Index(["all"]), np.zeros(len(frame), dtype=int)
    if by is not None:
        refuse_empty(by, "by")
        try:
            grid, codes, _ = fit_waves(by, schedule)
            labels = grid["labels"]
        except ValueError:  # groups with no order, such as sites
            if schedule is not None:
                raise
            labels = pd.Index(values.distinct(by))
            codes = values.codes_in(by, labels.tolist())
        if len(labels) > max(20, len(frame) / 2):
            raise ValueError(
                f"by={show(by.name)} has {len(labels):,} values in {len(frame):,} rows, too few each for a quantile. "
                "Give a column of waves or groups, such as a visit number."
            )
        if grid is not None:
            cure = "Give by= the planned visit; DichotomizedClassifier also follows its estimator's schedule=[...]."
            warn_stray_times(grid, codes, None, "the cutoffs", cure)
    table = pd.DataFrame(scores, columns=names).groupby(codes).quantile(quantile).reindex(range(len(labels)))
    if grid is not None:
        table = table.ffill().bfill()  # a wave with no score takes its neighbour's cutoff
    table.index = labels.rename(None if by is None else by.name)
    if table.isna().any(axis=None):
        row, column = np.argwhere(table.isna().to_numpy())[0]
        where = "" if by is None else f" where {show(by.name)} is {show(labels[row])}"
        raise ValueError(
            f"The score {show(names[column])} is always empty{where}, so it has no quantile. Leave it out."
        )
    return Cutoffs(table=table, grid=grid, inclusive=inclusive)


def _thresholds(threshold: Any, names: list[Any]) -> list[float]:
    if isinstance(threshold, Mapping):
        found: list[Any] = [threshold.get(name) for name in names]
    else:
        found = list(threshold) if np.ndim(threshold) else [threshold] * len(names)
    if len(found) != len(names) or not all(isinstance(v, int | float | np.number) and np.isfinite(v) for v in found):
        raise ValueError(f"threshold must be one number, or one for each of {listing(names)}; got {show(threshold)}.")
    return [float(value) for value in found]


def apply_cutoffs(cutoffs: Cutoffs, frame: pd.DataFrame, by: pd.Series | None) -> Array:
    """1 above the cutoff, 0 below and NaN where empty. A new wave takes the cutoff of the latest one before it."""
    table, grid, codes = cutoffs["table"], cutoffs["grid"], np.zeros(len(frame), dtype=int)
    if by is not None:
        refuse_empty(by, "by")
        if grid is not None and is_scheduled(grid):
            codes = np.minimum(place(grid, read_times(grid, by)), len(table) - 1)
        elif grid is not None:
            codes = np.maximum(np.searchsorted(grid["times"], read_times(grid, by), side="right") - 1, 0)
        elif ((codes := values.codes_in(by, table.index.tolist())) < 0).any():
            raise ValueError(
                f"by={show(by.name)} holds {show(by.iloc[int(np.argmin(codes))])}, a group not seen in fit "
                f"({listing(table.index)}), so it has no cutoff. Fit on rows that include it."
            )
    scores, limits = _scores(frame), table.to_numpy()[codes]
    return np.where(np.isnan(scores), np.nan, scores >= limits if cutoffs["inclusive"] else scores > limits)
