"""Outcomes as a float matrix: numbers, or class codes, with NaN for an empty cell."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from sklong._arrays import Array
from sklong._data import values
from sklong._data.frames import check_alignment, first_row, to_pandas
from sklong._data.labels import decoded, is_text, warn_blank, warn_near_duplicates
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning

MAX_CLASSES = 50


class Target(TypedDict):
    kind: str  # "numbers", "binary", "ordinal" or "nominal"
    names: list[str]
    classes: list[Array] | None  # None for numbers


def as_outcomes(y: Any, frame: pd.DataFrame, name: str = "y") -> pd.DataFrame:
    """y as a frame with X's index and one named column per response."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = to_pandas(y)
    check_alignment(y, frame, name)
    if isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        label = getattr(y, "name", None)
        y = pd.Series(y).to_frame("y" if label is None else label)
    if not isinstance(y, pd.DataFrame):
        if hasattr(y, "tocsr"):
            raise TypeError(f"{name} is sparse. Make it dense with .toarray().")
        array = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have one value per row and response, but has shape {array.shape}.")
        names = ["y"] if array.ndim == 1 else [f"y{j}" for j in range(array.shape[1])]
        y = pd.DataFrame(array, columns=names, dtype=object if array.dtype == object else None, copy=False)
        y = y.infer_objects()
    if len(y) != len(frame) or not y.shape[1]:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {count(len(frame), 'row')}, and {name} has shape {y.shape}."
        )
    names = [str(label) for label in y.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"The columns of {name} need different names, but are {listing(names)}. Rename them.")
    y = y.copy(deep=False)
    y.index, y.columns = frame.index, names
    return y


def check_single(y: Any, outcomes: pd.DataFrame, owner: str) -> None:
    if outcomes.shape[1] > 1:
        raise ValueError(
            f"{owner} models one response, but y has {outcomes.shape[1]} columns ({listing(outcomes.columns)}). Fit "
            "one column at a time, as sklong.model_selection.compare does, or use a joint model."
        )
    if isinstance(y, np.ndarray) and y.ndim == 2:
        warn("A column-vector y was passed when a 1d array was expected. Use y.ravel().", DataConversionWarning)


def without_blanks(outcomes: pd.DataFrame, missing: str, categories: Any = None) -> pd.DataFrame:
    """Under missing="drop", blank text as NaN, unless `categories` lists it."""
    if missing != "drop" or all(dtype.kind in "fiub" for dtype in outcomes.dtypes):
        return outcomes
    declared = declared_categories(categories, list(outcomes.columns))
    outcomes = outcomes.copy(deep=False)
    for name in outcomes.columns:
        outcomes[name] = values.without_blanks(outcomes[name], declared.get(name)).array
    return outcomes


def fit_target(outcomes: pd.DataFrame, kind: str, categories: Any = None) -> Target:
    """Learn the classes."""
    names = list(outcomes.columns)
    if kind == "numbers":
        return Target(kind=kind, names=names, classes=None)
    declared = declared_categories(categories, names)
    return Target(
        kind=kind, names=names, classes=[_classes(outcomes[name], kind, declared.get(name)) for name in names]
    )


def declared_categories(categories: Any, names: list[str]) -> dict[str, list[Any]]:
    """`categories` as a mapping: it may also be one list for all responses, or a list of lists."""
    if categories is None:
        return {}
    if isinstance(categories, Mapping):
        declared = {str(name): list(levels) for name, levels in categories.items()}
    elif isinstance(categories, str) or not np.iterable(categories):
        raise ValueError(f"categories must be a list, or a dict from response to list; got {show(categories)}.")
    elif any(np.ndim(level) == 0 for level in categories):
        declared = {name: list(categories) for name in names}
    else:
        if len(lists := list(categories)) != len(names):
            raise ValueError(f"categories has {count(len(lists), 'list')}, but y has {count(len(names), 'column')}.")
        declared = {name: list(levels) for name, levels in zip(names, lists, strict=True)}
    for name, levels in declared.items():
        if name not in names:
            raise ValueError(f"categories names {name!r}, which is not a column of y ({listing(names)}).")
        if len(set(levels)) < len(levels):
            raise ValueError(f"categories repeats a value for {name!r}: {listing(levels)}. List each once.")
    return declared


def _classes(series: pd.Series, kind: str, declared: list[Any] | None) -> Array:
    what = f"The response {series.name!r}"
    labels = values.distinct(series)
    ordered = values.is_categorical(series) and series.cat.ordered
    numeric = not any(map(is_text, labels))
    if values.is_numeric(series):
        values.refuse_infinite(series, values.numbers(series, what), what)
        fractions = [label for label in labels if label != int(label)]
        # A few fractions, such as 0, 0.5 and 1, each seen again and again, are a scale and not a measurement.
        if fractions and declared is None and len(labels) > max(2, min(12, series.count() / 10)):
            raise ValueError(
                f"Unknown label type: continuous. {what} has {len(labels):,} values, such as {listing(fractions[:2])}. "
                "Use a regressor, or cut it into classes as DichotomizedClassifier does."
            )
    elif not numeric:
        warn_near_duplicates(labels[:1000], what)
        if declared is None:
            warn_blank(labels, what)
    if len(labels) < 2:
        found = f"is always {show(labels[0])}" if labels else "is empty in every row"
        raise ValueError(
            f"{what} never varies: it {found}, so there is only one class. Use rows with at least two, and a "
            "sample_weight, if any, that keeps them."
        )
    if kind == "binary" and len(labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. {what} has {len(labels):,} values ({listing(labels)}). Recode "
            "it to two, with NaN for an empty cell, or use OrdinalGEEClassifier or DichotomizedClassifier."
        )
    if len(labels) > MAX_CLASSES:
        raise ValueError(
            f"{what} has {len(labels):,} classes; the limit is {MAX_CLASSES}. Merge some, or use a regressor."
        )

    if declared is not None:
        twins = {decoded(label): label for label in labels if is_text(label)}
        declared = [label if label in labels else twins.get(decoded(label), label) for label in declared]
        if extra := [label for label in labels if label not in declared]:
            raise ValueError(f"{what} holds {listing(extra)}, which categories= does not list. Add it in its place.")
        if unused := [label for label in declared if label not in labels]:
            warn(f"{what} never takes {listing(unused)} in these rows, so the model leaves that out.", DataWarning)
        labels = [label for label in declared if label in labels]
    elif kind == "ordinal" and not ordered and not numeric:
        raise ValueError(
            f"{what} holds text with no stated order ({listing(labels)}); it is never sorted by alphabet. Make it an "
            'ordered categorical, use numbers, pass categories=[...], or set link="multinomial" if it has no order.'
        )
    elif kind == "binary" or not ordered:  # scikit-learn's scorers take the greater label as the event
        labels = sorted(labels, key=None if numeric or all(isinstance(label, bytes) for label in labels) else str)
    classes = np.array(labels)
    return classes if classes.dtype.kind in "biuf" else np.array(labels, dtype=object)


def in_fitted_order(outcomes: pd.DataFrame, names: list[str], name: str) -> pd.DataFrame:
    """The responses seen in fit: by name if they have those names, otherwise by position."""
    if list(outcomes.columns) == names:
        return outcomes
    if set(outcomes.columns) == set(names):
        return outcomes[names]
    unnamed = list(outcomes.columns) == [f"y{j}" for j in range(len(names))]  # as an array's columns are called
    if outcomes.shape[1] != len(names) or (set(outcomes.columns) & set(names) and not unnamed):
        raise ValueError(f"{name} has the columns {listing(outcomes.columns)}, but the model has {listing(names)}.")
    return outcomes.set_axis(names, axis=1)


def encode(target: Target, outcomes: pd.DataFrame, name: str = "y", *, unseen: str = "raise") -> Array:
    """(rows, responses) floats. A class not seen in fit is refused, or counts as "empty", or as "wrong" (code -2)."""
    names = target["names"]
    outcomes = in_fitted_order(outcomes, names, name)
    out = np.empty((len(outcomes), len(names)), order="F")
    for j, response in enumerate(names):
        series, what = outcomes.iloc[:, j], f"The response {response!r} in {name}"
        if target["classes"] is None:
            out[:, j] = values.numbers(values.without_blanks(series, []), what)
            values.refuse_infinite(series, out[:, j], what)
            continue
        classes = target["classes"][j].tolist()
        codes = values.codes_in(values.without_blanks(series, classes), classes)
        if (new := codes == -2).any():
            found = (
                f"{what} holds {show(series.iloc[int(np.argmax(new))])} at {first_row(series, new)}, which is not "
                f"among the classes seen in fit ({listing(classes)})."
            )
            if unseen == "raise" or (new.all() and len(new) > 20):
                raise ValueError(f"{found} Code it as in fit, with NaN for an outcome that is not known.")
            if unseen == "empty":
                warn(f"{found} It counts as not observed.", DataWarning)
                codes = np.maximum(codes, -1)
        out[:, j] = np.where(codes == -1, np.nan, codes)
    return out
