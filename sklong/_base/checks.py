"""Warnings that any fit may give, and the standard errors that any estimating equation can have."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array, sum_by
from sklong._covariance.survey import Clusters
from sklong._data.coding import INTERCEPT
from sklong._data.panel import Panel
from sklong._engine.solver import Solution
from sklong._linalg import diagonal
from sklong._messages import count, listing
from sklong._notes import warn
from sklong.exceptions import DataWarning, InferenceWarning

FEW_SUBJECTS = 40  # below this, a summary says that robust standard errors tend to be too small


def warn_collinear(terms: Sequence[Any], kept: Array, where: str = "", null: Array | None = None) -> None:
    """`null` has a column for each term left out, which shows the terms that it is a combination of."""
    if kept.all():
        return
    names, absorbing = np.array(terms, dtype=object), ""
    if null is not None and (others := kept & null.any(axis=1) & (names != INTERCEPT)).any():
        absorbing = f" The data cannot tell its effect from that of {listing(names[others])}, which takes it in."
    warn(
        f"Left out as constant or collinear with earlier terms{where}: {listing(names[~kept], 10)}. Each has "
        f"coefficient 0 and no standard error.{absorbing} Drop it from the model to silence this.",
        DataWarning,
    )


def refuse_identical(panel: Panel) -> None:
    """Refuse two binary responses of which one determines the other."""
    names = panel.responses
    for j, k in combinations(range(len(names)), 2):
        difference = np.abs(panel.y[:, j] - panel.y[:, k])
        difference = difference[~np.isnan(difference)]
        if len(difference) > 1 and np.ptp(difference) == 0:
            raise ValueError(
                f"The responses {names[j]!r} and {names[k]!r} are {'opposite' if difference[0] else 'identical'} in "
                "every row, so their association is infinite. Leave one of them out of y."
            )


def check_solution(solution: Solution, back: Array, terms: Sequence[Any], what: str, cure: str = "") -> bool:
    """Warn of separation or non-convergence, and say whether there was neither. `back` maps parameters to `terms`."""
    if solution.runaway.shape[1]:
        lost = ((back @ solution.runaway) ** 2).sum(axis=1) > 1e3 * diagonal(back, solution.bread())
        names = listing([term for term, gone in zip(terms, lost, strict=True) if gone] or terms)
        warn(
            f"Separation in {what}: some outcomes are predicted perfectly, so there is no finite estimate for {names}. "
            f"The values shown are where the fit stopped. Merge rare categories or drop such terms{cure}.",
            ConvergenceWarning,
        )
    if not solution.converged:
        warn(
            f"{what[0].upper()}{what[1:]} did not converge in {count(solution.n_iter, 'iteration')}, so its numbers "
            "are not estimates. Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )
    return solution.sound


def too_few_subjects(n_units: int, n_params: int, unit: str = "subject") -> bool:
    """Warn if a sandwich over so few independent units is degenerate."""
    if n_units > n_params:
        return False
    warn(
        f"With {count(n_units, unit)} and {count(n_params, 'coefficient')} the sandwich covariance is degenerate, so "
        f"no standard errors are given. Use more {unit}s than coefficients, or a model-based cov_type if there is one.",
        InferenceWarning,
    )
    return True


def clustered_covariance(
    panel: Panel, influence: Array, estimate: Array, refit: Callable[[Array], tuple[Array, bool]], n_params: int
) -> tuple[Array, float | None, str]:
    """The covariance from the survey design or else the sandwich, with its degrees of freedom and its description.

    `influence` has one weighted row per subject. `refit` takes row weights, zeros among them, and gives the estimate
    and whether it converged. `n_params` is the most coefficients that any one equation has.
    """
    survey, unknown = panel.survey, np.full((len(estimate), len(estimate)), np.nan)
    if survey is None:
        unit = "subject" if panel.household is None else "household"
        if panel.household is not None:
            influence = sum_by(panel.household, influence, panel.household.max() + 1)
        degenerate = too_few_subjects(len(influence), n_params, unit)
        return unknown if degenerate else influence.T @ influence, None, f"robust (sandwich by {unit})"
    df = survey.df
    if df < 1:
        warn("The design has no degrees of freedom in these rows, so no standard errors are given.", InferenceWarning)
        return unknown, None, "design-based"
    if isinstance(survey, Clusters):
        if len(survey.sampled) == 1 and too_few_subjects(df + 1, n_params, "PSU"):
            return unknown, None, "design-based"
        sizes = (
            f"{len(survey.stratum):,} PSUs in {len(survey.sampled):,} strat{'um' if len(survey.sampled) == 1 else 'a'}"
        )
        return (
            survey.covariance(sum_by(survey.psu, influence, len(survey.stratum))),
            df,
            f"design-based (linearisation, {sizes})",
        )
    covariance = survey.covariance(estimate, checked_refits(refit, list(survey.weights.T), "replicate"))
    return covariance, df, f"design-based ({survey.weights.shape[1]} replicates)"


def checked_refits(refit: Callable[[Any], tuple[Array, bool]], cases: Sequence[Any], noun: str) -> Array:
    """One row of estimates per case, with a warning if some did not converge."""
    results = [refit(case) for case in cases]
    if failed := sum(not converged for _, converged in results):
        warn(
            f"{failed} of {len(results)} {noun} fits did not converge or met separation, so the standard errors are "
            "unreliable. Merge rare categories, or raise max_iter.",
            InferenceWarning,
        )
    return np.array([estimate for estimate, _ in results])


def on_terms(
    covariance: Array, back: Array, kept: Array, terms: Sequence[Any], model_based: Array, runaway: Array
) -> Array:
    """Carry a covariance over to the user's terms, with NaN where there is no standard error.

    Runaway directions get their huge model-based variance, where a sandwich would give a tiny one. A variance that is
    nil beside `model_based` is withheld.
    """
    covariance, spread = back @ covariance @ back.T, back @ runaway
    covariance += spread @ spread.T
    nil = kept & (np.diag(covariance) < 1e-12 * np.einsum("ij,jk,ik->i", back, model_based, back))
    if nil.any():
        warn(
            f"The sandwich variance of {listing([t for t, bad in zip(terms, nil, strict=True) if bad])} is degenerate, "
            "as when a term rests on a single subject, so no standard error is given. Merge or drop such terms.",
            InferenceWarning,
        )
    covariance[np.diag_indices_from(covariance)] = np.where(nil | ~kept, np.nan, np.diag(covariance))
    return covariance
