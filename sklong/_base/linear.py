"""``coef_`` and ``intercept_`` in scikit-learn's shapes."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sklong._arrays import Array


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
