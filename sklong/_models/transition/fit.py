"""Fitting the transition and first-wave models to arrays.

Parameters run: [response, state left, term], then [pair, four pairs of states and any covariates], then
[response, term] for the first wave.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from sklong._arrays import Array
from sklong._engine.basis import basis_of
from sklong._engine.batching import BLOCK_ROWS
from sklong._engine.solver import Scoring, Solution, solve
from sklong._models.gee.fit import fit_rows
from sklong._models.transition.equations import Transitions, evaluate
from sklong._structures.links import LINKS

RUNAWAY = 8.0  # in a fit that has not settled, a larger log odds ratio is taken to be infinite


@dataclass(frozen=True)
class Rows:
    """A panel's arrays."""

    x: Array
    z: Array  # association covariates, without an intercept
    y: Array
    intercept: bool
    steps: Array  # rows whose subject is also seen at the next wave
    entries: Array  # rows at the first wave


@dataclass(frozen=True)
class Part:
    """One set of equations, solved in its own coordinates."""

    solution: Solution
    back: Array  # (terms, coordinates)
    kept: Array  # (terms,)
    held: Array | float = 0.0  # the values of terms that are not kept

    @property
    def params(self) -> Array:
        return self.back @ self.solution.params + self.held


def _logistic(x: Array, y: Array, weight: Array, intercept: bool, tol: float) -> tuple[Part, Array]:
    """A logistic regression, and its working columns."""
    if not len(y) or not x.any():
        nothing = np.zeros((0, 0))
        solution = Solution(np.zeros(0), Scoring(np.zeros(0), nothing, 1.0), 0, True, nothing, nothing)
        return Part(solution, np.zeros((x.shape[1], 0)), np.zeros(x.shape[1], dtype=bool)), np.zeros((len(y), 0))
    basis, fit = fit_rows(x, y, intercept=intercept, weight=weight, tol=tol)
    return Part(fit.solution, basis.back, basis.kept), basis.apply(x)


def fit_first_wave(rows: Rows, weight: Array, tol: float) -> Iterator[tuple[Part, Array]]:
    """For each response, the fit and each first-wave row's influence on its terms."""
    x, weight = rows.x[rows.entries], weight[rows.entries]
    for y in rows.y[rows.entries].T:
        used = ~np.isnan(y) & (weight > 0)
        part, working = _logistic(x[used], y[used], weight[used], rows.intercept, tol)
        residual = weight[used] * (y[used] - LINKS["logit"].mean(working @ part.solution.params))
        influence = np.zeros(x.shape)
        influence[used] = (working * residual[:, None]) @ (part.solution.bread() @ part.back.T)
        yield part, influence


def _association(state: Array, moved: Array, seen: Array, z: Array, weight: Array, lost: Array) -> tuple[Array, ...]:
    """A pair's working columns and offsets, the map from those columns to its terms, which are kept, and the rest.

    A table of moves with an empty cell would send its odds ratio to 0 or infinity, and the working covariance with it.
    That ratio, like that of a table with a step marked `lost`, is held at the table's own with one half added to each
    count; with an empty margin, at 1.
    """
    cell = (2 * state[0] + state[1]).astype(int)
    tables = np.bincount((4 * cell + 2 * moved[0] + moved[1]).astype(int)[seen], minlength=16).reshape(4, 2, 2)
    defined = (tables.min(axis=(1, 2)) > 0) & (np.bincount(cell[lost], minlength=4) == 0)
    margins = (tables.sum(axis=1) > 0).all(axis=1) & (tables.sum(axis=2) > 0).all(axis=1)
    held = np.where(margins & ~defined, np.log(tables + 0.5).reshape(4, 4) @ [1, -1, -1, 1], 0.0)
    used = seen & defined[cell]
    centre = z[used].mean(axis=0) if used.any() else np.zeros(z.shape[1])
    varies = np.ptp(z[used], axis=0) > 0 if used.any() else np.zeros(z.shape[1], dtype=bool)
    columns = np.column_stack([cell[:, None] == np.arange(4), (z - centre) * varies]) * used[:, None]
    basis = basis_of(columns, weight, intercept=False)
    back = basis.back
    back[:4] -= np.outer(basis.kept[:4], centre @ back[4:])
    return basis.apply(columns), held[cell], back, basis.kept, np.pad(held, (0, z.shape[1]))


def fit_transitions(
    rows: Rows, weight: Array, max_iter: int, tol: float, report: Callable[[int, float], None] | None = None
) -> tuple[Part, Transitions]:
    """Solve for transitions and associations together. If odds ratios run away, hold them and solve again."""
    n = rows.y.shape[1]
    lost = np.zeros((n * (n - 1) // 2, len(rows.steps)), dtype=bool)
    while True:
        part, data = _fit_holding(rows, weight, lost, max_iter, tol, report)
        if part.solution.converged and not part.solution.runaway.shape[1]:
            return part, data
        ratios = [design @ part.solution.params[at] for design, at in zip(data.designs, data.slices, strict=True)]
        beyond = np.abs(np.reshape(ratios[n:], lost.shape)) > RUNAWAY
        if not beyond.any():
            return part, data
        lost |= beyond


def _fit_holding(
    rows: Rows, weight: Array, lost: Array, max_iter: int, tol: float, report: Callable[[int, float], None] | None
) -> tuple[Part, Transitions]:
    """Start from separate logistic regressions."""
    x, weight = rows.x[rows.steps], weight[rows.steps]
    before, after = rows.y[rows.steps].T, rows.y[rows.steps + 1].T
    seen = ~np.isnan(before + after) & (weight > 0)
    state, moved = np.nan_to_num(before), (seen & (before != after)).astype(float)

    parts, designs = [], []
    for j in range(len(state)):
        columns = []
        for left in (0, 1):
            at_risk = seen[j] & (state[j] == left)
            part, working = _logistic(x[at_risk], moved[j, at_risk], weight[at_risk], rows.intercept, max(tol, 1e-3))
            columns.append(np.zeros((len(x), working.shape[1])))
            columns[-1][at_risk] = working
            parts.append(part)
        designs.append(np.hstack(columns))
    backs, kept = [part.back for part in parts], [part.kept for part in parts]
    held, offsets = [np.zeros(len(keep)) for keep in kept], list[Array]()
    for pair, gone in zip(map(list, combinations(range(len(state)), 2)), lost, strict=True):
        found = _association(state[pair], moved[pair], seen[pair].all(axis=0), rows.z[rows.steps], weight, gone)
        for values, value in zip((designs, offsets, backs, kept, held), found, strict=True):
            values.append(value)
    data = Transitions(moved, seen, weight, designs, np.reshape(offsets, (len(offsets), len(x))))
    n_associations = sum(design.shape[1] for design in designs[len(state) :])
    start = np.concatenate([*(part.solution.params for part in parts), np.zeros(n_associations)])
    separate = replace(
        parts[0].solution,
        free=_diagonal([*(part.solution.free for part in parts), np.eye(n_associations)]),
        runaway=_diagonal([*(part.solution.runaway for part in parts), np.zeros((n_associations, 0))]),
    )

    def equations(params: Array) -> Scoring:
        score, information, repaired = np.zeros(len(params)), np.zeros((len(params), len(params))), 0
        for chunk in _chunks(data):
            scores, more, count = evaluate(chunk, params)
            score, information, repaired = score + scores.sum(axis=0), information + more, repaired + count
        return Scoring(score, information, max(float((seen @ weight).sum()), 1e-300), detail=repaired)

    solution = solve(equations, start, max_iter=max_iter, tol=tol, separable=True, after=separate, report=report)
    return Part(solution, _diagonal(backs), np.concatenate(kept), np.concatenate(held)), data


def _diagonal(blocks: list[Array]) -> Array:
    return block_diag(*blocks).astype(float)


def _chunks(data: Transitions) -> Iterator[Transitions]:
    return (data.take(slice(at, at + BLOCK_ROWS)) for at in range(0, len(data.weight), BLOCK_ROWS))


def step_influence(part: Part, data: Transitions) -> Array:
    """Each step's influence on the terms, with the cross term by which associations depend on the transitions."""
    params, bread = part.solution.params, part.solution.bread()
    scores, below = np.empty((len(data.weight), len(params))), np.zeros(bread.shape)
    first = data.slices[len(data.moved) - 1].stop
    for at, chunk in enumerate(_chunks(data)):
        scores[at * BLOCK_ROWS : (at + 1) * BLOCK_ROWS], information, _ = evaluate(chunk, params, cross=True)
        below[first:, :first] += information[first:, :first]
    return scores @ (part.back @ (bread - bread @ below @ bread)).T
