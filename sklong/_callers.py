"""Guards against scikit-learn tools that would misread an estimator and have no way to be told.

This is the only module that looks at who is calling. It sees the direct caller of a public method, looking through
frames that merely hand the same call on, such as those of a Pipeline or a search. A guard warns or refuses; no number
depends on it.
"""

import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np

from sklong._messages import listing
from sklong._notes import warn
from sklong.exceptions import DataWarning

_PREDICT = ("predict", "predict_proba")
_HAND_ON_PREDICT = (*_PREDICT, "predict_log_proba", "_get_response_values", "_get_response_values_binary")
_HAND_ON_FIT = {("sklearn.pipeline", "fit"), ("sklearn.model_selection._search", "fit"), ("sklearn.base", "wrapper")}
_TRANSFORMED_TARGET = ("sklearn.compose._target", "predict")
_CROSS_VAL_PREDICT = ("sklearn.model_selection._validation", "_fit_and_predict")
_BAGGING = ("sklearn.ensemble._bagging", "_parallel_build_estimators")
_VOTING = ("sklearn.ensemble._base", "_fit_single_estimator")
_COMPARE_WITH_Y = ("sklearn.metrics.", "sklearn.calibration", "sklearn.utils._plotting", "sklearn.base")


def _where(frame: FrameType | None) -> tuple[str, str]:
    return ("", "") if frame is None else (str(frame.f_globals.get("__name__")), frame.f_code.co_name)


def _is_method_of(frame: FrameType, estimator: Any) -> bool:
    return frame.f_code.co_varnames[:1] == ("self",) and frame.f_locals.get("self") is estimator


def _hands_on(frame: FrameType, fitting: bool) -> bool:
    module, function = where = _where(frame)
    if fitting:
        return where in _HAND_ON_FIT
    return module.startswith("sklearn.") and function in _HAND_ON_PREDICT and where != _TRANSFORMED_TARGET


def _caller(estimator: Any, fitting: bool = False) -> FrameType | None:
    """The frame that called the estimator's ``fit``, or its ``predict`` or ``predict_proba``."""
    methods = ("fit",) if fitting else _PREDICT
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and not (frame.f_code.co_name in methods and _is_method_of(frame, estimator)):
        if not _where(frame)[0].startswith("sklong."):
            return None
        frame = frame.f_back
    while frame is not None and (_is_method_of(frame, estimator) or _hands_on(frame, fitting)):
        frame = frame.f_back
    return frame


def warn_stock_scorer(estimator: Any, message: str) -> None:
    """Warn if one of scikit-learn's scorers, calibrators or displays is about to compare the predictions with y."""
    if _where(_caller(estimator))[0].startswith(_COMPARE_WITH_Y):
        warn(message, DataWarning)


def refuse_cross_val_predict(estimator: Any, cure: str) -> None:
    """For probabilities of a y that holds no labels."""
    if _where(_caller(estimator)) == _CROSS_VAL_PREDICT:
        raise ValueError(
            f"For probabilities, cross_val_predict turns y into ranks, which {type(estimator).__name__} would "
            f"misread. {cure}"
        )


def warn_transformed_target(estimator: Any, observed: Any) -> None:
    if observed is not None and _where(_caller(estimator)) == _TRANSFORMED_TARGET:
        warn(
            "TransformedTargetRegressor hands observed= on as it is, but this model was fitted to the transformed y. "
            "Unless observed is already on that scale, these predictions are wrong. Transform y yourself, and fit the "
            "model to the result.",
            DataWarning,
        )


def _recoder(estimator: Any) -> tuple[str | None, bool]:
    """The tool, if any, that gave ``fit`` the ranks of the sorted labels as y, and whether they may have been text."""
    frame = _caller(estimator, fitting=True)
    if frame is None:
        return None, False
    if _where(frame) == _BAGGING:
        labels = np.asarray(getattr(frame.f_locals.get("ensemble"), "classes_", ""))
        return "BaggingClassifier", labels.dtype.kind not in "biuf"
    if _where(frame) == _CROSS_VAL_PREDICT and frame.f_locals.get("method") != "predict":
        return "cross_val_predict", True
    return ("A voting or stacking ensemble", True) if _where(frame) == _VOTING else (None, False)


def refuse_recoded_categories(estimator: Any, categories: Any) -> None:
    """In ``fit``: refuse declared categories that y, having been recoded, no longer holds."""
    if categories is None or not np.iterable(categories) or (tool := _recoder(estimator)[0]) is None:
        return
    lists = list(categories.values() if isinstance(categories, Mapping) else categories)
    for levels in lists if all(np.ndim(entry) for entry in lists) else [lists]:
        if set(levels) != set(range(len(levels))):
            raise ValueError(
                f"{tool} recoded y as 0, 1, 2, ... in sorted (for text, alphabetical) order, so it no longer holds the "
                f"categories {listing(levels)}. Code y as 0, 1, 2, ... in its true order, and list those in "
                "categories=."
            )


def warn_recoded_order(estimator: Any, classes: Iterable[Any]) -> None:
    """In ``fit`` of ordered responses with these classes and no declared categories."""
    tool, maybe_text = _recoder(estimator)
    if maybe_text and (most := max(map(len, classes))) > 2:
        warn(
            f"{tool} recoded y in sorted order before this model saw it. If y held text, even as an ordered "
            "categorical, it is now ranked by alphabet: its order was lost, and the fit is wrong. Code y as 0, 1, 2, "
            f"... in its true order, and confirm that with categories={list(range(most))}.",
            DataWarning,
        )


def warn_recoded_scores(estimator: Any) -> None:
    """In ``fit`` of a classifier whose y holds scores and no labels."""
    if (tool := _recoder(estimator)[0]) not in (None, "cross_val_predict"):  # which is refused when it predicts
        warn(
            f"{tool} recoded the scores in y as ranks and takes each for a class, so its predictions are wrong. Put "
            f"the ensemble inside {type(estimator).__name__} instead.",
            DataWarning,
        )


def refuse_feature_selection(estimator: Any, terms: list[str]) -> None:
    """In the getter of a ``coef_`` that does not line up with the columns of X."""
    if _where(sys._getframe(2))[0].startswith("sklearn.feature_selection."):
        raise ValueError(
            f"Feature selection by SelectFromModel or RFE reads coef_ as one entry for each column of X, but that of "
            f"this {type(estimator).__name__} runs over the terms {listing(terms)}, so the wrong columns would be "
            "kept. Give X only numeric covariates, with the keys in its index or in groups= and time=, and no formula; "
            "or search over formula= with GridSearchCV."
        )
