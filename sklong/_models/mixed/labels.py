"""The variances and covariances as reported, and their rows in the summary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.layout import Layout, Part
from sklong._models.mixed import cholesky
from sklong._models.mixed.blocks import RANDOM
from sklong._models.mixed.fit import Maximum
from sklong._results.table import critical_value, exponentiated, tidy

FIXED = "fixed"
RESIDUAL = "residual variance"
_RATIOS = {"logit": "odds ratios", "log": "rate ratios"}


def pairs(size: int) -> tuple[Array, Array]:
    """The entries of the covariance in the order reported: the variances come first."""
    first, second = np.triu_indices(size, 1)
    return np.r_[np.arange(size), first], np.r_[np.arange(size), second]


def covariance_from(values: Array, size: int) -> Array:
    """The matrix, from the reported parameters of the random part."""
    matrix, (first, second) = np.zeros((size, size)), pairs(size)
    matrix[first, second] = matrix[second, first] = values[: len(first)]
    return matrix


def layout_at(found: Maximum, terms: Sequence[str], effects: Sequence[str], bases: tuple[Basis, Basis]) -> Layout:
    """The layout that reports this estimate, with the derivatives there."""
    back, (first, second) = bases[1].back, pairs(len(effects))
    factor = back @ cholesky.factor_of(found.theta)
    values = found.scale * (factor @ factor.T)[first, second]
    slopes = found.scale * (back @ cholesky.jacobian(found.theta) @ back.T)[:, first, second].T
    names = [
        f"var({effects[i]})" if i == j else f"cov({effects[i]}, {effects[j]})"
        for i, j in zip(first, second, strict=True)
    ]
    working = found.solution.params[len(found.beta) :]
    if len(working) > len(found.theta):  # log σ², to which all is proportional
        names, values = [*names, RESIDUAL], np.append(values, found.scale)
        slopes = np.column_stack([np.pad(slopes, ((0, 1), (0, 0))), values])
    kept = slopes.any(axis=1) & (not found.exact)
    random = Part([(RANDOM, name) for name in names], slopes, kept, held=values - slopes @ working, of_mean=False)
    return Layout({FIXED: Part.of([(FIXED, term) for term in terms], bases[0]), RANDOM: random}, ["part", "term"])


def is_fixed(index: pd.Index) -> Array:
    return np.asarray(index.get_level_values("part") == FIXED)


def summary_table(
    params: pd.Series, errors: pd.Series, level: float, df: float | None, link: str, exponentiate: bool
) -> tuple[pd.DataFrame, list[str]]:
    """A variance has no p-value, since 0 is the edge of its range, and its interval is that of its logarithm."""
    table, fixed, notes = tidy(params, errors, params.index, level, df), is_fixed(params.index), []
    variance = ~fixed & ~np.array([term.startswith("cov(") for term in params.index.get_level_values("term")])
    if variance.any():
        estimate, error = params.to_numpy()[variance], errors.to_numpy()[variance]
        with np.errstate(all="ignore"):
            ratio = np.exp(critical_value(level, df) * error / estimate)
            table.loc[variance, ["conf_low", "conf_high"]] = np.column_stack([estimate / ratio, estimate * ratio])
        table.loc[variance, "p_value"] = np.nan
        notes.append("Intervals for variances are made on the log scale. To test one, use likelihood_ratio_test.")
    if exponentiate:
        meaning = _RATIOS.get(link, "exp(coefficient), which under the identity link is no odds ratio or risk ratio")
        table = exponentiated(table, fixed)
        notes.insert(0, f"Fixed estimates and intervals are {meaning}. Their standard errors are on the log scale.")
    return table, notes
