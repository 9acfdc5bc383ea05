"""Out-of-fold forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from sklong._arrays import Array
from sklong._data import targets
from sklong._data.frames import as_column, as_frame, column, has, to_pandas
from sklong._progress import progress
from sklong._wrappers import fit_arguments, innermost, is_joint, takes_groups, unwrap
from sklong.metrics._forecasts import Forecast, class_order, forecasts, has_conditional, merged_classes

MARGINAL, CONDITIONAL = "marginal", "conditional"


@dataclass(frozen=True)
class Data:
    X: Any
    outcomes: pd.DataFrame
    groups: Array | None  # as given, or else the subjects
    subjects: pd.Series | None
    times: pd.Series | None
    splits: list[tuple[Array, Array]]

    @property
    def tested(self) -> Array:
        """The rows that pooled forecasts are for."""
        return np.concatenate([test for _, test in self.splits])


def prepare(estimators: Mapping[Any, Any], X: Any, y: Any, cv: Any, groups: Any) -> Data:
    X = to_pandas(X)
    frame, named = as_frame(X)
    X = X if named else np.asarray(X)
    outcomes = targets.as_outcomes(y, frame)
    given = None if groups is None else as_column(groups, frame, "groups")
    subjects = _find_key("subject", frame, cv, estimators)
    subjects = given if subjects is None else subjects
    by = subjects if given is None else given
    groups = None if by is None else by.to_numpy()
    if isinstance(cv, Integral) and groups is not None:
        cv = GroupKFold(int(cv))
    splitter = check_cv(cv)
    wanted = given is not None or takes_groups(splitter)
    splits = list(splitter.split(X, outcomes.iloc[:, 0], groups if wanted else None))
    return Data(X, outcomes, groups, subjects, _find_key("time", frame, cv, estimators), splits)


def _find_key(role: str, frame: pd.DataFrame, cv: Any, estimators: Mapping[Any, Any]) -> pd.Series | None:
    """The key that the splitter or one of the estimators names."""
    for owner in (cv, *estimators.values()):
        while owner is not None and getattr(owner, role, None) is None:
            # A position means nothing once a Pipeline has moved the columns.
            if isinstance(owner, Pipeline) and isinstance(getattr(innermost(owner), role, None), Integral):
                break
            owner = owner.steps[-1][1] if isinstance(owner, Pipeline) else getattr(owner, "estimator", None)
        key = getattr(owner, role, None)
        if key is not None and has(frame, key):
            return column(frame, key)
        if isinstance(key, Integral) and abs(int(key)) < frame.shape[1]:
            return frame.iloc[:, int(key)]
    return None


def out_of_fold(
    estimators: Mapping[Any, Any], data: Data, kinds: tuple[str, ...], n_jobs: int | None, verbose: int
) -> dict[tuple[Any, str, str], Forecast]:
    """Forecasts for ``data.tested``, by (model, response, kind). Given both kinds, a model yields those it has."""
    responses = list(data.outcomes.columns)
    tasks = []
    for name, estimator in estimators.items():
        joint = is_joint(estimator) and len(responses) > 1
        for y in [data.outcomes] if joint else [data.outcomes[response] for response in responses]:
            tasks += [(name, (estimator, data.X, y, data.groups, *split, kinds)) for split in data.splits]
    results = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(_one_fold)(*task) for _, task in tasks)
    parts: dict[tuple[Any, str, str], list[Forecast]] = {}
    for (name, _), result in zip(tasks, progress(results, len(tasks), "Folds", verbose), strict=True):
        for kind, forecast in result:
            parts.setdefault((name, forecast.response, kind), []).append(forecast)
    keys = [(name, response, kind) for name in estimators for response in responses for kind in kinds]
    return {
        key: _pooled(parts[key], class_order(innermost(estimators[key[0]]), data.outcomes, key[1]))
        for key in keys
        if len(parts.get(key, ())) == len(data.splits)
    }


def _one_fold(
    estimator: Any, X: Any, y: Any, groups: Array | None, train: Array, test: Array, kinds: tuple[str, ...]
) -> list[tuple[str, Forecast]]:
    X_train, X_test = (X.iloc[rows] if hasattr(X, "iloc") else X[rows] for rows in (train, test))
    arguments = {} if groups is None else fit_arguments(estimator, groups=groups[train])
    fitted = clone(estimator).fit(X_train, y.iloc[train], **arguments)
    both = len(kinds) > 1
    return [
        (kind, forecast)
        for kind in kinds
        if kind == MARGINAL or not both or has_conditional(unwrap(fitted)[0])
        for forecast in forecasts(
            fitted, X_test, y.iloc[test], kind == CONDITIONAL, None if groups is None else groups[test]
        )
    ]


def _pooled(parts: list[Forecast], order: list[Any] | None) -> Forecast:
    classes = parts[0].classes
    if classes is not None and any(part.classes != classes for part in parts):
        classes = merged_classes([label for part in parts for label in part.classes or ()], order)
        parts = [part.over(classes) for part in parts]
    truth, predicted = np.concatenate([p.truth for p in parts]), np.concatenate([p.predicted for p in parts])
    return Forecast(parts[0].response, truth, predicted, classes)
