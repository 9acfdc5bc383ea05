"""What the covariance layer needs of GMM: each subject's influence, and refits. Also Hansen's J."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._covariance.resampling import bootstrap_results
from sklong._covariance.survey import Clusters
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout
from sklong._linalg import inverse, inverse_root
from sklong._models.gmm.choices import Choice
from sklong._models.gmm.equations import Influence, linearised_minimum, restrictions
from sklong._models.gmm.fit import GMMFit, Objective, Settings, estimate
from sklong._models.gmm.sampling import Sampling
from sklong._models.gmm.start import NotEstimable, Start
from sklong._notes import warn
from sklong.exceptions import InferenceWarning


def _influence(point: Objective, bread: Array, weighted_at: Array) -> Array:
    """Each subject's share of the error at a fixed weight matrix, (parameter, subject), before its sampling weight."""
    return -point.moments.project(weighted_at, point.root @ (point.root.T @ point.jacobian) @ bread)


def plain_influence(fitted: GMMFit, point: Objective) -> Array:
    """With the point's weight matrix taken as known."""
    return _influence(point, inverse(point.hessian), point.params) * fitted.start.weight


def uncorrected_influence(fitted: GMMFit, point: Objective) -> Array:
    """Its squares add up to (G'WG)⁻¹ with W evaluated at the estimate, or under sampling weights to a sandwich."""
    moments, params = point.moments, point.params
    point = replace(point, root=moments.root(params), jacobian=moments.totals(params)[1])
    design = point.root.T @ point.jacobian
    return _influence(point, inverse(design.T @ design), params) * fitted.start.weight


def corrected_influence(fitted: GMMFit, point: Objective) -> Array | None:
    """Add the error that reaches the estimate through its weight matrix.

    For two steps and for iteration this is Windmeijer's (2005) correction, written as a sum over subjects. For
    continuous updating it gives Newey and Windmeijer's (2009) variance. None if the point is no strict minimum.
    """
    moments, at, bread, weight = point.moments, fitted.weighted_at, inverse_root(point.hessian), fitted.start.weight
    assert at is not None
    if bread.shape[1] < len(at):
        return None
    bread = bread @ bread.T
    influence = _influence(point, bread, at) * weight
    if fitted.steps == "continuous":
        return influence
    values, _, cross = moments.combination(at, point.multiplier)
    change = moments.totals(at, values)[1] + cross
    sensitivity = bread @ (point.root.T @ point.jacobian).T @ (point.root.T @ change)  # of the estimate, to `at`
    if fitted.steps == "iterated":
        return np.linalg.pinv(np.eye(len(at)) - sensitivity) @ influence
    if (first := fitted.unweighted) is None:
        return influence + sensitivity @ fitted.start.influence
    return influence + sensitivity @ _influence(first, inverse(first.hessian), at) * weight


def as_fit(fitted: GMMFit, settings: Settings, layout: Layout, influence: Array | None) -> Fit:
    """The estimate in the engine's terms. A refit keeps the moments that were selected."""
    start, solution = fitted.start, fitted.start.fit.solution
    selected = replace(settings, choice=Choice(fitted.selection.used, ["mask"] * len(start.terms)))

    def refit(weight: Array) -> tuple[Array, bool]:
        own = start.joined(lambda block: (weight[block.rows] * block.seen).max(axis=0))
        again = _refit(start, selected, own, np.flatnonzero(own))
        return (layout.report(fitted.params), False) if again is None else (again, True)

    scores = None if influence is None else influence.T @ solution.scoring.information
    converged = (solution if fitted.solution is None or fitted.point is None else fitted.solution).converged
    return Fit(
        equations=Influence(scores, start.fit.equations, start.fit.params),
        blocks=start.blocks,
        layout=layout,
        solution=replace(
            solution, params=fitted.params, n_iter=(fitted.solution or solution).n_iter, converged=converged
        ),
        scale=start.fit.scale,
        refit=refit,
    )


def hansen_j(fitted: GMMFit, point: Objective) -> float:
    """The minimised objective. Sampling weights give the moments another variance, so it is minimised anew.

    So does dependence between subjects, and J is then NaN if the units are too few to estimate that variance.
    """
    assert fitted.weighted_at is not None
    if (sampling := fitted.start.sampling) is not None:
        total, jacobian = point.moments.totals(point.params)
        tested = restrictions(jacobian, point.root)
        return sampling.t_squared(total @ tested, point.moments.by_unit(fitted.weighted_at, sampling) @ tested)
    if not fitted.start.weighted:
        return point.objective
    return linearised_minimum(*point.moments.totals(point.params), point.moments.root(fitted.weighted_at, 2))[1]


def bootstrap_covariance(start: Start, settings: Settings, seeds: Array, n_jobs: Any, verbose: int) -> Array | None:
    """The covariance of the user's coefficients over resamples of subjects or clusters, each with its own selection."""
    job, n_units = partial(_refit, start, settings, start.weight), len(start.weight)
    if start.sampling is not None:
        clusters = start.sampling.design
        assert isinstance(clusters, Clusters)
        job, n_units = partial(_refit_clusters, start, settings, clusters.psu), len(clusters.stratum)
    draws = [draw for draw in bootstrap_results(job, n_units, seeds, n_jobs, verbose) if draw is not None]
    enough = len(draws) >= max(2, len(seeds) / 2)
    if len(draws) < len(seeds):
        outcome = "rest on the others, and may be too small" if enough else "cannot be given"
        warn(
            f"{len(seeds) - len(draws)} of {len(seeds)} bootstrap resamples could not be fitted: they lost a term, had "
            f"too few distinct subjects for the moments, or did not converge. The standard errors {outcome}. Use fewer "
            'moments, merge rare categories, or set cov_type="windmeijer".',
            InferenceWarning,
        )
    return np.atleast_2d(np.cov(np.array(draws).T)) if enough else None


def _refit_clusters(start: Start, settings: Settings, codes: Array, drawn: Array) -> Array | None:
    sizes = np.bincount(codes)
    subjects = np.argsort(codes, kind="stable")[run_rows((np.cumsum(sizes) - sizes)[drawn], sizes[drawn])]
    copies = Sampling.of_clusters(np.repeat(np.arange(len(drawn)), sizes[drawn]))
    return _refit(start, settings, start.weight, subjects, copies)


def _refit(
    start: Start, settings: Settings, weight: Array, subjects: Array, sampling: Sampling | None = None
) -> Array | None:
    try:
        again = estimate(start.resampled(subjects, weight[subjects], sampling), settings)
    except NotEstimable:
        return None
    if again.solution is None or again.point is None or not again.solution.converged:
        return None
    return again.start.basis.back @ again.params if (again.start.basis.kept == start.basis.kept).all() else None
