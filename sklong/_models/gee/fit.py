"""Fitting a marginal mean model to blocks: independence first, then with a working correlation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq

from sklong._arrays import Array
from sklong._engine.basis import Basis, basis_from_gram
from sklong._engine.batching import BLOCK_ROWS
from sklong._engine.blocks import Block, Blocks, LocalBlocks
from sklong._engine.solver import Scoring, Solution, solve
from sklong._linalg import cross_products
from sklong._models.gee import equations as eq
from sklong._structures.correlation import Correlation
from sklong._structures.families import FAMILIES, NegativeBinomial
from sklong._structures.links import LINKS

START_TOL = 1e-3  # for the independence fit that a correlated one starts from


@dataclass(frozen=True)
class Estimate:
    """A working correlation, with what was wrong with its raw estimate."""

    correlation: Correlation
    fault: str | None = None  # it had to be repaired
    remark: str | None = None  # worth a line in the summary


class Rule:
    """A way to estimate a working correlation from sums over blocks. This one holds it fixed."""

    by_pattern: ClassVar[bool] = False  # blocks should gather subjects with the same waves
    timed: ClassVar[bool] = False  # blocks need times

    def prepare(self, blocks: Blocks) -> Any:
        """Whatever depends on waves and weights alone. It comes back to `sums` and `estimate` as `counts`."""
        return None

    def sums(self, block: Block, residual: Array, counts: Any) -> tuple[Any, ...]:
        """Additive statistics of Pearson residuals, which already carry the root of the weights."""
        return ()

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> Estimate:
        """`lost` is the degrees of freedom to take off."""
        raise NotImplementedError


@dataclass(frozen=True)
class Problem:
    model: eq.MeanModel
    rule: Rule | None = None  # None is independence
    df_correction: bool = True
    estimate_dispersion: bool = False  # of the negative binomial
    max_iter: int = 100
    tol: float = 1e-8


@dataclass(frozen=True)
class Fit:
    """Everything is in the coordinates of the basis."""

    model: eq.MeanModel
    solution: Solution
    estimate: Estimate
    first_fault: str | None  # of the estimate at the independence fit
    scale: float
    whitened_scale: float  # e'R⁻¹e in place of e'e

    @property
    def params(self) -> Array:
        return self.solution.params

    @property
    def at(self) -> tuple[eq.MeanModel, Array, Correlation]:
        """The arguments that block functions take."""
        return self.model, self.params, self.estimate.correlation


def orthonormalise(blocks: Blocks, intercept: bool, l2: float = 0.0) -> tuple[Basis, Array]:
    """Rewrite the blocks' covariates in an orthonormal basis. Returns it and the ridge penalty in its coordinates."""
    totals, weight = blocks.total(_column_totals)
    penalised = np.ones(len(totals))
    penalised[0] = not intercept
    shift = totals / weight * penalised if intercept else np.zeros(len(totals))
    (gram,) = blocks.total(_centred_gram, shift)
    basis = basis_from_gram(gram / weight + np.diag(l2 * penalised), shift)
    blocks.rewrite(_rotated, basis)
    return basis, l2 * (basis.rotation.T * penalised) @ basis.rotation


def _column_totals(block: Block) -> tuple[Array, float]:
    weights = np.ascontiguousarray(block.weights).ravel()
    return block.x.reshape(len(block.x), -1) @ weights, weights.sum()


def _centred_gram(block: Block, shift: Array) -> tuple[Array]:
    centred = block.x - shift[:, None, None]
    if block.weight is not None:
        centred *= np.sqrt(block.weight)
    return (cross_products(centred.reshape(len(shift), -1)),)


def _rotated(block: Block, basis: Basis) -> Block:
    flat = block.x.reshape(len(block.x), -1) - basis.shift[:, None]
    return replace(block, x=(basis.rotation.T @ flat).reshape(basis.rank, *block.y.shape))


def fit_marginal(
    blocks: Blocks,
    problem: Problem,
    penalty: Array,
    report: Callable[[int, float], None] | None = None,
    near: Fit | None = None,
) -> Fit:
    """Fit orthonormalised blocks. `near`, a fit under other weights, supplies the start."""
    n_rows, weight, y_total, y_weight, y_squares, x_total, x_offset = blocks.total(_first_sums)
    rank = len(penalty)
    lost = rank if problem.df_correction and n_rows > rank else 0
    divisor = weight * (1 - lost / n_rows)
    model, ridge = problem.model, weight * penalty
    start = (_null_predictor(model, y_total / y_weight) * x_total - x_offset) / weight if near is None else near.params

    def scoring(gram: Array, params: Array, unit: float, objective: float | None, detail: Any) -> Scoring:
        if objective is not None:
            objective -= 0.5 * params @ ridge @ params
        return Scoring(gram[:-1, -1] - ridge @ params, gram[:-1, :-1] + ridge, unit, objective, (detail, gram[-1, -1]))

    def independent(params: Array) -> Scoring | None:
        try:
            gram, objective = blocks.total(eq.independent_sums, model, params)
        except eq.OutOfRange:
            return None
        return scoring(gram, params, gram[-1, -1], objective, Estimate(Correlation()))

    def run(
        equations: Callable[[Array], Scoring | None], params: Array, final: bool, after: Solution | None
    ) -> Solution:
        return solve(
            equations,
            params,
            max_iter=problem.max_iter if final else max(problem.max_iter, 100),
            tol=problem.tol if final else max(problem.tol, START_TOL),
            separable=model.family.separable,
            after=after,
            report=report if final else None,
        )

    rule, faults = problem.rule, []
    solution = None if near is None else near.solution
    if near is None or rule is None or problem.estimate_dispersion:
        solution = run(independent, start, rule is None or problem.estimate_dispersion, solution)
    assert solution is not None
    if problem.estimate_dispersion:
        for _ in range(problem.max_iter):
            model = replace(model, family=NegativeBinomial(_dispersion(blocks, model, solution.params, divisor)))
            solution = run(independent, solution.params, True, solution)
            if solution.n_iter == 1 or not solution.converged:
                break
        else:
            solution = replace(solution, converged=False)

    if rule is not None:
        counts = rule.prepare(blocks)

        def correlated(params: Array) -> Scoring | None:
            try:
                chi2, *sums = blocks.total(_residual_sums, model, params, rule, counts)
            except eq.OutOfRange:
                return None
            if not np.isfinite(chi2):
                return None
            if chi2 <= (1e-26 * y_squares if model.family is FAMILIES["gaussian"] else 1e-26 * weight):
                estimate = Estimate(Correlation(), remark="The fit is exact, so there is no correlation to estimate.")
            else:
                estimate = rule.estimate(tuple(sums), counts, chi2 / divisor, lost)
            faults.append(estimate.fault)
            (gram,) = blocks.total(eq.correlated_sums, model, params, estimate.correlation)
            return scoring(gram, params, chi2, None, estimate)

        solution = run(correlated, solution.params, True, solution)

    estimate, whitened_chi2 = solution.scoring.detail
    first_fault = faults[0] if faults else None
    return Fit(model, solution, estimate, first_fault, solution.scoring.unit / divisor, whitened_chi2 / divisor)


def _first_sums(block: Block) -> tuple[Any, ...]:
    weights = np.ascontiguousarray(block.weights)
    x = block.x.reshape(len(block.x), weights.size)
    by_trials = weights if block.trials is None else weights * block.trials
    x_offset = 0.0 if block.offset is None else x @ (weights * block.offset).ravel()
    weighted_y = by_trials * block.y
    y_sums = weighted_y.sum(), by_trials.sum(), np.vdot(weighted_y, block.y)
    return np.count_nonzero(weights), weights.sum(), *y_sums, x @ weights.ravel(), x_offset


def _null_predictor(model: eq.MeanModel, mean: float) -> float:
    low, high = model.family.support
    mean = low + 1e-3 if mean <= low else high - 1e-3 if mean >= high else mean
    with np.errstate(all="ignore"):
        eta = float(model.link.link(np.array(mean)))
    if not np.isfinite(eta):
        raise ValueError(f"The mean of y is {mean:g}, which this link cannot give. Use the default link.")
    return eta


def _residual_sums(block: Block, model: eq.MeanModel, params: Array, rule: Rule, counts: Any) -> tuple[Any, ...]:
    residual, _ = eq.pearson(block, model, params)
    return np.vdot(residual, residual), *rule.sums(block, residual, counts)


def chi_square(block: Block, model: eq.MeanModel, params: Array) -> tuple[float]:
    residual, _ = eq.pearson(block, model, params)
    return (float(np.vdot(residual, residual)),)


def _dispersion(blocks: Blocks, model: eq.MeanModel, params: Array, target: float) -> float:
    """The negative binomial dispersion that makes Pearson's chi-square equal its degrees of freedom."""

    def excess(dispersion: float) -> float:
        return blocks.total(chi_square, replace(model, family=NegativeBinomial(dispersion)), params)[0] - target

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
) -> tuple[Basis, Fit]:
    """An ordinary generalised linear model on a (rows, terms) matrix. Coefficients are ``basis.back @ fit.params``."""
    parts = []
    for at in range(0, len(y), BLOCK_ROWS):
        rows = np.arange(at, min(at + BLOCK_ROWS, len(y)))
        columns = np.ascontiguousarray(x[rows].T)[:, None]
        weights = None if weight is None else weight[None, rows]
        parts.append(Block(rows, rows, columns, y[None, rows], np.zeros((1, 1), dtype=int), weight=weights))
    blocks = LocalBlocks(parts)
    basis, penalty = orthonormalise(blocks, intercept)
    problem = Problem(eq.MeanModel(FAMILIES[family], LINKS[link]), max_iter=max_iter, tol=tol)
    return basis, fit_marginal(blocks, problem, penalty)
