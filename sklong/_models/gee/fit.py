"""Fitting a marginal mean model to blocks: under independence first, then with a working correlation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from sklong._arrays import Array
from sklong._engine.basis import Basis, bases_over
from sklong._engine.batching import slices
from sklong._engine.blocks import Blocks, LocalBlocks
from sklong._engine.equations import evaluate
from sklong._engine.solver import Function, OutOfRange, Report, Scoring, Shortcut, Solution, solve
from sklong._models.gee.equations import GEE, GLM, MarginalBlock, MeanModel, general_equations, pearson
from sklong._structures.correlation import Correlation
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator
from sklong._structures.families import FAMILIES, NegativeBinomial
from sklong._structures.links import LINKS

# Which root a small panel reaches, if any, can depend on the start. So its start is solved further than a rough one.
FEW_ROWS, START_TOL = 5000, 1e-3


@dataclass(frozen=True)
class Problem:
    model: MeanModel
    estimator: CorrelationEstimator | None = None  # None is independence
    df_correction: bool = True
    estimate_dispersion: bool = False  # of the negative binomial
    max_iter: int = 100
    tol: float = 1e-8
    firth: bool = False
    general: bool = False  # there are dropout weights, or a correlation across subjects

    def equations(self, blocks: Blocks, model: MeanModel, correlation: Correlation, params: Array) -> GEE:
        return general_equations(blocks, model, correlation, params) if self.general else GEE(model, correlation)


@dataclass(frozen=True)
class MarginalFit:
    """Everything is in the coordinates of the basis."""

    model: MeanModel
    solution: Solution
    independence: Solution  # where a correlated fit started
    estimate: CorrelationEstimate
    first_fault: str | None  # of the estimate at the independence fit
    scale: float
    whitened_scale: float  # e'R⁻¹e in place of e'e

    @property
    def params(self) -> Array:
        return self.solution.params

    @property
    def equations(self) -> GEE:
        """For a problem that is not `general`."""
        return GEE(self.model, self.estimate.correlation)


def orthonormalise(blocks: Blocks, intercept: bool, l2: float = 0.0) -> Basis:
    """Rewrite the blocks' covariates in an orthonormal basis, and return it."""
    (basis,) = bases_over(blocks, _columns, [intercept], l2)
    blocks.rewrite(_rotated, basis)
    return basis


def _columns(block: MarginalBlock) -> list[tuple[Array, Array | None]]:
    weight = block.weight if block.ipw is None else block.weights * block.ipw
    return [(block.x.reshape(len(block.x), -1), None if weight is None else weight.ravel())]


def _rotated(block: MarginalBlock, basis: Basis) -> MarginalBlock:
    flat = block.x.reshape(len(block.x), -1) - basis.shift[:, None]
    return replace(block, x=(basis.rotation.T @ flat).reshape(basis.rank, *block.y.shape))


def fit_marginal(
    blocks: Blocks, problem: Problem, basis: Basis, report: Report = None, near: MarginalFit | None = None
) -> MarginalFit:
    """Fit orthonormalised blocks. `near`, a fit under other weights, supplies the start."""
    n_rows, weight, y_total, y_weight, y_squares, x_total, x_offset = blocks.total(_first_sums)
    lost = basis.rank if problem.df_correction and n_rows > basis.rank else 0
    divisor = weight * (1 - lost / n_rows)
    model, ridge, estimator = problem.model, weight * basis.ridge, problem.estimator
    start = (_null_predictor(model, y_total / y_weight) * x_total - x_offset) / weight if near is None else near.params

    def at(correlation: Correlation, params: Array, known: Scoring | None = None) -> Scoring:
        if not problem.firth:
            return evaluate(problem.equations(blocks, model, correlation, params), blocks, params, ridge, known)
        equations = general_equations(blocks, model, correlation, params)
        bread = np.linalg.pinv(blocks.total(equations.sums, params)[1] + ridge)
        return evaluate(replace(equations, firth_bread=bread), blocks, params, ridge)

    def independent(params: Array) -> Scoring:
        here = at(Correlation(), params) if problem.firth else evaluate(GLM(model), blocks, params, ridge)
        return replace(here, detail=(CorrelationEstimate(Correlation()), here.unit))

    def run(
        equations: Function, params: Array, final: bool, after: Solution | None, shortcut: Shortcut | None = None
    ) -> Solution:
        return solve(
            equations,
            params,
            max_iter=problem.max_iter if final else max(problem.max_iter, 100),
            tol=problem.tol if final or n_rows >= FEW_ROWS else max(problem.tol, START_TOL),
            rough=not final and n_rows >= FEW_ROWS,
            separable=model.family.separable and not problem.firth,
            after=after,
            report=report if final else None,
            bounded=not model.link.stays_within(model.family.support),
            shortcut=None if problem.firth or problem.general else shortcut,
        )

    solution, faults = None if near is None else near.solution, []
    if near is None or estimator is None or problem.estimate_dispersion:
        solution = run(independent, start, estimator is None or problem.estimate_dispersion, solution)
    assert solution is not None
    if problem.estimate_dispersion:
        for _ in range(problem.max_iter):
            model = replace(model, family=NegativeBinomial(_dispersion(blocks, model, solution.params, divisor)))
            solution = run(independent, solution.params, True, solution)
            if solution.n_iter == 1 or not solution.converged:
                break
        else:
            solution = replace(solution, converged=False)
    first = solution

    if estimator is not None:
        counts = estimator.prepare(blocks)

        def correlated(params: Array, known: Scoring | None = None) -> Scoring:
            chi2, *sums = blocks.total(_residual_sums, model, params, estimator, counts)
            if not np.isfinite(chi2):
                raise OutOfRange
            if chi2 <= (1e-26 * y_squares if model.family is FAMILIES["gaussian"] else 1e-26 * weight):
                remark = "The model fits exactly, so there is no correlation to estimate."
                estimate = CorrelationEstimate(Correlation(), remark=remark)
            else:
                estimate = estimator.estimate(tuple(sums), counts, 1.0 if problem.firth else chi2 / divisor, lost)
            faults.append(estimate.fault)
            here = at(estimate.correlation, params, known)
            return replace(here, unit=chi2, detail=(estimate, here.unit))

        solution = run(correlated, solution.params, True, solution, correlated)
        if estimator.resume(counts) and not correlated(solution.params).detail[0].fallback:
            again = run(correlated, solution.params, True, solution)
            if again.converged and not again.scoring.detail[0].fallback:
                solution = replace(again, n_iter=solution.n_iter + again.n_iter)
    estimate, whitened_chi2 = solution.scoring.detail
    scales = solution.scoring.unit / divisor, whitened_chi2 / divisor
    return MarginalFit(model, solution, first, estimate, faults[0] if faults else None, *scales)


def _first_sums(block: MarginalBlock) -> tuple[Any, ...]:
    weights = np.ascontiguousarray(block.weights if block.ipw is None else block.weights * block.ipw)
    n_rows = np.count_nonzero(weights) if block.ipw is None else np.vdot(block.ipw, block.present)
    x = block.x.reshape(len(block.x), weights.size)
    by_trials = weights if block.trials is None else weights * block.trials
    x_offset = 0.0 if block.offset is None else x @ (weights * block.offset).ravel()
    weighted_y = by_trials * block.y
    y_sums = weighted_y.sum(), by_trials.sum(), np.vdot(weighted_y, block.y)
    return n_rows, weights.sum(), *y_sums, x @ weights.ravel(), x_offset


def _null_predictor(model: MeanModel, mean: float) -> float:
    low, high = model.family.support
    mean = low + 1e-3 if mean <= low else high - 1e-3 if mean >= high else mean
    with np.errstate(all="ignore"):
        eta = float(model.link.link(np.array(mean)))
    if not np.isfinite(eta):
        raise ValueError(f"The mean of y is {mean:g}, which this link cannot give. Leave link= at its default.")
    return eta


def _residual_sums(
    block: MarginalBlock, model: MeanModel, params: Array, estimator: CorrelationEstimator, counts: Any
) -> tuple[Any, ...]:
    residual, _ = pearson(block, model, params)
    chi2 = np.vdot(residual, residual if block.ipw is None else residual * block.ipw)
    return chi2, *estimator.sums(block, residual, counts)


def _dispersion(blocks: Blocks, model: MeanModel, params: Array, target: float) -> float:
    """The negative binomial dispersion that makes Pearson's chi-square equal its degrees of freedom."""

    def excess(dispersion: float) -> float:
        trial = replace(model, family=NegativeBinomial(dispersion))
        return blocks.total(_residual_sums, trial, params, CorrelationEstimator(), None)[0] - target

    if excess(0.0) <= 0:
        return 0.0
    high = 1.0
    while excess(high) > 0:
        high *= 10
    return brentq(excess, 0.0, high, xtol=1e-300, rtol=1e-13)


def fit_rows(
    x: Array,
    y: Array,
    *,
    intercept: bool,
    family: str = "bernoulli",
    link: str = "logit",
    weight: Array | None = None,
    max_iter: int = 100,
    tol: float = 1e-10,
) -> tuple[Basis, MarginalFit]:
    """An ordinary generalised linear model on a (rows, terms) matrix. Coefficients are ``basis.back @ fit.params``."""
    rows = np.arange(len(y))
    blocks = LocalBlocks(
        [
            MarginalBlock(
                subjects=rows[at],
                rows=rows[None, at],
                x=np.ascontiguousarray(x[at].T)[:, None],
                y=y[None, at],
                wave=np.zeros((1, 1), dtype=int),
                weight=None if weight is None else weight[None, at],
            )
            for at in slices(len(y))
        ]
    )
    basis = orthonormalise(blocks, intercept)
    problem = Problem(MeanModel(FAMILIES[family], LINKS[link]), max_iter=max_iter, tol=tol)
    return basis, fit_marginal(blocks, problem, basis)
