"""What a column holds: numbers, labels, or numbers that arrived as text."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data.frames import first_row
from sklong._messages import listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning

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
        odd = [label for label in labels[:1000] if isinstance(label, str) and not _parses(label)]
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
    texts = [str(label) for label in labels]
    words = [text for text in texts if text.strip().lower() not in _BLANKS]
    numeric = [text for text in words if _NUMBER.fullmatch(text)]
    if numeric and 2 * len(numeric) > len(words):
        examples = [text for text in texts if not _parses(text)][:2] or numeric[:2]
        raise ValueError(
            f"{what} holds numbers as text, such as {listing(examples)}. Convert it with pd.to_numeric, or read the "
            "file with read_csv's decimal=, thousands= and na_values=. If these are categories, use "
            '.astype("category").'
        )


def warn_near_duplicates(labels: Array | list[Any], what: str) -> set[str]:
    """Warn of labels that differ only by spaces or letter case, and return the labels without either."""
    folded = "".join("\0".join(map(str, labels)).casefold().split()).split("\0")
    different = set(folded)
    if len(different) < len(folded) == len(labels):
        later = int(pd.Index(folded).duplicated().argmax())
        warn(
            f"{what} has values that differ only by spaces, letter case or type, such as "
            f"{show(labels[folded.index(folded[later])])} and {show(labels[later])}. They count as different. If they "
            "are the same, clean the column with .astype(str).str.strip().str.lower().",
            DataWarning,
        )
    return different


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
    position = {level: at for at, level in enumerate(levels)}
    return np.array([position.get(label, -2) for label in labels.tolist()] + [-1], dtype=np.int32)[codes]
