"""The frame that a wrapped estimator sees: covariates in its columns, and the keys in its index."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sklong._data import values
from sklong._data.coding import Coding, apply_coding, fit_coding
from sklong._data.frames import as_column, column, first_row, has
from sklong._data.panel import Schema
from sklong._messages import count, show
from sklong._wrappers import innermost, is_ours, is_search

ROLES = ("cluster", "subject", "time")
_ARGUMENTS = {"subject": "fit(groups)", "time": "fit(time)"}  # the index levels for keys that are not in X
_READ_TEXT = ("ColumnTransformer", "FeatureUnion", "FunctionTransformer")


class Covariates(TypedDict):
    """Plain data: it is part of the stored format."""

    labels: list[Hashable]  # the columns of X that are handed on
    keys: dict[str, Hashable]  # role -> the name of its index level
    codings: dict[Hashable, Coding] | None  # of the columns of text; None if the estimator reads them as they are
    complete: bool  # the estimator takes no NaN


def fit_covariates(estimator: Any, schema: Schema, frame: pd.DataFrame, outcomes: pd.DataFrame) -> Covariates:
    """Learn from the training rows what `estimator` is to be given."""
    named = {role: label for role in ROLES if (label := schema.get(role)) is not None}
    passed = {"subject": schema["has_subject"], "time": schema["has_time"]}
    keys = {role: name for role, name in _ARGUMENTS.items() if passed[role]} | named
    final = innermost(estimator)
    own = [getattr(final, role, None) for role in ROLES] if is_ours(final) else []
    if is_ours(estimator):  # it is given the keys that it lacks, and messages keep the labels of X's rows
        own += [label for role, label in named.items() if getattr(estimator, role, "") is None]
    by_position = any(isinstance(key, Integral) for key in own)
    labels: list[Hashable] = [
        label for label in frame.columns if by_position or label in own or label not in named.values()
    ]
    if not is_ours(final):  # which makes this check itself
        _refuse_responses(estimator, frame, labels, outcomes)
    if reads_text(estimator):
        return Covariates(labels=labels, keys=keys, codings=None, complete=False)

    codings = {}
    for label in labels:
        series = frame[label]
        known = series.notna().to_numpy()
        if known.any():
            coding = fit_coding(frame.loc[known, [label]], [label], None, False)[0]
            if coding["levels"][label] is not None:
                codings[label] = coding
    return Covariates(labels=labels, keys=keys, codings=codings, complete=not takes_nan(estimator))


def _refuse_responses(estimator: Any, frame: pd.DataFrame, labels: list[Hashable], outcomes: pd.DataFrame) -> None:
    """A forecast must not see its own outcome, whatever the type of either copy, and though y leaves some out."""
    first = steps_of(estimator)[0]
    for label in (label for label in labels if label in outcomes.columns):
        known = outcomes[label].notna().to_numpy()
        given, outcome = (each[label][known] for each in (frame, outcomes))
        if given.hasnans or not (given.to_numpy(dtype=object) == outcome.to_numpy(dtype=object)).all():
            continue
        if not isinstance(first, ColumnTransformer) or _selects(first, frame[labels], label):
            raise ValueError(
                f"Column {show(label)} of X is the response itself, and would be used as a covariate. Drop it from X."
            )


def _selects(transformer: ColumnTransformer, frame: pd.DataFrame, label: Hashable) -> bool:
    """Whether a column gets past the transformer."""
    fates = []
    for _, step, columns in transformer.transformers:
        columns = columns(frame) if callable(columns) else columns
        labels = frame.columns.to_series()
        if isinstance(columns, slice):
            by_name = isinstance(columns.start, str) or isinstance(columns.stop, str)
            chosen = list((labels.loc if by_name else labels.iloc)[columns])
        elif (columns := np.atleast_1d(columns)).dtype.kind in "biu":
            chosen = list(labels.iloc[columns])
        else:
            chosen = list(columns)
        if label in chosen:
            fates.append(step)
    return any(fate != "drop" for fate in fates or [transformer.remainder])


def takes_nan(estimator: Any) -> bool:
    """Whether every step does, up to any imputer."""
    for step in steps_of(estimator):
        if "Imputer" in type(step).__name__:
            return True
        if hasattr(step, "__sklearn_tags__") and not get_tags(step).input_tags.allow_nan:
            return False
    return True


def steps_of(estimator: Any) -> list[Any]:
    """What X passes through, in order."""
    if isinstance(estimator, Pipeline):
        return [leaf for _, step in estimator.steps if step not in (None, "passthrough") for leaf in steps_of(step)]
    return steps_of(estimator.estimator) if is_search(estimator) else [estimator]


def reads_text(estimator: Any) -> bool:
    """Whether the estimator codes its own columns, and so is given them as they are."""
    if is_ours(innermost(estimator)):
        return True
    inside = [estimator, *estimator.get_params().values()]
    *transformers, final = steps_of(estimator)
    return (
        any(type(part).__name__ in _READ_TEXT for part in inside)
        or any(not type(step).__module__.startswith("sklearn.") for step in transformers)
        or any(get_tags(step).input_tags.categorical and "Encoder" in type(step).__name__ for step in transformers)
        or not isinstance(getattr(final, "categorical_features", None), str | None)
    )


def covariate_frame(state: Covariates, schema: Schema, frame: pd.DataFrame, groups: Any, time: Any) -> pd.DataFrame:
    """A new frame with the rows of `frame`. Keys that are not at hand are left out of its index."""
    if state["codings"] is None:
        at_hand = [label for label in state["labels"] if label not in state["keys"].values() or has(frame, label)]
        data = {label: column(frame, label).array for label in at_hand}
    else:
        data = _as_numbers(state, frame, schema["owner"])
    index: Any = frame.index
    levels: dict[Hashable, Any] = {name: index.get_level_values(name) for name in index.names if name is not None}
    for role, name in state["keys"].items():
        given = {"subject": groups, "time": time}.get(role)
        if schema.get(role) is None and given is not None:
            levels[name] = as_column(given, frame, str(name))
        elif schema.get(role) is not None and has(frame, name):
            levels[name] = column(frame, name)
    levels = {name: level.array for name, level in levels.items() if name not in data or name in frame.index.names}
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels)) if levels else frame.index
    out = pd.DataFrame(data, index=pd.RangeIndex(len(frame))).set_axis(index)
    return out.assign(constant=0.0) if not data and state["codings"] is not None else out


def refuse_empty(series: pd.Series, owner: str) -> None:
    if (empty := series.isna().to_numpy()).any():
        raise ValueError(
            f"Column {show(series.name)} is empty (NaN) in {count(int(empty.sum()), 'row')}, first at "
            f"{first_row(series, empty)}. Impute it, leave those rows out, or give {owner} an estimator= that takes "
            "empty values, such as histogram gradient boosting or a Pipeline that starts with SimpleImputer."
        )


def _as_numbers(state: Covariates, frame: pd.DataFrame, owner: str) -> dict[Hashable, Any]:
    """Floats, with an indicator for each category, or for the second of two."""
    data: dict[Hashable, Any] = {}
    for label in state["labels"]:
        series, what = column(frame, label), f"Column {show(label)}"
        empty = series.isna().to_numpy()
        if state["complete"]:
            refuse_empty(series, owner)
        coding = (state["codings"] or {}).get(label)
        if coding is None:
            found: dict[Hashable, Any] = {str(label): values.numbers(series, what).astype(float)}
            values.refuse_infinite(series, found[str(label)], what)
        else:
            indicators = np.full((len(coding["terms"]), len(frame)), np.nan)
            if not empty.all():
                indicators[:, ~empty] = apply_coding(coding, series[~empty].to_frame(label)).arrays
            names = [f"{label}_{level}" for level in coding["levels"][label] or ()]
            found = dict(list(zip(names, indicators, strict=True))[len(names) == 2 :])
        if repeated := found.keys() & data.keys():
            raise ValueError(f"Two features would be named {repeated.pop()!r}. Rename the column {show(label)} of X.")
        data |= found
    return data
