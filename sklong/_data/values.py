"""What a column holds: numbers, labels, or numbers that arrived as text."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data.frames import first_row
from sklong._data.labels import decoded, is_blank, is_text
from sklong._messages import listing, show

_NUMBER = re.compile(r"[\s<>≤≥~$€£(+\-−]*(\d[\d.,'’\s]*|[.,]\d+)([eE][+-]?\d+)?[\s%$€£)]*")
_BLANKS = {"", ".", "-", "?", "na", "n/a", "nan", "null", "#n/a"}
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_categorical(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_numeric(series: pd.Series) -> bool:
    if series.dtype == object:
        return types.infer_dtype(series, skipna=True) in _NUMERIC_OBJECTS
    if types.is_complex_dtype(series.dtype):
        raise ValueError(f"Complex data not supported: {show(series.name)} holds complex numbers.")
    return not is_categorical(series) and (types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype))


def numbers(series: pd.Series, what: str) -> Array:
    """A column's numbers, NaN where empty. A plain NumPy column is not copied, and keeps its dtype."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return series.to_numpy()
    if is_categorical(series):
        series = series.astype(object)
    if not is_numeric(series):
        labels = series.dropna().unique()
        odd = [label for label in labels[:1000] if is_text(label) and not _parses(decoded(label))]
        raise ValueError(
            f"{what} must hold numbers, but holds {listing(odd or labels, 3)}. Convert it with pd.to_numeric, or read "
            "the file with read_csv's decimal=, thousands= and na_values=."
        )
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def refuse_infinite(series: pd.Series, values: Array, what: str) -> None:
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{what} holds infinity ({values[infinite][0]} at {first_row(series, infinite)}). Correct those values, "
            'or make them NaN and set missing="drop".'
        )


def refuse_numbers_as_text(labels: Iterable[Any], what: str) -> None:
    """Text that is mostly numbers is a column that failed to parse, not a set of categories."""
    texts = [str(decoded(label)) for label in labels]
    words = [text for text in texts if text.strip().lower() not in _BLANKS]
    numeric = [text for text in words if _NUMBER.fullmatch(text)]
    if numeric and 2 * len(numeric) > len(words):
        examples = [text for text in texts if not _parses(text)][:2] or numeric[:2]
        raise ValueError(
            f"{what} holds numbers as text, such as {listing(examples)}. Convert it with pd.to_numeric, or read the "
            "file with read_csv's decimal=, thousands= and na_values=. If these are categories, use "
            '.astype("category").'
        )


def blank_cells(series: pd.Series, fitted: list[Any] | None = None) -> Array:
    """Where blank text stands for an unknown value.

    It does not if it is among the `fitted` levels or, in fit, beside a single label, where it is a box left unticked.
    """
    none = np.zeros(len(series), dtype=bool)
    if series.dtype.kind in "fiubcmM":
        return none
    try:
        codes, found = (series.cat.codes, series.cat.categories) if is_categorical(series) else pd.factorize(series)
    except TypeError:  # containers, which are refused later
        return none
    labels = found.tolist()
    blank = [is_blank(label) for label in labels]
    if fitted is not None:
        kept = {decoded(level) for level in fitted}
        blank = [flag and decoded(label) not in kept for flag, label in zip(blank, labels, strict=True)]
    elif blank.count(False) < 2:
        return none
    return np.array([*blank, False])[codes]


def without_blanks(series: pd.Series, fitted: list[Any] | None = None) -> pd.Series:
    """With NaN in the `blank_cells`."""
    blank = blank_cells(series, fitted)
    if not blank.any():
        return series
    return (series.astype(object) if series.dtype.kind == "S" else series).mask(blank)


def spelled_as(series: pd.Series, fitted: list[Any]) -> pd.Series:
    """Labels in str or in bytes as in fit, and NaN for a blank that fit did not have."""
    series = without_blanks(series, fitted)
    if not is_text(fitted[0]) or {type(label) for label in distinct(series)} <= {type(fitted[0])}:
        return series
    twins = {decoded(level): level for level in fitted}

    def twin(label: Any) -> Any:
        other = label.encode() if isinstance(label, str) and isinstance(fitted[0], bytes) else decoded(label)
        return twins.get(decoded(label), other)

    return series.map(twin, na_action="ignore")


def distinct(series: pd.Series) -> list[Any]:
    """The values present: in a categorical's own order, otherwise sorted."""
    if is_categorical(series):
        return series.cat.remove_unused_categories().cat.categories.tolist()
    try:
        labels = pd.factorize(series)[1].tolist()
    except TypeError:
        raise TypeError(
            f"Each value in the X argument must be a string or a number, but {show(series.name)} holds containers."
        ) from None
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def codes_in(series: pd.Series, levels: list[Any]) -> Array:
    """Each value's position among `levels`: -1 if it is empty, -2 if it is not among them."""
    codes, labels = pd.factorize(series)
    position = {decoded(level): at for at, level in enumerate(levels)} | {level: at for at, level in enumerate(levels)}
    found = [position.get(label, position.get(decoded(label), -2)) for label in labels.tolist()]
    return np.array([*found, -1], dtype=np.int32)[codes]
