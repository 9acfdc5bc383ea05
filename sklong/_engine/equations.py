"""The contract between a model and the engine: estimating equations in, a solved `Fit` out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._engine.layout import Layout
from sklong._engine.solver import Report, Scoring, Solution, solve
from sklong._linalg import positive_definite


class Sums(NamedTuple):
    """A block's weighted share of the equations."""

    score: Array
    information: Array
    size: float  # what a step is measured against: the number of outcomes, or their chi-square
    objective: float = np.nan  # to be maximised, if the score is its gradient


class Equations:
    """What a model supplies, for one block at one point. It may raise `OutOfRange`.

    Nuisance parameters, such as a working correlation, are fields of the subclass. Where subjects are dependent, as in
    a household, any split among them will do that adds up to their unit's score and information.
    """

    symmetric: ClassVar[bool] = True  # whether the information is

    def scores(self, block: Any, params: Array) -> Array:
        """Each subject's weighted estimating function, (subject, parameter)."""
        raise NotImplementedError

    def information_factors(self, block: Any, params: Array) -> tuple[Array, Array]:
        """L and R, each (subject, any, parameter), such that L'R is the subject's weighted information."""
        raise NotImplementedError

    def information_along(self, block: Any, params: Array, directions: Array) -> Array:
        """d'L'Rd for each row d of `directions`, (subject, direction). A model with large factors overrides this."""
        left, right = self.information_factors(block, params)
        along = left @ directions.T
        return np.einsum("nmk,nmk->nk", along, along if right is left else right @ directions.T)

    def sums(self, block: Any, params: Array) -> Sums:
        """The totals that the solver needs. A model overrides this for speed, or to give an objective."""
        left, right = (part.reshape(-1, len(params)) for part in self.information_factors(block, params))
        return Sums(self.scores(block, params).sum(axis=0), left.T @ right, float(block.weights.sum()))

    def total_score(self, block: Any, params: Array) -> tuple[Array]:
        """The score of `sums` alone. A model overrides this where it costs far less."""
        return (self.sums(block, params).score,)


def evaluate(
    equations: Equations, blocks: Blocks, params: Array, ridge: Array | None = None, known: Scoring | None = None
) -> Scoring:
    """The equations over all blocks, less the penalty params' ridge params / 2.

    Given what is `known` of a point nearby, only the score is found anew, if the information is symmetric.
    """
    if known is not None and equations.symmetric:
        (score,) = blocks.total(equations.total_score, params)
        return replace(known, score=score if ridge is None else score - ridge @ params, objective=None)
    score, information, size, objective = blocks.total(equations.sums, params)
    if ridge is not None:
        score, information, objective = (
            score - ridge @ params,
            information + ridge,
            objective - params @ ridge @ params / 2,
        )
    if equations.symmetric:
        return Scoring(score, information, size, None if np.isnan(objective) else objective)
    # The solver measures steps by a symmetric matrix, so it gets the score that gives the same step under that one.
    metric = positive_definite((information + information.T) / 2)
    step = np.linalg.lstsq(information, score, rcond=1e-13)[0]
    return Scoring(metric @ step, metric, size, cross=information - metric)


def find_root(
    equations: Equations,
    blocks: Blocks,
    start: Array,
    *,
    max_iter: int,
    tol: float,
    ridge: Array | None = None,
    separable: bool = True,
    after: Solution | None = None,
    report: Report = None,
) -> Solution:
    """Solve equations that have no nuisance parameter to update. Others hand `solve` a function of their own."""

    def at(params: Array) -> Scoring:
        return evaluate(equations, blocks, params, ridge)

    return solve(at, start, max_iter=max_iter, tol=tol, separable=separable, after=after, report=report)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """Solved equations: all that the covariance layer and the tools need of a model. Parameters are the working ones.

    The stages of a model are stacked in one set of equations, with `join` for their solutions and `cross` for how each
    depends on those before it.
    """

    equations: Equations
    blocks: Blocks
    layout: Layout
    solution: Solution
    cross: Array | None = None  # what minus the derivative of the score has beyond the solution's information
    scale: float = 1.0  # the model-based covariance is this times the inverse information
    n_coefficients: int | None = None  # the most that one equation has, which costs degrees of freedom; by default all
    first_stage: Array | None = None  # (subjects, any) weighted likelihood scores of a model that gave weights
    # From weights for the panel's rows to the reported estimates and whether they are sound. By default the
    # same equations are solved again.
    refit: Callable[[Array], tuple[Array, bool]] | None = None

    @property
    def params(self) -> Array:
        return self.solution.params

    @property
    def rank(self) -> int:
        return len(self.params) if self.n_coefficients is None else self.n_coefficients

    @cached_property
    def bread(self) -> Array:
        """The map from the score to the estimates' error. Through `cross`, a stage inherits those of earlier ones."""
        own = self.solution.bread()
        return own if self.cross is None else np.linalg.solve(np.eye(len(own)) + own @ self.cross, own)

    def outcome(self, again: Solution) -> tuple[Array, bool]:
        """What `refit` returns, given the new solution."""
        return self.layout.report(again.params), again.converged and again.free.shape == self.solution.free.shape

    def with_information(self, information: Array) -> "Fit":
        """The same fit with another information matrix for its standard errors, such as the observed one."""
        scoring = replace(self.solution.scoring, information=information)
        return replace(self, solution=replace(self.solution, scoring=scoring))
