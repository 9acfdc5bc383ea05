"""Reference grids: every combination of some columns' values, with the other covariates at a typical one."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.coding import is_factor
from sklong._data.frames import column
from sklong._messages import listing
from sklong._protocol import Model

MAX_GRID = 200_000


def is_discrete(model: Model, series: pd.Series) -> bool:
    codings = model.schema["codings"].values()
    return not values.is_numeric(series) or any(is_factor(coding, series.name) for coding in codings)


def mean_of(series: pd.Series, weight: Array | None = None) -> float:
    return float(np.average(values.numbers(series, f"Column {series.name!r}"), weights=weight))


def combinations(frame: pd.DataFrame, settings: Mapping[Hashable, list[Any]]) -> pd.DataFrame:
    """One row per combination, the first column changing slowest. Categorical columns keep their categories."""
    shape = [len(options) for options in settings.values()]
    if prod(shape) > MAX_GRID:
        raise ValueError(
            f"The columns {listing(label for label, options in settings.items() if len(options) > 1)} have "
            f"{prod(shape):,} combinations; the limit is {MAX_GRID:,}. Merge levels, or use marginal_effects."
        )
    at = np.indices(shape).reshape(len(shape), prod(shape))
    data = {}
    for (label, options), codes in zip(settings.items(), at, strict=True):
        categorical = label in frame.columns and values.is_categorical(frame[label])
        known = categorical and pd.Index(options).isin(frame[label].cat.categories).all()
        data[label] = pd.Series(options, dtype=frame[label].dtype if known else None).array.take(codes)
    return pd.DataFrame(data, index=pd.RangeIndex(prod(shape)))


def shares(frame: pd.DataFrame, levels: Mapping[Hashable, list[Any]], weight: Array) -> Array:
    """The weighted share of the rows that each combination of `levels` has, in the order of `combinations`."""
    cell = np.zeros(len(frame), dtype=np.intp)
    for label, options in levels.items():
        cell = cell * len(options) + np.maximum(values.codes_in(column(frame, label), options), 0)
    return np.bincount(cell, weight, prod(map(len, levels.values()))) / weight.sum()


def listed(names: Any) -> list[Any]:
    return [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]
