"""The delta method, for any function of a model's parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._data.new_rows import read_new
from sklong._data.panel import Panel
from sklong._notes import warn
from sklong._protocol import Model
from sklong.exceptions import InferenceWarning
from sklong.inference._estimable import directions, moved_values, undetermined
from sklong.inference._rubin import PooledModel

_STEP = 1e-4  # standard errors
ROUNDING = 1e-15  # of a stored covariance, on its correlation scale


def warn_unconverged(fit: Any) -> None:
    """For a fit or its view."""
    model: Model = fit.__sklong__()
    if not model.converged:
        warn(
            f"This {model.name} did not converge or met separation, so what follows from it is unreliable. "
            "See the notes of its summary().",
            InferenceWarning,
        )


def warn_rounding(variance: Array, noise: Array) -> None:
    if (noise > 0.01 * variance).any():
        warn(
            "These standard errors are lost in rounding, as when a covariate is far from zero for its spread. Centre "
            "such covariates and fit again.",
            InferenceWarning,
        )


def delta(model: Model, function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A function of the parameters, and its standard errors.

    Differences are taken along the covariance's own axes, so that units and collinearity do not matter.
    """
    warn_unconverged(model)
    params, covariance = model.uncertain
    estimate, spread = function(params), np.sqrt(np.maximum(np.diag(covariance), 0))
    at = np.flatnonzero(spread > 0)
    values, vectors = np.linalg.eigh(covariance[np.ix_(at, at)] / np.outer(spread[at], spread[at]))
    variance, noise = np.zeros((2, *estimate.shape))
    for value, vector in zip(np.maximum(values, ROUNDING), vectors.T, strict=True):
        step = np.zeros(len(params))
        step[at] = _STEP * np.sqrt(value) * spread[at] * vector
        part = ((function(params + step) - function(params - step)) / (2 * _STEP)) ** 2
        variance, noise = variance + part, noise + part * (ROUNDING / value)
    warn_rounding(np.where(variance > 1e-20 * estimate**2, variance, np.inf), noise)
    # A term that was left out is exactly 0. Whatever moves with any other that has no standard error has none either.
    for j in np.flatnonzero(np.isnan(spread) & (params != 0)):
        moved = function(params * np.where(np.arange(len(params)) == j, 1 + _STEP, 1.0))
        variance = np.where(np.isclose(moved, estimate, rtol=1e-11, atol=0), variance, np.nan)
    error = np.sqrt(variance)
    if len(null := directions(model)):
        withheld = undetermined(model, null, moved_values(model, null, function, error))
        return np.where(withheld, np.nan, estimate), np.where(withheld, np.nan, error)
    return estimate, error


def delta_df(model: Model, function: Callable[[Array], Array], error: Array) -> Any:
    """The degrees of freedom that go with `delta`'s standard errors. Pooled results have their own for each."""
    if not isinstance(model, PooledModel):
        return model.df
    params, steps = model.uncertain[0], _STEP * model.deviations
    between = sum(((function(params + step) - function(params - step)) / (2 * _STEP)) ** 2 for step in steps)
    return model.df_of_share(between / np.where(error > 0, error**2, np.inf))


def outcome_names(model: Model) -> list[str]:
    """What `predicted` gives: each response's mean or event, or each category of one with more than two."""
    target = model.schema["target"]
    return [
        label
        for name, classes in zip(target["names"], target["classes"] or [np.empty(0)], strict=True)
        for label in ([f"{name} = {category}" for category in classes] if len(classes) > 2 else [name])
    ]


def read_rows(model: Model, X: Any, groups: Any, time: Any) -> Panel:
    panel = read_new(model.schema, X, keyed=model.keyed, groups=groups, time=time)
    if not len(panel):
        raise ValueError("Every row of X has an empty covariate, so there is nothing to predict. Impute them.")
    return panel


def predicted(model: Model, panel: Panel, params: Array) -> Array:
    """Marginal predictions as (rows of X, outcomes)."""
    parts = [part[:, 1] if part.shape[1:] == (2,) else part for part in model.marginal(panel, params)]
    return panel.in_input_order(np.column_stack(parts))
