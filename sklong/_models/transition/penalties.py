"""Solving under a ridge penalty, Firth's, both or neither."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.equations import evaluate
from sklong._engine.solver import Report, Scoring, Solution, solve
from sklong._linalg import inverse


@dataclass(frozen=True)
class Settings:
    max_iter: int
    tol: float
    l2: float = 0.0
    firth: bool = False
    rough: bool = False  # the solution is only the start of another


def penalised_root(
    equations: Any,
    blocks: Blocks,
    start: Array,
    ridge: Array,
    settings: Settings,
    after: Solution | None = None,
    report: Report = None,
    quick_score: bool = False,
) -> Solution:
    """``equations.firth(block, params, bread)`` gives a block's share of the penalty's score and of its curvature."""

    def at(params: Array, known: Scoring | None = None) -> Scoring:
        here = evaluate(equations, blocks, params, ridge, known)
        if not settings.firth:
            return here
        score, curvature = blocks.total(equations.firth, params, inverse(here.information))
        objective = None if here.objective is None else here.objective + np.linalg.slogdet(here.information)[1] / 2
        return Scoring(here.score + score, here.information + curvature, here.unit, objective, here.information)

    found = solve(
        at,
        start,
        max_iter=settings.max_iter,
        tol=settings.tol,
        separable=True,
        after=after,
        report=report,
        shortcut=at if quick_score and not settings.firth else None,
        rough=settings.rough,
    )
    if not settings.firth:
        return found
    return replace(found, scoring=replace(found.scoring, information=found.scoring.detail, detail=None))
