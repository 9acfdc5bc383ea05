"""Solving (4.4) by the steps (4.5): under independence first, then with the working covariance."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.equations import evaluate, find_root
from sklong._engine.solver import Report, Scoring, Solution, solve
from sklong._linalg import block_diagonal
from sklong._models.ordinal.equations import Independence, MeanModel, OrdinalBlock, OrdinalGEE, WeightedGEE
from sklong._models.ordinal.moments import estimate_association
from sklong._models.ordinal.odds_ratio import LocalOddsRatio
from sklong._models.ordinal.padding import KEPT_CELLS
from sklong._models.ordinal.serial import Structure, WorkingCorrelation


@dataclass(frozen=True)
class Problem:
    model: MeanModel
    association: str | None  # None if the responses are independent within a wave
    structure: Structure | None  # None if the waves are
    n_rows: int
    max_iter: int
    tol: float
    planned: bool = False  # the blocks include missed visits


@dataclass(frozen=True)
class OrdinalFit:
    equations: OrdinalGEE
    solution: Solution
    independence: Solution  # where it started
    held: bool = False  # the correlation between waves stayed at its first estimate


def fit_ordinal(
    blocks: Blocks, problem: Problem, start: Array, near: OrdinalFit | None = None, report: Report = None
) -> OrdinalFit:
    """`near` is a fit under other weights, whose choices this one keeps."""
    model, structure, limit, tol = problem.model, problem.structure, problem.max_iter, problem.tol

    def ordered(solution: Solution) -> Solution:
        """The solver's last step is not checked, and can cross the thresholds of a category with next to no weight."""
        return replace(solution, params=np.concatenate([r.ordered(own) for r, own in model.split(solution.params)]))

    ridge = _ridge(blocks, model)
    final = structure is None and problem.association is None
    first = find_root(
        Independence(model),
        blocks,
        start,
        max_iter=limit if final else max(limit, 100),
        tol=tol if final else min(100 * tol, max(tol, 1e-6)) if problem.association else max(tol, 1e-6),
        ridge=ridge,
        after=None if near is None else near.solution,
        report=report if final else None,
    )
    first = ordered(first)
    if final:
        return OrdinalFit(Independence(model), first, first)

    association = None
    if problem.association is not None:
        association = estimate_association(problem.association, blocks, partial(model.margins, first.params))
    remember = structure is not None and problem.n_rows * sum(structure.sizes) ** 2 <= KEPT_CELLS
    equations = (WeightedGEE if problem.planned else OrdinalGEE)(model, association, structure, remember=remember)
    pairs = () if structure is None else blocks.total(structure.pairs)

    def moments(params: Array) -> WorkingCorrelation | None:
        if structure is None:
            return None
        return structure.estimate(blocks.total(_residual_sums, equations, params), pairs)

    def run(held: WorkingCorrelation | None) -> OrdinalFit:
        def at(params: Array, known: Scoring | None = None) -> Scoring:
            model.check(params)
            here = replace(equations, correlation=held or moments(params))
            return replace(evaluate(here, blocks, params, ridge, known), detail=here)

        found = solve(
            at, first.params, max_iter=limit, tol=tol, separable=True, after=first, report=report, shortcut=at
        )
        if not first.converged:  # a likelihood this simple fails only at a pole, from which no step is sound
            found = replace(found, converged=False)
        return OrdinalFit(found.scoring.detail, ordered(found), first, held is not None)

    if structure is not None and structure.fixed:
        return replace(run(structure.estimate((), pairs)), held=False)
    if near is None or not near.held:
        fit = run(None)
        if structure is None or (fit.solution.converged and fit.solution.free.shape == first.free.shape):
            return fit
    return run(moments(first.params))


def _ridge(blocks: Blocks, model: MeanModel) -> Array | None:
    """Each response is penalised in proportion to the weight of its own outcomes."""
    if not any(response.basis.ridge.any() for response in model.responses):
        return None
    (weights,) = blocks.total(_response_weights)
    return block_diagonal([weight * each.ridge for weight, each in zip(weights, model.responses, strict=True)])


def _response_weights(block: OrdinalBlock) -> tuple[Array]:
    return ((block.y >= 0) @ block.net_weights,)


def _residual_sums(block: OrdinalBlock, equations: OrdinalGEE, params: Array) -> tuple[Any, ...]:
    assert equations.structure is not None
    return equations.structure.sums(block, equations.whitening(block, params))


def closing_sums(block: OrdinalBlock, equations: OrdinalGEE, params: Array) -> tuple[Any, ...]:
    """Weighted squared residuals and their weight; rows bounded and shrunk; rows with each two responses."""
    weight, seen = block.net_weights, 1.0 * (block.y >= 0)
    if equations.association is None:  # a cell's squared residuals add up to the odds against its outcome
        margins = equations.model.margins(params, block)
        squares = sum((1 / margin.chance(y) - 1) * (y >= 0) for margin, y in zip(margins, block.y, strict=True))
        counts = 0, 0
    else:
        white = equations.seen_whitening(block, params)
        squares, counts = (white.residual**2).sum(axis=0), (white.n_bounded, white.n_shrunk)
    sizes = [response.n_cuts for response in equations.model.responses]
    return squares @ weight, sizes @ seen @ weight, *counts, seen @ seen.T


def count_repaired(block: OrdinalBlock, equations: OrdinalGEE, params: Array) -> tuple[int]:
    """The subjects for whom the local odds ratio gives no valid correlation over all their waves."""
    assert isinstance(equations.structure, LocalOddsRatio) and equations.correlation is not None
    _, bad = equations.structure.matrices(equations.correlation.own, block, equations.whitening(block, params))
    return (int(bad.sum()),)
