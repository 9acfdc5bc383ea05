"""From the independence fit to an estimate: choose the moments, then minimise their quadratic form."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sklong._arrays import Array
from sklong._engine.solver import Report, Scoring, Solution, solve
from sklong._linalg import inverse_root, positive_definite
from sklong._messages import count, listing
from sklong._models.gmm.choices import FEWER, Choice
from sklong._models.gmm.equations import REPEATED, Moments
from sklong._models.gmm.selection import Correlations, Linearisation, correlation_tests, joint_tests, repeats, same_wave
from sklong._models.gmm.start import NotEstimable, Start

COLLAPSED = 0.25  # a minimum where mean dμ/dη is under this share of independence GEE's is spurious
FLATTEST = 0.05  # a Newton step trusts the objective's curvature down to this share of Gauss-Newton's


@dataclass(frozen=True)
class Settings:
    family: str
    link: str
    choice: Choice
    significance: float
    test_by: str
    first_step: str
    steps: str
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Selection:
    used: Array  # (term, t, s): declared, or passed by the test
    entered: Array  # the same, less the repeats that a nonlinear link must not see
    correlations: Correlations | None
    joint: Array | None  # p-values
    candidates: Array  # what would enter if no test rejected
    linear: Linearisation  # of at least those


@dataclass(frozen=True)
class Objective:
    """Half the objective g'RR'g at `params`. Its gradient is jacobian' R R' g."""

    moments: Moments
    params: Array
    root: Array
    total: Array
    jacobian: Array
    hessian: Array

    @property
    def objective(self) -> float:
        return float(((self.root.T @ self.total) ** 2).sum())

    @property
    def multiplier(self) -> Array:
        return self.root @ (self.root.T @ self.total)


@dataclass(frozen=True)
class GMMFit:
    start: Start
    selection: Selection
    n_moments: int
    steps: str  # those taken, which need not be those asked for
    solution: Solution | None = None  # None if the independence fit leaves nothing to improve on
    weighted_at: Array | None = None  # where the weight matrix was evaluated
    unweighted: Objective | None = None  # the first step, under first_step="identity"
    linearised: Objective | None = None  # at the independence fit, with the moments' dμ/dη held still

    @property
    def point(self) -> Objective | None:
        """The minimum, unless there is none."""
        return None if self.solution is None or self.solution.runaway.shape[1] else self.solution.scoring.detail

    @property
    def params(self) -> Array:
        return self.start.fit.params if self.solution is None or self.point is None else self.solution.params


def estimate(start: Start, settings: Settings, report: Report = None) -> GMMFit:
    selection, steps = select(start, settings), settings.steps
    if start.exact:
        return GMMFit(start, selection, 0, steps)
    moments, total, jacobian, covariance = selection.linear.subset(selection.entered)
    weighted_at, unweighted, root = start.fit.params, None, inverse_root(covariance, REPEATED)
    design = root.T @ jacobian
    linearised = Objective(moments, weighted_at, root, total, jacobian, design.T @ design)
    _require_enough_subjects(linearised, len(start.weight))
    if not start.fit.solution.sound:
        return GMMFit(start, selection, root.shape[1], steps)
    _require_identified(start, linearised)

    if settings.first_step == "identity":
        solution = _identity_step(start.moments(selection.entered, raw=True), weighted_at, settings)
        if not solution.converged or _collapsed(start, solution):
            raise NotEstimable(
                'The first step found no minimum under first_step="identity", whose weights depend on the units of '
                'the covariates. Use first_step="gee", or put the covariates on similar scales.'
            )
        weighted_at, unweighted = solution.params, solution.scoring.detail
        root = moments.root(weighted_at)
    if steps == "two":
        solution = _minimise(lambda params: _fixed_weight(moments, root, params), weighted_at, settings, report)
    else:
        solution = (_iterate if steps == "iterated" else _update)(moments, weighted_at, settings, report)
    if steps != "continuous" and _collapsed(start, solution):
        solution, steps = _update(moments, start.fit.params, settings, report), "continuous"
    rank = (root if solution.runaway.shape[1] else solution.scoring.detail.root).shape[1]
    weighted_at = weighted_at if steps == "two" else solution.params
    return GMMFit(start, selection, rank, steps, solution, weighted_at, unweighted, linearised)


def select(start: Start, settings: Settings) -> Selection:
    used = settings.choice.mask & start.basis.kept[:, None, None]
    fresh = used if settings.link == "identity" else used & ~repeats(start, used)
    tested = settings.choice.tested & start.basis.kept
    if not used.any():
        raise NotEstimable("The masks in moments= keep no moment. Put ones on their diagonals.")
    correlations = joint = None
    linear = Linearisation(start, fresh | (same_wave(start) & tested.any()))
    if tested.any():
        if settings.test_by == "moment":
            correlations = correlation_tests(start, settings.family, settings.link)
            failed = (correlations.p_value < settings.significance) | correlations.saturated[:, None]
        else:
            joint = joint_tests(linear, fresh, np.flatnonzero(tested), settings.test_by)
            failed = joint < settings.significance
        used = used & ~(failed & tested[:, None, None] & ~np.eye(used.shape[1], dtype=bool))
    return Selection(used, used & fresh, correlations, joint, fresh, linear)


def _require_enough_subjects(point: Objective, n: int) -> None:
    moments = point.moments
    if len(moments) <= len(point.params):
        return
    if point.root.shape[1] >= n:
        raise NotEstimable(
            f"The {count(len(moments), 'moment')} outnumber the {count(n, 'subject')}, or match them once repeats are "
            f"removed, so their weights cannot be estimated. {FEWER}"
        )
    if point.objective >= (1 - 1e-6) * n:
        raise NotEstimable(
            f"Some combination of the {count(len(moments), 'moment')} has the same value in all {n:,} subjects, so it "
            "cannot have mean zero. Either the moments outnumber the subjects with distinct data, or the outcome does "
            f"not vary at some wave, which should then be left out. {FEWER}"
        )


def _require_identified(start: Start, point: Objective) -> None:
    """Refuse if the moments hold almost none of the independence fit's information on some direction."""
    axes = inverse_root(start.fit.solution.scoring.information) * np.sqrt(start.fit.scale)
    values, vectors = np.linalg.eigh(axes.T @ point.hessian @ axes)
    lost = values < max(1e-10, 1e-13 * values.max())
    if lost.any():
        spread = start.basis.back @ axes
        share = ((spread @ vectors[:, lost]) ** 2).sum(axis=1) / np.maximum((spread**2).sum(axis=1), 1e-300)
        names = [term for term, part in zip(start.terms, share, strict=True) if part > 0.5 * share.max()]
        raise NotEstimable(
            f"The moments do not determine the coefficient of {listing(names)}, as when a term rests on a single "
            "subject or a mask is empty. Merge or drop such terms, and put ones on the diagonal of each mask."
        )


def _collapsed(start: Start, solution: Solution) -> bool:
    """Every moment vanishes with dμ/dη, so under a fixed weight matrix the objective can slide towards zero."""
    before, after = (start.means(params)[1].mean() for params in (start.fit.params, solution.params))
    return bool(solution.runaway.shape[1] or after < COLLAPSED * before)


def _fixed_weight(moments: Moments, root: Array, params: Array) -> Objective:
    total, jacobian = moments.totals(params)
    design = root.T @ jacobian
    hessian = design.T @ design + moments.hessian(params, root @ (root.T @ total))
    return Objective(moments, params, root, total, jacobian, hessian)


def _updated_weight(moments: Moments, params: Array) -> Objective:
    """The weight matrix moves too, which takes from the Jacobian its regression on the moments."""
    root = moments.root(params)
    total, jacobian = moments.totals(params)
    multiplier = root @ (root.T @ total)
    values, squares, cross = moments.combination(params, multiplier)
    jacobian = jacobian - moments.totals(params, values)[1]
    design = root.T @ (jacobian - cross)
    hessian = design.T @ design - squares
    return Objective(moments, params, root, total, jacobian, hessian + moments.hessian(params, multiplier, 1 - values))


def _minimise(evaluate: Callable[[Array], Objective], params: Array, settings: Settings, report: Report) -> Solution:
    """Newton's method, with the curvature kept positive."""

    def equations(at: Array) -> Scoring:
        point = evaluate(at)
        design = point.root.T @ point.jacobian
        information = design.T @ design
        axes = inverse_root(information)
        back = information @ axes
        information = back @ positive_definite(axes.T @ point.hessian @ axes, FLATTEST) @ back.T
        score = -point.jacobian.T @ point.multiplier
        return Scoring(score, information, point.moments.n_subjects, -point.objective / 2, point)

    solution = solve(equations, params, max_iter=settings.max_iter, tol=settings.tol, separable=True, report=report)
    solved = solution.free.shape[1] + solution.runaway.shape[1] == len(params)
    return replace(solution, converged=solution.converged and solved)


def _identity_step(moments: Moments, params: Array, settings: Settings) -> Solution:
    root = np.eye(len(moments)) / np.sqrt(np.diag(moments.covariance(params)).max())
    patient = replace(settings, max_iter=max(settings.max_iter, 200))
    return _minimise(lambda at: _fixed_weight(moments, root, at), params, patient, None)


def _update(moments: Moments, params: Array, settings: Settings, report: Report) -> Solution:
    return _minimise(lambda at: _updated_weight(moments, at), params, settings, report)


def _iterate(moments: Moments, params: Array, settings: Settings, report: Report) -> Solution:
    """Renew the weight matrix until the estimate stays put."""

    def renewed(weighted_at: Array) -> Solution:
        root = moments.root(weighted_at)
        return _minimise(lambda at: _fixed_weight(moments, root, at), weighted_at, settings, None)

    for iteration in range(1, settings.max_iter + 1):
        solution = renewed(params)
        step, params = solution.params - params, solution.params
        size = np.sqrt(abs(step @ solution.scoring.information @ step) / solution.scoring.unit)
        if report is not None:
            report(iteration, size)
        if size <= settings.tol or not solution.converged or solution.runaway.shape[1]:
            break
    return replace(solution, n_iter=iteration, converged=solution.converged and size <= settings.tol)
