"""Quantities that the data do not determine, because the fit left out a constant or collinear term."""

from collections.abc import Callable

import numpy as np

from sklong._arrays import Array
from sklong._messages import listing
from sklong._notes import warn
from sklong._protocol import Model
from sklong.exceptions import InferenceWarning
from sklong.inference._terms import left_out, terms_of


def directions(model: Model) -> Array:
    """Rows along which the parameters can move without changing the fit: one per term left out, free of rounding."""
    if model.null is None or not model.null.size:
        return np.zeros((0, len(model.params)))
    null, gone, errors = model.null.T, left_out(model), model.std_errors
    if gone.sum() == len(null) == np.linalg.matrix_rank(null[:, gone]):
        null = np.linalg.solve(null[:, gone], null)
        null[:, gone] = np.eye(len(null))
    size = np.abs(null) / np.where(errors > 0, errors, np.inf)
    return np.where((errors > 0) & (size < 1e-8 * np.maximum(size.max(axis=1, keepdims=True), 1e-3)), 0.0, null)


def unexplained(model: Model) -> Array:
    """The terms left out for which the fit gave no direction, as fits of format 1 did not."""
    return left_out(model) & ~directions(model).any(axis=0)


def moved_combinations(matrix: Array, null: Array) -> Array:
    """(directions, rows of weights): whether the combination changes along the direction."""
    return np.abs(null @ matrix.T) > 1e-7 * (np.abs(null) @ np.abs(matrix.T))


def moved_values(model: Model, null: Array, function: Callable[[Array], Array], errors: Array) -> Array:
    """(directions, ...): the same for a function of the parameters whose standard errors are `errors`."""
    params, spread = model.uncertain[0], model.std_errors
    estimate, known = function(params), spread > 0
    tolerance = 1e-6 * np.nan_to_num(errors) + 1e-9 * np.abs(estimate)
    moved = []
    for direction in null:
        size = np.max(np.abs(direction[known]) / spread[known], initial=0.0)
        step = 0.01 * (1 / size if size else np.median(spread[known]) if known.any() else 1.0)
        there = function(params + np.pad(step * direction, (0, len(params) - len(direction))))
        moved.append(np.abs(there - estimate) > tolerance)
    return np.array(moved)


def in_interaction(model: Model, null: Array) -> Array:
    """For each direction, whether it involves an interaction, as an empty cell does."""
    at = [j for term in terms_of(model) if len(term.factors) > 1 for j in term.at]
    return np.asarray(null[:, at].any(axis=1))


def cause(model: Model, null: Array) -> str:
    involved, gone, index = null.any(axis=0), left_out(model), model.params.index
    others = f", which the data cannot tell from {listing(index[involved & ~gone], 8)}" * bool((involved & ~gone).any())
    return f"The fit left out {listing(index[involved & gone], 8)}{others}"


def undetermined(model: Model, null: Array, moved: Array) -> Array:
    """Warn of whatever `moved`, and say which results to withhold.

    Under an empty cell a result would be that of some other cell. Without an interaction, as with a duplicated column,
    the model without the term is a sensible reading.
    """
    matters, cell = moved.reshape(len(null), -1).any(axis=1), in_interaction(model, null)
    if (matters & cell).any():
        warn(
            f"{cause(model, null[matters & cell])}, as when no row has some combination of levels. The data do not "
            "determine the results that depend on this, so they are NaN. Merge levels, drop the interaction, or ask "
            "only about combinations that occur.",
            InferenceWarning,
        )
    if (matters & ~cell).any():
        warn(
            f"{cause(model, null[matters & ~cell])}. The data do not determine some of these results: they hold only "
            "if what was left out has no effect. Drop or merge it, and fit again.",
            InferenceWarning,
        )
    return np.asarray(moved[cell].any(axis=0))
