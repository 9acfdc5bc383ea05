"""Maximising the mixture's approximate likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.solver import Report, Scoring, Solution, solve
from sklong._linalg import positive_definite
from sklong._models.mixture.equations import MIXING, Mixture

SCORING_STEPS = 20  # with the expected information, before the dearer observed one takes over
NEAR = 1e-3  # or until a step is this small
_FLOOR = 1e-4  # keeps steps finite in parameters that a boundary leaves without effect


def observed_information(model: Mixture, blocks: Blocks, solution: Solution) -> Array:
    """At the solution. Newton's last evaluation serves if the step since was negligible."""
    params, information = solution.scoring.detail
    if information is not None and np.abs(params - solution.params).max() < 1e-8:
        return information
    return model.finish(solution.params, *blocks.total(model.totals, solution.params, True)).information


def _scoring(model: Mixture, blocks: Blocks, observed: bool, params: Array) -> Scoring | None:
    if np.abs(model.mixing.covariance(params[model.layout[MIXING]])).max() > 1e4:
        return None
    sums = model.finish(params, *blocks.total(model.totals, params, observed))
    detail = params, sums.information.copy() if observed else None
    at = slice(None) if observed else model.layout[MIXING]
    sums.information[at, at] = positive_definite(sums.information[at, at], _FLOOR)
    return Scoring(*sums, detail)


def maximise(model: Mixture, blocks: Blocks, start: Solution, max_iter: int, tol: float, report: Report) -> Solution:
    """Fisher scoring, then Newton's method. The runaway directions of `start` stay frozen."""
    expected, observed = (partial(_scoring, model, blocks, flag) for flag in (False, True))
    run = partial(solve, after=start, report=report)

    def from_point(params: Array) -> Solution:
        first = run(expected, params, max_iter=min(max_iter, SCORING_STEPS), tol=max(tol, NEAR))
        if first.n_iter == max_iter or (first.converged and tol >= NEAR):
            return replace(first, converged=first.converged and tol >= NEAR)
        last = run(observed, first.params, max_iter=max_iter - first.n_iter, tol=tol)
        return replace(last, n_iter=first.n_iter + last.n_iter)

    best = from_point(start.params)
    if model.mixing.corr == "ar1":  # even lags cannot tell the sign, so there may be a maximum for each
        mirror = np.append(np.ones(len(best.params) - 1), -1)
        if _loglik(expected(mirror * best.params)) > _loglik(best.scoring) - 10:
            other = from_point(mirror * start.params)
            best = other if _loglik(other.scoring) > _loglik(best.scoring) + 1e-6 else best
    return best


def _loglik(scoring: Scoring | None) -> float:
    return -np.inf if scoring is None or scoring.objective is None else scoring.objective
