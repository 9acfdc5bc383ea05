"""Logistic regression whose ridge penalties, one for each group of features, are learned from the data.

A small panel with several responses has many history features, of which few matter; one fixed penalty would suit
neither it nor a large panel. The penalties maximise the marginal likelihood under Laplace's approximation, by the
fixed point: penalty = effective number of coefficients / their sum of squares.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from sklong._arrays import Array

_MOST_COEFFICIENTS = 1000  # above this the Hessian is too dear, and the penalties stay as they are
_PRIOR = (0.5, 0.005)  # added above and below the ratio, so that a group with no effect gets a finite penalty


def shrink(fitted: Pipeline, X: pd.DataFrame, y: Any, weight: Array | None, group: Array) -> None:
    """Refit, in place, a fitted StandardScaler and LogisticRegression with C=1. `group` numbers X's columns."""
    model, scaled = fitted[-1], np.asarray(fitted[0].transform(X))
    if model.coef_.size > _MOST_COEFFICIENTS:
        return
    design = np.column_stack([scaled, np.ones(len(scaled))])
    group = np.tile(np.r_[np.unique(group, return_inverse=True)[1], -1], len(model.coef_))
    free = group >= 0
    penalty = np.where(free, 1.0, 1e-6)
    proba = model.predict_proba(scaled)[:, -len(model.coef_) :]
    hessian = _information(design, proba, np.ones(len(design)) if weight is None else weight)
    # The log-likelihood is taken as quadratic around the first fit.
    target = (hessian + np.diag(penalty)) @ np.column_stack([model.coef_, model.intercept_]).ravel()
    for _ in range(20):
        covariance = np.linalg.inv(hessian + np.diag(penalty))
        effective = np.bincount(group[free], (1 - penalty * np.diag(covariance))[free])
        squares = np.bincount(group[free], (covariance @ target)[free] ** 2)
        penalty[free] = ((effective + _PRIOR[0]) / (squares + _PRIOR[1]))[group[free]]
    spread = penalty[: scaled.shape[1]] ** -0.5
    model.coef_ = model.coef_ / spread
    model.set_params(warm_start=True).fit(scaled * spread, y, sample_weight=weight)
    model.set_params(warm_start=False).coef_ = model.coef_ * spread


def _information(design: Array, proba: Array, weight: Array) -> Array:
    """For coefficients laid out class by class."""
    classes = range(proba.shape[1])
    return np.block(
        [[design.T * (weight * proba[:, j] * ((j == k) - proba[:, k])) @ design for k in classes] for j in classes]
    )
