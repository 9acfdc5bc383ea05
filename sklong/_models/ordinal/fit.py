"""Solving the weighted estimating equations (4.4): under independence first, then with the working covariance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sklong._arrays import Array, run_starts
from sklong._engine.blocks import add_up
from sklong._engine.solver import Scoring, Solution, solve
from sklong._models.ordinal.association import Association, Piece, estimate_association
from sklong._models.ordinal.chunks import Chunk
from sklong._models.ordinal.margins import Margin, Response
from sklong._models.ordinal.serial import Estimate, Structure
from sklong._models.ordinal.whitening import Whitening, spans

KEPT_CELLS = 2**25  # a step's whitening is kept between its two passes if rows × components² is at most this


@dataclass(frozen=True)
class Problem:
    responses: list[Response]
    chunks: list[Chunk]
    association: str | None  # None if the responses are independent within a wave
    structure: Structure | None  # None if the waves are
    max_iter: int
    tol: float

    @cached_property
    def parts(self) -> list[slice]:
        return spans([response.size for response in self.responses])

    @property
    def n_components(self) -> int:
        return sum(response.n_cuts for response in self.responses)

    def allows(self, params: Array) -> bool:
        return all(r.allows(params[part]) for r, part in zip(self.responses, self.parts, strict=True))

    def ordered(self, solution: Solution) -> Solution:
        """The solver's last step is not checked, and can cross the thresholds of a category with next to no weight."""
        parts = [r.ordered(solution.params[part]) for r, part in zip(self.responses, self.parts, strict=True)]
        return replace(solution, params=np.concatenate(parts))

    def margins(self, chunk: Chunk, params: Array) -> list[Margin]:
        triples = zip(self.responses, self.parts, chunk.x, strict=True)
        return [response.margin(params[part], x) for response, part, x in triples]

    def whitenings(self, params: Array, association: Association | None) -> Iterator[Whitening]:
        return (Whitening(self.margins(chunk, params), chunk.y, association, chunk.z) for chunk in self.chunks)

    def stacked(self, chunk: Chunk, white: Whitening, weight: Array) -> Array:
        """Whitened derivatives with the residuals as one more, times √weight: (parameter + 1, component, rows)."""
        z, root = np.zeros((self.parts[-1].stop + 1, *white.seen.shape)), np.sqrt(weight)
        for j, (response, margin) in enumerate(zip(self.responses, white.margins, strict=True)):
            slopes = margin.slopes * (root * (chunk.y[j] >= 0))
            response.write_derivatives(slopes, chunk.x[j], z[self.parts[j], white.parts[j]])
        if white.root is not None:
            z = (white.root @ np.ascontiguousarray(z.T)).T
        z[-1] = white.residual * root
        return z

    def gram(self, chunk: Chunk, white: Whitening, weight: Array, estimate: Estimate | None) -> Array:
        """A chunk's information, with its score as the last column."""
        z = solved = np.ascontiguousarray(self.stacked(chunk, white, weight).T)
        if self.structure is not None and estimate is not None:
            solved = self.structure.solve(estimate, chunk, white, z)
        gram = z.reshape(-1, z.shape[2]).T @ solved.reshape(-1, z.shape[2])
        return (gram + gram.T) / 2


@dataclass(frozen=True)
class Fit:
    solution: Solution
    association: Association | None = None
    held: bool = False  # the correlation between waves stayed at its first estimate

    @property
    def estimate(self) -> Estimate | None:
        return self.solution.scoring.detail


def fit_ordinal(
    problem: Problem,
    weight: Array,
    start: Array,
    after: Fit | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit under these row weights. `after` is a fit under others, whose choices this one keeps."""
    chunks, structure = problem.chunks, problem.structure
    weights, unit = [weight[chunk.rows] for chunk in chunks], float(weight.sum())

    def independent(params: Array) -> Scoring | None:
        if not problem.allows(params):
            return None
        fits = [
            add_up(response.likelihood(params[part], c.x[j], c.y[j], w) for c, w in zip(chunks, weights, strict=True))
            for j, (response, part) in enumerate(zip(problem.responses, problem.parts, strict=True))
        ]
        scores, informations, objectives = zip(*fits, strict=True)
        return Scoring(np.concatenate(scores), block_diag(*informations), unit, sum(objectives))

    final = structure is None and problem.association is None
    first = solve(
        independent,
        start,
        max_iter=problem.max_iter if final else max(problem.max_iter, 100),
        tol=problem.tol if final or problem.association else max(problem.tol, 1e-6),
        separable=True,
        after=None if after is None else after.solution,
        report=report if final else None,
    )
    first = problem.ordered(first)
    if final:
        return Fit(first)

    def pieces() -> Iterator[Piece]:
        return ((problem.margins(chunk, first.params), chunk.y, w) for chunk, w in zip(chunks, weights, strict=True))

    association = None
    if problem.association is not None:
        association = estimate_association(problem.association, pieces, np.vstack([chunk.z for chunk in chunks]))
    pairs = () if structure is None else add_up(map(structure.pairs, chunks, weights))
    keep = structure is not None and len(weight) * problem.n_components**2 <= KEPT_CELLS

    def moments(whites: Iterator[Whitening]) -> Estimate | None:
        if structure is None:
            return None
        return structure.estimate(add_up(map(structure.sums, chunks, whites, weights)), pairs)

    def run(held: Estimate | None) -> Solution:
        def equations(params: Array) -> Scoring | None:
            if not problem.allows(params):
                return None
            kept = list(problem.whitenings(params, association)) if keep else []
            estimate = held or moments(iter(kept or problem.whitenings(params, association)))
            whites = zip(chunks, kept or problem.whitenings(params, association), weights, strict=True)
            (gram,) = add_up((problem.gram(*parts, estimate),) for parts in whites)
            return Scoring(gram[:-1, -1], gram[:-1, :-1], unit, detail=estimate)

        limit, tol = problem.max_iter, problem.tol
        found = solve(equations, first.params, max_iter=limit, tol=tol, separable=True, after=first, report=report)
        return problem.ordered(found)

    def sound(solution: Solution) -> bool:
        return solution.converged and solution.free.shape == first.free.shape

    if after is None or not after.held:
        solution = run(None)
        if sound(solution) or structure is None:
            return Fit(solution, association)
    return Fit(run(moments(problem.whitenings(first.params, association))), association, held=True)


def subject_scores(problem: Problem, fit: Fit, chunk: Chunk, white: Whitening, weight: Array) -> tuple[Array, Array]:
    """The first row of each of a chunk's subjects, and their shares of the weighted estimating function."""
    z = problem.stacked(chunk, white, weight)
    residual = z[-1]
    if problem.structure is not None and fit.estimate is not None:
        residual = problem.structure.solve(fit.estimate, chunk, white, z[-1:].T)[:, :, 0].T
    first = run_starts(chunk.person)[:-1]
    return chunk.rows[first], np.add.reduceat(np.einsum("pdn,dn->np", z[:-1], residual), first, axis=0)
