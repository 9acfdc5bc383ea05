"""Standard errors and Hansen's J."""

from typing import Any

import numpy as np
from joblib import Parallel, delayed

from sklong._arrays import Array
from sklong._linalg import inverse, inverse_root
from sklong._models.gmm.equations import linearised_minimum
from sklong._models.gmm.fit import Estimate, Point, Settings, estimate
from sklong._models.gmm.sample import Sample, Unfit
from sklong._notes import warn
from sklong._progress import progress
from sklong.exceptions import InferenceWarning


def _influence(point: Point, root: Array, bread: Array, anchor: Array) -> Array:
    """Each subject's share of the error at a fixed weight matrix, (parameter, subject)."""
    directions = root @ (root.T @ point.jacobian) @ bread
    return -point.moments.project(anchor, directions) * point.moments.sample.weight


def model_covariance(point: Point) -> Array:
    """(G'WG)⁻¹ with W evaluated at the estimate. Under sampling weights it becomes a sandwich."""
    moments, params = point.moments, point.params
    root, jacobian = moments.root(params), moments.totals(params)[1]
    design = root.T @ jacobian
    influence = moments.project(params, root @ design @ inverse(design.T @ design)) * moments.sample.weight
    return influence @ influence.T


def corrected_covariance(fitted: Estimate, point: Point) -> Array:
    """Add the error that reaches the estimate through its weight matrix.

    For two steps and for iteration this is Windmeijer's (2005) correction, written as a sum over subjects. For
    continuous updating it is Newey and Windmeijer's (2009) variance. NaN if the point is no strict minimum.
    """
    moments, anchor, bread = point.moments, fitted.anchor, inverse_root(point.hessian)
    assert anchor is not None
    if bread.shape[1] < len(anchor):
        return np.full(point.hessian.shape, np.nan)
    bread = bread @ bread.T
    influence = _influence(point, point.root, bread, anchor)
    if fitted.steps != "continuous":
        values, _, cross = moments.along(anchor, point.multiplier)
        change = moments.totals(anchor, values)[1] + cross
        sensitivity = bread @ (point.root.T @ point.jacobian).T @ (point.root.T @ change)  # of the estimate, to anchor
        if fitted.steps == "iterated":
            influence = np.linalg.pinv(np.eye(len(anchor)) - sensitivity) @ influence
        elif (first := fitted.unweighted) is None:
            influence += sensitivity @ fitted.start.influence
        else:
            influence += sensitivity @ _influence(first, first.root, inverse(first.hessian), anchor)
    return influence @ influence.T


def hansen_j(fitted: Estimate, point: Point) -> float:
    """The minimised objective. Sampling weights give the moments another variance, so it is minimised anew."""
    if not point.moments.sample.weighted:
        return point.objective
    assert fitted.anchor is not None
    return linearised_minimum(*point.moments.totals(point.params), point.moments.root(fitted.anchor, 2))[1]


def bootstrap_covariance(
    fitted: Estimate, settings: Settings, n_resamples: int, rng: np.random.Generator, n_jobs: Any, verbose: int
) -> Array:
    """The covariance of the user's coefficients over resamples of subjects, each with its own selection."""
    sample, kept = fitted.start.sample, fitted.start.basis.kept
    tasks = (delayed(_refit)(sample, settings, kept, seed) for seed in rng.integers(2**63, size=n_resamples))
    results = progress(Parallel(n_jobs=n_jobs, return_as="generator")(tasks), n_resamples, "Bootstrap", verbose)
    draws = [draw for draw in results if draw is not None]
    enough = len(draws) >= max(2, n_resamples / 2)
    if len(draws) < n_resamples:
        outcome = "The standard errors rest on the others, and may be too small" if enough else "No errors are given"
        warn(
            f"{n_resamples - len(draws)} of {n_resamples} bootstrap resamples could not be fitted: they lost a term, "
            f"had too few distinct subjects for the moments, or did not converge. {outcome}. Use fewer moments, merge "
            'rare categories, or set cov_type="windmeijer".',
            InferenceWarning,
        )
    return np.atleast_2d(np.cov(np.array(draws).T)) if enough else np.full((len(kept), len(kept)), np.nan)


def _refit(sample: Sample, settings: Settings, kept: Array, seed: int) -> Array | None:
    try:
        again = estimate(sample.take(np.random.default_rng(seed).integers(len(sample), size=len(sample))), settings)
    except Unfit:
        return None
    if again.solution is None or again.point is None or not again.solution.converged:
        return None
    return again.start.basis.back @ again.params if (again.start.basis.kept == kept).all() else None
