"""Maximising one stage's likelihood by Newton's method.

The likelihood is even in each scale, so σ = 0 is an interior stationary point and needs no bound. Only products of a
loading and a scale matter. With three or more responses the scales keep their sum, which unlike λ₁ = 1 stays well
conditioned when the first response is unrelated to the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space, orth

from sklong._arrays import Array
from sklong._engine.solver import Scoring, Solution, solve
from sklong._models.mtrem.likelihood import MAX_SPREAD, Stage, evaluate, level_two
from sklong._models.mtrem.numerics import probit_terms

MAX_NODES = 1000


@dataclass(frozen=True)
class Settings:
    n_nodes: int
    max_iter: int
    tol: float
    report: Callable[[int, float], None] | None = None


@dataclass(frozen=True)
class Fit:
    stage: Stage
    solution: Solution
    n_nodes: int
    linked: Array  # (responses,) varies, and is seen beside another that does
    paired: Array  # (groups,) has a row with two such responses
    n_dependence: int = 0  # how many loadings and scales were estimated
    identified: bool = True  # the pairs of responses that are seen together determine the loadings

    @property
    def params(self) -> Array:
        return self.solution.params


def nodes_needed(spreads: Array) -> float:
    """The error of Gauss-Hermite quadrature falls like exp(−2 · nodes / (1 + the sum of squared spreads))."""
    return 4 * (1 + (spreads**2).sum(axis=1).max())


def _maximise(stage: Stage, start: Array, free: Array, frozen: Array, settings: Settings) -> Solution:
    """Move from `start` within the span of `free`. `frozen` are directions that have already run away."""
    axes = np.linalg.qr(free)[0]

    def equations(params: Array) -> Scoring | None:
        if np.abs(stage.spreads(params)).max() > MAX_SPREAD + 1:  # the penalty would reject it anyway
            return None
        with np.errstate(all="ignore"):
            found = evaluate(stage, params, settings.n_nodes)
        if not (np.isfinite(found.objective) and np.isfinite(found.hessian).all()):
            return None
        # Reflecting negative curvature gives a step uphill everywhere, and away from saddle points.
        values, vectors = np.linalg.eigh(axes.T @ found.hessian @ axes)
        # The solver takes its coordinates from the start, where no direction may be lost by an accident of the data.
        values = np.maximum(np.abs(values), 1e-4 * stage.unit if params is start else 0.0)
        root = axes @ vectors * np.sqrt(values)
        return Scoring(found.gradient, root @ root.T, stage.unit, found.objective)

    nothing = Scoring(np.zeros(0), np.zeros((0, 0)), 1.0)
    after = Solution(start, nothing, 0, False, axes, frozen)
    max_iter, tol = settings.max_iter, settings.tol
    return solve(equations, start, max_iter=max_iter, tol=tol, separable=True, after=after, report=settings.report)


def _residual_products(stage: Stage, params: Array) -> tuple[Array, Array]:
    """By group and pair of responses: the score of their latent correlation at zero, and its information."""
    shape = (len(stage.groups), stage.n_responses, stage.n_responses)
    score, information = np.zeros(shape), np.zeros(shape)
    for number, group in enumerate(stage.groups):
        for block in group.blocks:
            with np.errstate(all="ignore"):
                probit = level_two(block, group, params[group.columns], stage.constraint)[0]
            residual = probit_terms(block.sign, probit)[1]
            variance = -residual * probit_terms(-block.sign, probit)[1]
            score[number] += (residual.T * block.weight) @ residual
            information[number] += (variance.T * block.weight) @ variance
    apart = 1 - np.eye(stage.n_responses)
    return score * apart, information * apart


def _starts(stage: Stage, params: Array, score: Array, information: Array, linked: Array, paired: Array) -> list[Array]:
    """Starting points from rough latent correlations. Two responses get one for each sign that some wave favours."""
    score, information = (part[paired][:, linked][:, :, linked] for part in (score, information))
    choices = []
    if linked.sum() == 2:
        rough = score[:, 0, 1] / information[:, 0, 1]
        for sign in [sign for sign in (1.0, -1.0) if (sign * rough > 0).any()] or [1.0]:
            share = np.clip(sign * rough, 0.05, 0.7)
            choices.append((np.array([1.0, sign]), np.sqrt(share / (1 - share))))
    else:
        rough = np.clip(score.sum(axis=0) / np.maximum(information.sum(axis=0), 1e-300), -0.7, 0.7)
        values, vectors = np.linalg.eigh(rough)
        share = np.clip(vectors[:, -1] * np.sqrt(max(values[-1], 0.05) * len(rough) / (len(rough) - 1)), -0.85, 0.85)
        share = np.copysign(np.maximum(np.abs(share), 0.05), share)
        choices.append((share / np.sqrt(1 - share**2), np.ones(paired.sum())))
    starts = [params.copy() for _ in choices]
    for start, (loadings, scales) in zip(starts, choices, strict=True):
        start[stage.loadings][linked], start[stage.scales][paired] = loadings, scales
    return starts


def _seen_loadings(together: Array, loadings: Array) -> tuple[Array, bool]:
    """The directions in which loadings change the product of some pair seen `together`, and whether those fix them all.

    They do if the pairs join all responses and form a cycle of odd length, so that long walks lead everywhere.
    """
    first, second = np.nonzero(np.triu(together))
    axes = np.eye(len(loadings))
    slopes = axes[:, first] * loadings[second] + axes[:, second] * loadings[first]
    return orth(slopes, 1e-10), bool(np.linalg.matrix_power(together, 2 * len(loadings)).all())


def _refine(stage: Stage, start: Array, free: Array, frozen: Array, settings: Settings) -> tuple[Solution, int]:
    """Maximise, doubling the nodes until there are enough for the spreads found."""
    n_nodes, solution = settings.n_nodes, None
    while True:
        enough = n_nodes
        while enough < min(nodes_needed(stage.spreads(start)), MAX_NODES):
            enough = min(2 * enough, MAX_NODES)
        if solution is not None and enough == n_nodes:
            return solution, n_nodes
        n_nodes = enough
        if solution is not None:
            free, frozen = solution.free, solution.runaway
        solution = _maximise(stage, start, free, frozen, replace(settings, n_nodes=n_nodes))
        start = solution.params


def fit_stage(stage: Stage, given: Array, settings: Settings) -> Fit:
    """Fit as if the responses were independent, then with the random effect. The first coefficients stay at `given`."""
    identity = np.eye(stage.size)
    start, free = np.r_[given, np.zeros(stage.size - len(given))], identity[:, len(given) : stage.n_coefficients]
    apart = _maximise(stage, start, free, identity[:, :0], replace(settings, n_nodes=1))

    score, information = _residual_products(stage, apart.params)
    informed = information > 1e-6 * stage.unit / sum(len(b.weight) for g in stage.groups for b in g.blocks)
    together, paired = np.asarray(informed.any(axis=0)), np.asarray(informed.any(axis=(1, 2)))
    linked = together.sum(axis=0) > 0
    if not linked.any():
        return Fit(stage, apart, 1, linked, paired)
    starts = _starts(stage, apart.params, score, information, linked, paired)
    moving, identified = identity[:, stage.scales][:, paired], True
    if linked.sum() > 2:
        seen, identified = _seen_loadings(together[np.ix_(linked, linked)], starts[0][stage.loadings][linked])
        loadings = identity[:, stage.loadings][:, linked] @ seen
        moving = np.hstack([loadings, moving @ null_space(np.ones((1, paired.sum())))])
    free = np.hstack([apart.free, moving])
    found = [_refine(stage, start, free, apart.runaway, settings) for start in starts]
    return Fit(
        stage,
        *max(found, key=lambda pair: pair[0].scoring.objective or 0.0),
        linked,
        paired,
        moving.shape[1],
        identified,
    )
