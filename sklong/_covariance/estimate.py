"""The covariance of a fit's reported parameters, under each ``cov_type`` or survey design."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sklong._arrays import Array
from sklong._covariance import sandwich
from sklong._covariance.doubts import warn_few_effective
from sklong._covariance.resampling import jackknife, refits
from sklong._covariance.survey import Clusters, Replicates
from sklong._covariance.units import Units, by_unit
from sklong._engine.equations import Fit
from sklong._linalg import diagonal
from sklong._messages import count, listing
from sklong._notes import note, warn
from sklong.exceptions import InferenceWarning

CORRECTIONS = ("mancl_derouen", "kauermann_carroll", "fay_graubard", "jackknife", "morel")
FEW_UNITS = 40  # below this, a summary says that robust standard errors tend to be too small
EXACT_JACKKNIFE = 5_000_000  # the most units times rows for which the jackknife refits
_AUTHORS = {
    "mancl_derouen": "Mancl and DeRouen's",
    "kauermann_carroll": "Kauermann and Carroll's",
    "fay_graubard": "Fay and Graubard's",
    "morel": "Morel, Bokossa and Neerchal's",
}


@dataclass(frozen=True)
class Covariance:
    matrix: Array | None  # of the reported parameters; None if there are no standard errors
    description: str
    df: float | None = None  # of t; None for the normal
    empirical: bool = True  # it rests on the residuals, and so can be degenerate


def estimate_covariance(fit: Fit, units: Units, cov_type: str, advise: bool = True) -> Covariance:
    """With `advise`, the summary recommends a correction where there are few units."""
    if units.survey is not None:
        return _design_based(fit, units, units.survey)
    if cov_type == "model":
        carry = fit.layout.back @ fit.bread
        return Covariance(fit.scale * carry @ fit.solution.scoring.information @ carry.T, "model-based", None, False)
    if too_few_units(units.count, fit.rank, units.name):
        return Covariance(None, "none")
    df, k, name = units.count - fit.rank, units.count, units.name
    if cov_type == "jackknife" and units.of_rows is not None and k * units.n_rows <= EXACT_JACKKNIFE:
        matrix = jackknife(fit, units)
        warn_few_effective(fit, units, matrix, None)
        return Covariance(matrix, f"jackknife over {name}s (full refits)", df)
    powers = {"mancl_derouen": 1.0, "jackknife": 1.0, "kauermann_carroll": 0.5}
    correction = sandwich.leverage_correction(fit, powers[cov_type]) if cov_type in powers else None
    if cov_type == "fay_graubard":
        correction = sandwich.fay_graubard_correction(fit)
    carry = fit.layout.back @ fit.bread
    meat, total, fourth = sandwich.summarise(fit, units, partial(_moments, carry), correction)
    matrix = carry @ meat @ carry.T
    warn_few_effective(fit, units, matrix, fourth)
    if cov_type == "robust":
        if advise and k < FEW_UNITS:
            note(
                f"With under {FEW_UNITS} {name}s the robust standard errors tend to be too small. "
                'Use cov_type="mancl_derouen".'
            )
        return Covariance(matrix, f"robust (sandwich by {name})")
    centred = meat - np.outer(total, total) / k
    if cov_type == "jackknife":
        return Covariance(
            (k - 1) / k * carry @ centred @ carry.T, f"jackknife over {name}s (one scoring step each)", df
        )
    by = "" if name == "subject" else f" by {name}"
    matrix = _morel(fit, units, centred) if cov_type == "morel" else matrix
    return Covariance(matrix, f"sandwich{by} with {_AUTHORS[cov_type]} correction", df)


def _moments(carry: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The meat, the total score, and each reported parameter's sum of fourth powers of the units' influences."""
    squares = np.square(scores @ carry.T)
    return scores.T @ scores, scores.sum(axis=0), np.einsum("nk,nk->k", squares, squares)


def _morel(fit: Fit, units: Units, meat: Array) -> Array:
    """Morel, Bokossa and Neerchal (2003) add a share of the model-based covariance, which fades as units grow."""
    k, size, carry = units.count, fit.solution.free.shape[1], fit.layout.back @ fit.bread
    meat = meat * (units.n_rows - 1) / max(units.n_rows - fit.rank, 1) * k / (k - 1)
    design_effect = max(fit.scale, np.vdot(fit.solution.bread(), meat) / max(size, 1))
    share = min(0.5, fit.rank / (k - fit.rank))
    return carry @ (meat + share * design_effect * fit.solution.scoring.information) @ carry.T


def _design_based(fit: Fit, units: Units, survey: Clusters | Replicates) -> Covariance:
    df = survey.df
    if df < 1:
        warn("The design has no degrees of freedom in these rows, so no standard errors are given.", InferenceWarning)
        return Covariance(None, "design-based")
    if isinstance(survey, Replicates):
        matrix = survey.covariance(fit.layout.report(fit.params), refits(fit, survey.weights.T, "replicate"))
        return Covariance(matrix, f"design-based ({survey.weights.shape[1]} replicates)", df)
    n_strata = len(survey.sampled)
    if n_strata == 1 and too_few_units(df + 1, fit.rank, "PSU"):
        return Covariance(None, "design-based")
    totals = by_unit(fit.blocks, units.count, sandwich.scores_of(fit)) @ (fit.layout.back @ fit.bread).T
    matrix = survey.covariance(totals)
    warn_few_effective(fit, units, totals.T @ totals, (totals**4).sum(axis=0))
    sizes = f"{units.count:,} PSUs in {n_strata:,} strat{'um' if n_strata == 1 else 'a'}"
    return Covariance(matrix, f"design-based (linearisation, {sizes})", df)


def too_few_units(n_units: int, n_params: int, unit: str = "subject") -> bool:
    """Warn if a sandwich over so few independent units is degenerate."""
    if n_units > n_params:
        return False
    warn(
        f"With {count(n_units, unit)} and {count(n_params, 'coefficient')} the sandwich covariance is degenerate, so "
        f"no standard errors are given. Use more {unit}s than coefficients, or a model-based cov_type if there is one.",
        InferenceWarning,
    )
    return True


def completed(covariance: Covariance, fit: Fit) -> Array:
    """The matrix to report, with NaN on the diagonal where there is no standard error.

    Directions with no finite estimate get their huge model-based variance, where a sandwich would give a tiny one. A
    variance that is nil beside the model-based one is withheld.
    """
    back, kept = fit.layout.back, fit.layout.kept
    if covariance.matrix is None:
        return np.full((len(kept), len(kept)), np.nan)
    spread = back @ fit.solution.runaway
    matrix = covariance.matrix + spread @ spread.T
    nil = kept & covariance.empirical & (np.diag(matrix) < 1e-12 * fit.scale * diagonal(back, fit.solution.bread()))
    if nil.any():
        names = listing([name for name, bad in zip(fit.layout.names, nil, strict=True) if bad])
        warn(
            f"The sandwich variance of {names} is degenerate, as when a term rests on a single subject, so no standard "
            "error is given. Merge or drop such terms.",
            InferenceWarning,
        )
    matrix[np.diag_indices_from(matrix)] = np.where(nil | ~kept, np.nan, np.diag(matrix))
    return matrix
