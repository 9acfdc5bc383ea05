"""Maximising one stage's likelihood by Newton's method.

The likelihood is even in each σ, so σ = 0 is an interior stationary point and needs no bound. Only the products λσ
matter. With three or more responses the working σ keep their sum, which unlike λ₁ = 1 stays well conditioned when the
first response is unrelated to the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space, orth

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.equations import evaluate
from sklong._engine.solver import Report, Scoring, Solution, solve, unsolved
from sklong._linalg import positive_definite
from sklong._models.mtrem.numerics import probit_terms
from sklong._models.mtrem.stage import MTREMBlock, Stage

MAX_NODES = 1000
LARGE = 5000  # with this many rows, rough fits that only supply a start save more time than they cost
INDEPENDENT_TOL, ROUGH_TOL = 0.15, 2e-3  # for those fits


@dataclass(frozen=True)
class Settings:
    max_iter: int
    tol: float
    report: Report = None


@dataclass(frozen=True)
class StageFit:
    stage: Stage  # with the nodes that it came to need
    solution: Solution  # its scoring's `detail` has the Hessian unrepaired, and by all parameters
    linked: Array  # (responses,) varies, and is seen beside another that does
    paired: Array  # (groups,) has a row with two such responses
    n_dependence: int = 0  # how many loadings and sigmas were estimated
    identified: bool = True  # the pairs of responses that are seen together determine the loadings


def nodes_needed(stage: Stage, params: Array) -> float:
    """The error of Gauss-Hermite quadrature falls like exp(−2 · nodes / (1 + Σⱼ λⱼ²σ²)), with σ in probits."""
    return 4 * (1 + ((stage.sds(params) / stage.link.unit) ** 2).sum(axis=1).max())


def _maximise(stage: Stage, blocks: Blocks, after: Solution, settings: Settings) -> Solution:
    """Move on from `after`, within its free directions."""
    start, axes = after.params, np.linalg.qr(after.free)[0]

    def equations(params: Array) -> Scoring | None:
        if np.abs(stage.sds(params)).max() > 1.2 * stage.link.max_sd:  # the penalty would reject it anyway
            return None
        with np.errstate(all="ignore"):
            found = evaluate(stage, blocks, params)
        if found.objective is None or not (np.isfinite(found.objective) and np.isfinite(found.information).all()):
            return None
        # The solver takes its coordinates from the start, where no direction may be lost by an accident of the data.
        repaired = positive_definite(axes.T @ found.information @ axes, 1e-4 * found.unit if params is start else 0.0)
        return Scoring(found.score * stage.own, axes @ repaired @ axes.T, found.unit, found.objective, found)

    solution = solve(equations, start, separable=True, after=replace(after, free=axes), **vars(settings))
    if solution.converged and solution.n_iter == 1:  # that floor must not reach the standard errors
        return replace(solution, scoring=equations(solution.params) or solution.scoring)
    return solution


def _count_rows(block: MTREMBlock, stage: Stage) -> tuple[int]:
    return (sum(len(weight) for _, weight in stage.waves(block)),)


def _residual_products(block: MTREMBlock, stage: Stage, params: Array) -> tuple[Array, Array]:
    """By group and pair of responses: the score of their latent correlation at zero, and its information."""
    k = len(stage.loadings)
    out = np.zeros((2, len(stage.sigmas), k, k))
    for waves, weight in stage.waves(block) if k > 1 else ():
        with np.errstate(all="ignore"):
            probit = stage.predictor(waves, params) / stage.link.unit
        residual = probit_terms(waves.sign, probit)[1]
        variance = -residual * probit_terms(-waves.sign, probit)[1]
        out[:, list(waves.groups)] += [waves.by_group(v[None] * weight, v[None]) for v in (residual, variance)]
    return tuple(out * (1 - np.eye(k)))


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
    for start, (loadings, sigmas) in zip(starts, choices, strict=True):
        start[stage.loadings[linked]], start[stage.sigmas[paired]] = loadings, sigmas * stage.link.unit
    return starts


def _seen_loadings(together: Array, loadings: Array) -> tuple[Array, bool]:
    """The directions in which loadings change the product of some pair seen `together`, and whether those fix them all.

    They do if the pairs join all responses and form a cycle of odd length, so that long walks lead everywhere.
    """
    first, second = np.nonzero(np.triu(together))
    axes = np.eye(len(loadings))
    slopes = axes[:, first] * loadings[second] + axes[:, second] * loadings[first]
    return orth(slopes, 1e-10), bool(np.linalg.matrix_power(together, 2 * len(loadings)).all())


def _rough(stage: Stage, blocks: Blocks, start: Solution, settings: Settings) -> Solution:
    """A better start, from few nodes. If that fit meets trouble, the start as it was."""
    n_nodes = int(0.75 * nodes_needed(stage, start.params)) + 1
    found = _maximise(
        replace(stage, n_nodes=n_nodes, rough=True), blocks, start, replace(settings, max_iter=8, tol=ROUGH_TOL)
    )
    modest = np.abs(stage.sds(found.params)).max() < 2 * stage.link.unit
    fine = found.converged and found.free.shape == start.free.shape and modest
    return replace(start, params=found.params) if fine else start


def refine(stage: Stage, blocks: Blocks, solution: Solution, settings: Settings) -> tuple[Stage, Solution]:
    """Maximise, doubling the nodes until there are enough for the λσ found."""
    solved = False
    while True:
        enough = stage.n_nodes
        while enough < min(nodes_needed(stage, solution.params), MAX_NODES):
            enough = min(2 * enough, MAX_NODES)
        if solved and enough == stage.n_nodes:
            return stage, solution
        stage, solved = replace(stage, n_nodes=enough), True
        solution = _maximise(stage, blocks, solution, settings)


def fit_stage(stage: Stage, blocks: Blocks, params: Array, settings: Settings) -> StageFit:
    """Fit as if the responses were independent, then with the random effect. Other stages' `params` stay as given."""
    identity, plain, (n_rows,) = np.eye(len(params)), replace(stage, n_nodes=1), blocks.total(_count_rows, stage)
    coefficients = np.setdiff1d(np.flatnonzero(stage.own), np.r_[stage.loadings, stage.sigmas])
    start, large = unsolved(params, identity[:, coefficients]), n_rows >= LARGE and len(stage.loadings) > 1
    first = replace(settings, tol=INDEPENDENT_TOL) if large else settings
    apart = _maximise(replace(plain, rough=large), blocks, start, first)

    score, information = blocks.total(_residual_products, stage, apart.params)
    informed = information > 1e-6 * apart.scoring.unit / n_rows
    together, paired = np.asarray(informed.any(axis=0)), np.asarray(informed.any(axis=(1, 2)))
    linked = together.sum(axis=0) > 0
    if not linked.any():
        return StageFit(plain, _maximise(plain, blocks, start, settings) if large else apart, linked, paired)
    points = _starts(stage, apart.params, score, information, linked, paired)
    moving, identified = identity[:, stage.sigmas[paired]], True
    if linked.sum() > 2:
        seen, identified = _seen_loadings(together[np.ix_(linked, linked)], points[0][stage.loadings[linked]])
        loadings = identity[:, stage.loadings[linked]] @ seen
        moving = np.hstack([loadings, moving @ null_space(np.ones((1, paired.sum())))])
    starts = [unsolved(point, np.hstack([apart.free, moving]), apart.runaway) for point in points]
    found = [refine(stage, blocks, _rough(stage, blocks, s, settings) if large else s, settings) for s in starts]
    best = max(found, key=lambda pair: pair[1].scoring.objective or 0.0)
    return StageFit(*best, linked, paired, moving.shape[1], identified)
