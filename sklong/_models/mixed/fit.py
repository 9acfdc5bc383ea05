"""Maximising a mixed model's likelihood over orthonormalised blocks."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations, find_root
from sklong._engine.solver import Report, Scoring, Solution, join, solve, unsolved
from sklong._linalg import block_diagonal, inverse_root, positive_definite
from sklong._models.mixed import cholesky
from sklong._models.mixed.blocks import MixedBlock, total_weight
from sklong._models.mixed.equations import Integrated, Pooled
from sklong._models.mixed.families import OUTCOMES, Outcome
from sklong._models.mixed.gaussian import Linear, normal_equations
from sklong._models.mixed.integration import MAX_GRID

NODES = (1, 3, 5, 7, 11, 17, 25, 41, 65, 101, 161, 255)  # per effect, in the order tried
# Nodes are enough if the next number of them would move no working parameter by more than the first of these, and the
# log-likelihood by no more than the second per row. With several effects, whose nodes cost more, both are tripled.
SETTLED = (5e-5, 1e-7)
ROUGH = 1e-3  # the tolerance of a fit that only leads to another
WIDEST = 1e6  # the greatest ratio of an effect's standard deviation to the residuals'
_FLOOR = 1e-7  # keeps steps finite in parameters that a boundary leaves without effect


@dataclass(frozen=True)
class Problem:
    family: str
    n_effects: int
    ridge: Array  # per unit of weight
    reml: bool
    n_nodes: int | None
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Maximum:
    equations: Equations
    solution: Solution  # with the information that standard errors use
    beta: Array
    theta: Array
    loglik: float  # without the penalty; under REML, for the working columns
    scale: float = 1.0
    n_nodes: int = 0  # 0 if nothing is approximated
    unsettled: float = 0.0  # if there can be no more nodes: by how many standard errors the last ones moved an estimate
    exact: bool = False  # the residual variance is 0


def maximise(problem: Problem, blocks: Blocks, report: Report = None, near: Maximum | None = None) -> Maximum:
    """`near`, a fit under other weights, supplies the number of nodes and the start."""
    if problem.family == "gaussian":
        return _maximise_linear(problem, blocks, report)
    return _maximise_integrated(problem, blocks, report, near)


def _inside(theta: Array) -> Solution:
    """θ with what has vanished set to 0, and no longer free."""
    interior = cholesky.interior(theta)
    return unsolved(theta * interior, np.eye(len(theta))[:, interior])


class _Newton:
    """The function for `solve`. A Hessian serves while it gives good steps, and a quick one while those do."""

    def __init__(self, blocks: Blocks, outcome: Outcome, ridge: Array, size: float) -> None:
        self.blocks, self.outcome, self.ridge, self.size = blocks, outcome, ridge, size
        self.anchor = np.full(len(ridge), np.inf)  # where the Hessian was taken
        self.information = np.eye(len(ridge))
        self.known: dict[tuple[int, bytes], tuple[Array, float]] = {}

    def begin(self, n_nodes: int, start: Array) -> None:
        self.equations, self.best = Integrated(self.outcome, n_nodes), start
        self.highest, self.decrement, self.slow_steps = -np.inf, np.inf, 0.0

    def gradient(self, n_nodes: int, params: Array) -> tuple[Array, float]:
        """The penalised score and log-likelihood."""
        if (key := (n_nodes, params.tobytes())) not in self.known:
            score, loglik = self.blocks.total(Integrated(self.outcome, n_nodes).gradient, params)
            self.known[key] = score - self.ridge @ params, loglik - params @ self.ridge @ params / 2
        return self.known[key]

    def hessian(self, params: Array, floor: float, exact: bool) -> Array:
        return positive_definite(self.blocks.total(self.equations.information, params, exact)[0] + self.ridge, floor)

    def __call__(self, params: Array) -> Scoring | None:
        if np.abs(params - self.best).max() > 1 + np.abs(self.best).max() / 2:
            return None  # a leap from a point of inflection
        score, objective = self.gradient(self.equations.n_nodes, params)
        if objective >= self.highest - 1e-9 * self.size:
            decrement, away = score @ np.linalg.solve(self.information, score), np.abs(params - self.anchor).max()
            slow = decrement > 0.03 * self.decrement
            self.slow_steps += slow * (1.0 if away < 0.1 else 0.25)
            if slow or away > 0.01:
                exact = self.slow_steps >= (2 if self.equations.n_nodes < 17 else 6)
                self.anchor, self.information = params, self.hessian(params, _FLOOR, exact)
                decrement = score @ np.linalg.solve(self.information, score)
            self.best, self.highest, self.decrement = params, objective, decrement
        return Scoring(score, self.information, self.size, objective)


def node_counts(n_effects: int) -> list[int]:
    """The numbers of nodes to try."""
    possible = [n for n in NODES if n**n_effects <= MAX_GRID]
    return possible[max(min(3 if n_effects == 1 else 2, len(possible) - 3), 0) :]


def _maximise_integrated(problem: Problem, blocks: Blocks, report: Report, near: Maximum | None) -> Maximum:
    outcome, (size,) = OUTCOMES[problem.family], blocks.total(total_weight)
    pooled, ridge, n_effects = Pooled(outcome), size * problem.ridge, problem.n_effects
    (constant,) = blocks.total(_saturated, problem.family)
    start = blocks.total(pooled.least_squares)[0] / size
    if not n_effects:
        plain = find_root(pooled, blocks, start, max_iter=problem.max_iter, tol=problem.tol, ridge=ridge, report=report)
        loglik = blocks.total(pooled.sums, plain.params)[3]
        return Maximum(pooled, plain, plain.params, np.zeros(0), loglik + constant)

    # What separates the pooled model separates this one, and stays where that fit left it.
    plain = find_root(pooled, blocks, start, max_iter=100, tol=ROUGH, ridge=ridge)
    if plain.runaway.shape[1] and (loglik := blocks.total(pooled.sums, plain.params)[3]) > -0.01:
        theta = cholesky.spherical(n_effects, 0.0)  # every outcome is predicted, which leaves the effects nothing
        return Maximum(Integrated(outcome, 1), join([plain, _inside(theta)]), plain.params, theta, loglik + constant)
    spread, growth = (1.2, 1.2) if problem.family == "binomial" else (0.5, 1.0)
    theta = cholesky.spherical(n_effects, spread / np.sqrt(n_effects))
    solution = join([replace(plain, params=growth * plain.params), unsolved(theta)])
    counts = node_counts(n_effects) if problem.n_nodes is None else [problem.n_nodes]
    if near is not None:
        counts = [near.n_nodes]
        if cholesky.interior(near.theta).all() and near.solution.sound and plain.sound:
            solution = replace(solution, params=near.solution.params)
    newton = _Newton(blocks, outcome, block_diagonal([ridge, np.zeros((len(theta), len(theta)))]), size)
    solution, enough, unsettled = _add_nodes(problem, newton, replace(solution, n_iter=0), counts, report)

    beta, theta = np.split(solution.params, [len(start)])
    final, n_nodes = join([replace(plain, params=beta), _inside(theta)]), newton.equations.n_nodes
    loglik = (solution.scoring.objective or 0.0) + newton.best @ newton.ridge @ newton.best / 2 + constant
    scoring = replace(solution.scoring, information=newton.hessian(final.params, 1e-10, not enough or n_nodes < 7))
    final = replace(final, scoring=scoring, n_iter=solution.n_iter, converged=solution.converged)
    theta = final.params[len(beta) :]
    return Maximum(newton.equations, final, beta, theta, loglik, n_nodes=n_nodes, unsettled=unsettled)


def _add_nodes(
    problem: Problem, newton: _Newton, solution: Solution, counts: list[int], report: Report
) -> tuple[Solution, bool, float]:
    """Solve with the first of `counts` that is enough. Also say whether one was, and give `Maximum.unsettled`."""

    def run(n_nodes: int, last: Solution, tol: float) -> Solution:
        log = None if report is None else lambda iteration, step: report(last.n_iter + iteration, step)
        newton.begin(n_nodes, last.params)
        found = solve(newton, last.params, max_iter=problem.max_iter - last.n_iter, tol=tol, after=last, report=log)
        return replace(found, n_iter=last.n_iter + found.n_iter)

    moved, slack = 0.0, 1 if problem.n_effects == 1 else 3
    for n_nodes, more in pairwise(counts):
        solution = run(n_nodes, solution, max(problem.tol, ROUGH))
        if solution.n_iter == problem.max_iter:
            return replace(solution, converged=False), False, 0.0
        solution = replace(solution, params=newton.best)  # where the gradient is known
        (score, loglik), (finer_score, finer_loglik) = (newton.gradient(n, newton.best) for n in (n_nodes, more))
        step = solution.bread() @ (finer_score - score)
        changes = np.array([np.abs(step).max(), abs(finer_loglik - loglik) / newton.size])
        if (changes / slack <= SETTLED).all() and solution.converged:
            return run(n_nodes, solution, problem.tol), True, 0.0
        moved = float(np.sqrt(abs(step @ (finer_score - score))))
        if problem.n_effects > 1:  # a singular covariance is stationary, even if more nodes would leave it
            diagonal = np.pad(cholesky.spherical(problem.n_effects, 1.0), (len(problem.ridge), 0)) > 0
            solution = replace(solution, params=np.where(diagonal & (np.abs(newton.best) < 0.005), 0.05, newton.best))
    return run(counts[-1], solution, problem.tol), False, moved


def _saturated(block: MixedBlock, family: str) -> tuple[float]:
    return (OUTCOMES[family].saturated(block.y).sum(axis=0) @ block.share,)


@dataclass(frozen=True)
class _Profile:
    """The linear model at one θ, with β and σ² at their best."""

    equations: Linear
    beta: Array
    scale: float
    gram: Array  # Σ X'V⁻¹X and the ridge
    score: Array
    objective: float
    loglik: float
    exact: bool


def _profile(problem: Problem, blocks: Blocks, size: float, theta: Array) -> _Profile:
    products, log_determinant = blocks.total(normal_equations, theta)
    ridge = size * problem.ridge
    gram = products[:-1, :-1] + ridge
    root = inverse_root(gram, 1e-16)
    beta, equations = root @ (root.T @ products[:-1, -1]), Linear(root if problem.reml else None)
    squares, by_residual, rest = blocks.total(equations.profile_sums, beta, theta)
    penalty, df = beta @ ridge @ beta, max(size - problem.reml * len(beta), 1.0)
    least = max(1e-26 * products[-1, -1], 1e-200)
    scale = max(squares + penalty, least) / df
    restriction = np.linalg.slogdet(gram)[1] if problem.reml else 0.0
    objective = -(df * (np.log(2 * np.pi * scale) + 1) + log_determinant + restriction) / 2
    loglik, exact = objective + penalty / scale / 2, squares + penalty <= least
    return _Profile(equations, beta, scale, gram, by_residual / scale + rest, objective, loglik, exact)


def _maximise_linear(problem: Problem, blocks: Blocks, report: Report) -> Maximum:
    """Newton's method on the profile likelihood of θ."""
    (size,) = blocks.total(total_weight)

    def profile(theta: Array) -> _Profile:
        return _profile(problem, blocks, size, theta)

    def scoring(theta: Array) -> Scoring | None:
        if np.abs(theta).max() > 10 * WIDEST:
            return None
        here, units = profile(theta), np.maximum(np.abs(theta), 1.0)
        slopes = np.array([here.score - profile(theta + step).score for step in np.diag(1e-6 * units)]) * units / 1e-6
        information = positive_definite((slopes + slopes.T) / 2, _FLOOR) / np.outer(units, units)
        return Scoring(here.score, information, size, here.objective)

    found = replace(unsolved(cholesky.spherical(problem.n_effects, 0.0)), n_iter=1)
    if problem.n_effects and not profile(found.params).exact:
        start = cholesky.spherical(problem.n_effects, 0.7)
        height = profile(start).objective
        while start.max() < WIDEST and (higher := profile(4 * start).objective) > height:
            start, height = 4 * start, higher
        found = replace(found, params=start)
        if start.max() < WIDEST:
            found = solve(scoring, start, max_iter=problem.max_iter, tol=problem.tol, report=report)

    inside = _inside(found.params)
    theta, best = inside.params, profile(inside.params)
    solution = join([unsolved(best.beta), inside, unsolved(np.log([best.scale]))])
    information = block_diagonal([best.gram / best.scale, *blocks.total(best.equations.variance_information, theta)])
    final = replace(solution.scoring, information=information, unit=size)
    solution = replace(solution, scoring=final, n_iter=found.n_iter, converged=found.converged)
    return Maximum(best.equations, solution, best.beta, theta, best.loglik, best.scale, exact=best.exact)
