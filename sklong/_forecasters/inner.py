"""Fitting a wrapped estimator so that none of its own splits divides a subject.

A subject's later rows carry its earlier outcomes as features, and all its rows share much else. A validation set drawn
from rows at random would therefore be known to the training rows, and reward overfitting.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import has_fit_parameter

from sklong._arrays import Array
from sklong._forecasters.quiet import forecasts_only
from sklong._notes import warn
from sklong._wrappers import is_search, takes_groups, weight_arguments
from sklong.exceptions import DataWarning

N_FOLDS = 5
_KEEP_ROWS = (Pipeline, ColumnTransformer, FeatureUnion, VotingClassifier, VotingRegressor, TransformedTargetRegressor)
_AUTO_ROWS = 10_000  # above which histogram gradient boosting stops early by default
# With few waves some history features repeat others. The user did not add them, and cannot drop them.
_REDUNDANT_HISTORY = r"Left out as constant or collinear[^:]*: ('history_[^']*'(, )?)+( and \d+ more)?\."


def parts(estimator: Any, same_rows: bool = True) -> Iterator[tuple[Any, bool]]:
    """An estimator and those inside it that get fitted, each with whether it is fitted to the very same rows."""
    if isinstance(estimator, list | tuple):
        for item in estimator:
            yield from parts(item, same_rows)
    elif hasattr(estimator, "get_params") and not isinstance(estimator, type | FrozenEstimator):
        yield estimator, same_rows
        inside = list(estimator.get_params(deep=False).values())
        yield from parts(inside, same_rows and isinstance(estimator, _KEEP_ROWS))


def fit_inner(template: Any, X: pd.DataFrame, y: Any, weight: Array | None, unit: Array | None) -> Any:
    """A fitted clone. `unit` numbers each row's subject or cluster; None if every row stands alone."""
    estimator, arguments = clone(template), {}
    if unit is not None:
        unit = np.unique(unit, return_inverse=True)[1]
        _split_by_unit(estimator, X, y, unit)
        held = _validation_rows(estimator, y, unit)
        if held is None:
            _never_stop_early(estimator)
        else:
            estimator.set_params(early_stopping=True)
            arguments = {"X_val": X[held], "y_val": y[held]}
            if weight is not None:
                arguments["sample_weight_val"], weight = weight[held], weight[~held]
            X, y = X[~held], y[~held]
    if weight is not None:
        arguments |= dict.fromkeys(weight_arguments(estimator), weight)
    with config_context(enable_metadata_routing=False), forecasts_only():
        warnings.filterwarnings("ignore", _REDUNDANT_HISTORY, DataWarning)
        # The gap is often constant. StandardScaler's weighted variance can then round below 0, which it allows for.
        warnings.filterwarnings("ignore", "invalid value encountered in sqrt", module=r"sklearn\.preprocessing")
        return estimator.fit(X, y, **arguments)


def _split_by_unit(estimator: Any, X: pd.DataFrame, y: Any, unit: Array) -> None:
    """Turn every ``cv`` into folds of whole units."""
    for part, same_rows in list(parts(estimator)):
        cv, name = part.get_params(deep=False).get("cv", "prefit"), type(part).__name__
        if isinstance(cv, str):
            continue
        accepted = getattr(part, "_parameter_constraints", {}).get("cv", ["cv_object"])
        if not same_rows or "cv_object" not in [accepted, *(each for each in accepted if isinstance(each, str))]:
            warn(
                f"The cv of {name} cannot be made to keep each subject's rows together where it stands, so it may "
                "favour overfitting. Make it the outermost estimator, or fix what it tunes.",
                DataWarning,
            )
        elif takes_groups(cv) or hasattr(cv, "holdout"):
            part.set_params(cv=list(cv.split(X, y, unit)))
        else:
            n_folds = N_FOLDS if cv is None else cv
            if not isinstance(n_folds, int | np.integer):
                n_folds = max(getattr(cv, "n_splits", N_FOLDS), 2)
                warn(
                    f"The cv of {name} would put one subject's rows on both sides of a split, so folds of whole "
                    "subjects take its place. Give cv as a number, GroupKFold or GroupTimeSplit.",
                    DataWarning,
                )
            if unit.max() < 1:
                raise ValueError(f"{name} needs two or more subjects to split. Give an estimator= with no cv.")
            fold = unit % n_folds
            part.set_params(cv=[(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)])


def _validation_rows(estimator: Any, y: Any, unit: Array) -> Array | None:
    """Whole units to stop early on, if the estimator wants to and can be told which."""
    wish, share = getattr(estimator, "early_stopping", False), getattr(estimator, "validation_fraction", None)
    if not (len(unit) > _AUTO_ROWS if wish == "auto" else wish) or not share:
        return None
    if not has_fit_parameter(estimator, "X_val"):
        return None
    share = share if share < 1 else share / len(unit)
    held = np.floor((unit + 1) * share + 0.5) > np.floor(unit * share + 0.5)
    lost_class = hasattr(estimator, "predict_proba") and len(set(y[~held])) < len(set(y))
    return held if held.any() and not held.all() and not lost_class else None


def _never_stop_early(estimator: Any) -> None:
    for part, _ in parts(estimator):
        own, name = part.get_params(deep=False), type(part).__name__
        if is_search(part) and _tunes_stopping(own.get("param_grid", own.get("param_distributions", {}))):
            warn(
                f"{name} tries early stopping, which validates on rows drawn at random and so may favour overfitting. "
                "Search over the number of iterations instead.",
                DataWarning,
            )
        if not own.get("validation_fraction"):
            continue
        switch, off = ("early_stopping", False) if "early_stopping" in own else ("n_iter_no_change", None)
        if own.get(switch):
            part.set_params(**{switch: off})
            if own[switch] != "auto":
                warn(
                    f"Early stopping in {name} is switched off, as it would validate on rows of the subjects that it "
                    f"trains on. Set {switch}={off}, and choose the number of iterations with GridSearchCV.",
                    DataWarning,
                )


def _tunes_stopping(grid: Any) -> bool:
    return any(
        name.endswith("early_stopping") and any(choices)
        for each in ([grid] if isinstance(grid, Mapping) else grid)
        for name, choices in each.items()
    )
