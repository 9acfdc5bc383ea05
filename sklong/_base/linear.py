"""``coef_`` and ``intercept_`` in scikit-learn's shapes."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sklong import _callers
from sklong._arrays import Array
from sklong._data.panel import MAIN


class Coefficients:
    """``coef_``: an ordinary fitted attribute, which feature selectors may read only if it lines up with X."""

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError(f"{getattr(owner, '__name__', 'This estimator')!r} object has no attribute 'coef_'")
        coef, schema = vars(estimator)["coef_"], estimator._schema
        coding, columns = schema["codings"][MAIN], schema["columns"]
        terms = coding["terms"][int(coding["intercept"]) :]
        if coding["formula"] is None:
            same = list(coding["levels"]) == columns and all(len(at) == 1 for at in coding["groups"].values())
        else:
            same = terms == [str(label) for label in columns] or terms == [f"x{label}" for label in columns]
        if not (same and isinstance(coef, np.ndarray) and coef.ndim <= 2 and coef.shape[-1] == len(columns)):
            _callers.refuse_feature_selection(estimator, terms)
        return coef

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["coef_"] = value

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]


def split_intercept(params: Array, intercept: bool) -> tuple[Array, Array]:
    """Coefficients and intercepts from an array whose last axis is terms."""
    return params[..., int(intercept) :].copy(), params[..., 0].copy() if intercept else np.zeros(params.shape[:-1])


def set_coefficients(estimator: Any, params: Array, intercept: bool) -> None:
    """For a model with one linear predictor."""
    if is_classifier(estimator):
        estimator.coef_, estimator.intercept_ = split_intercept(params[None], intercept)
    else:
        estimator.coef_, constant = split_intercept(params, intercept)
        estimator.intercept_ = float(constant)
