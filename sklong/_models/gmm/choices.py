"""The `moments` argument as masks. A mask has the residual's wave in rows and the covariate's wave in columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.coding import Coding
from sklong._messages import check_choice, count, listing, show

TEST = "test"
# Whether each type admits the covariate before the residual's wave, and after it.
TYPES = {"I": (True, True), "II": (False, True), "III": (False, False), "IV": (True, False)}
MAX_WAVES = 60
MAX_MOMENTS = 2000
FEWER = (
    'To have fewer, declare covariates as type "III" in moments=, pass masks that keep only short lags, raise '
    "significance if moments are tested, or use fewer waves or terms. Independence GEE needs no such moments."
)


@dataclass(frozen=True)
class Choice:
    mask: Array  # (term, residual wave, covariate wave): the moments declared, and those that may pass their test
    labels: list[str]  # per term: its type, "test" or "mask"

    @property
    def tested(self) -> Array:
        return np.array(self.labels) == TEST


def read_choice(moments: Any, coding: Coding, waves: pd.Index, n_planned: int) -> Choice:
    """Terms that `moments` does not reach are of type III. A mask may also cover all the planned waves."""
    terms = coding["terms"]
    masks, labels = [type_mask("III", len(waves))] * len(terms), ["III"] * len(terms)
    if isinstance(moments, Mapping):
        # A column's entry goes first, so that an entry for one of its terms overrides it.
        entries = [(_positions(key, coding), value, f"moments[{show(key)}]") for key, value in moments.items()]
        entries.sort(key=lambda entry: -len(entry[0]))
    else:
        entries = [(list(range(coding["intercept"], len(terms))), moments, "moments")]
    for positions, value, name in entries:
        if np.ndim(np.array(value, dtype=object)) == 0:
            check_choice(name, value, (TEST, *TYPES))
            mask, label = type_mask("I" if value == TEST else value, len(waves)), value
        else:
            mask, label = _read_mask(value, waves, n_planned, name), "mask"
        for j in positions:
            masks[j], labels[j] = mask, label
    if (size := sum(int(mask.sum()) for mask in masks)) > MAX_MOMENTS:
        raise ValueError(
            f"{count(len(terms), 'term')} and {count(len(waves), 'wave')} make {size:,} moments to use or test; the "
            f"limit is {MAX_MOMENTS:,}. {FEWER}"
        )
    return Choice(np.array(masks), labels)


def type_mask(kind: str, n_waves: int) -> Array:
    earlier, later = TYPES[kind]
    below = np.tri(n_waves, k=-1, dtype=bool)
    return np.eye(n_waves, dtype=bool) | (earlier & below) | (later & below.T)


def _positions(key: Any, coding: Coding) -> list[int]:
    if str(key) in coding["terms"]:
        return [coding["terms"].index(str(key))]
    if str(key) in coding["groups"]:
        return coding["groups"][str(key)]
    names = dict.fromkeys([*coding["groups"], *coding["terms"]])
    raise ValueError(f"moments names {show(key)}, which is no term of the model. Choose among {listing(names, 20)}.")


def _read_mask(value: Any, waves: pd.Index, n_planned: int, name: str) -> Array:
    size = len(waves)
    if isinstance(value, pd.DataFrame):
        labelled = all(axis.is_unique and waves.isin(axis).all() for axis in value.axes)
        if labelled:
            value = value.loc[waves, waves]
        elif not all(axis.equals(pd.RangeIndex(size)) or axis.equals(pd.RangeIndex(n_planned)) for axis in value.axes):
            raise ValueError(
                f"The mask in {name} must have each wave ({listing(waves)}) once in its index and once in its columns, "
                f"but has {listing(value.index)} and {listing(value.columns)}. Label it with the times."
            )
    cells = np.array(value, dtype=object)
    if cells.shape not in ((size, size), (n_planned, n_planned)):
        raise ValueError(
            f"The mask in {name} has shape {cells.shape}, but needs a row (the residual's wave) and a column (the "
            f"covariate's wave) for each of {count(size, 'wave')} ({listing(waves)}). A DataFrame labelled by time may "
            "cover more waves than the data. To give terms their own types, use a dict."
        )
    for cell in cells.flat:
        if cell is pd.NA or cell not in (0, 1):
            raise ValueError(f"The mask in {name} holds {show(cell)}. Use 1 or True to keep a moment, else 0 or False.")
    return cells[:size, :size].astype(bool)
