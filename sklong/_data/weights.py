"""Row weights."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import values
from sklong._data.frames import first_row
from sklong._messages import show


def read_weights(series: pd.Series, what: str, some: bool = True) -> Array:
    """Checked weights. With `some`, one at least must be above zero."""
    weight = values.numbers(series, what).astype(float)
    if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise ValueError(
            f"{what} must not be negative, empty or infinite, but is {weight[bad][0]} at {first_row(series, bad)}. "
            "Correct it; a weight of 0 leaves a row out."
        )
    if some and not weight.any():
        raise ValueError(f"{what} is zero in every row. At least one weight must be non-zero.")
    return weight


def per_group(series: pd.Series, numbers: Array, codes: Array, ids: Array, unit: str, what: str, cure: str) -> Array:
    """The one value that each group, such as a subject, has in `numbers`, which stand for `series`."""
    one = np.zeros(len(ids), dtype=np.intp)
    one[codes] = np.arange(len(codes))
    expected = numbers[one][codes]
    differs = ~np.isclose(numbers, expected, rtol=1e-9, atol=0) if numbers.dtype.kind == "f" else numbers != expected
    if differs.any():
        at = int(np.argmax(differs))
        raise ValueError(
            f"{what} varies within {unit} {show(ids[codes[at]])}: it is both {show(series.iloc[at])} and "
            f"{show(series.iloc[one[codes[at]]])}. {cure}"
        )
    return numbers[one]


def require_subject_weights(weights: Iterable[Array], unit: Array, ids: Array, name: str, model: str) -> None:
    """Refuse weights that vary within a unit: a subject, or a household."""
    cure = (
        f"Under {model} a weight multiplies the {name}'s whole contribution, and weights that vary would bias it. "
        f"Give each {name} one weight, or use GEE with independence."
    )
    for numbers in weights:
        per_group(pd.Series(numbers), numbers, unit, ids, name, "The weight", cure)
