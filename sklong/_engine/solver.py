"""The one damped scoring solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._linalg import block_diagonal, diagonal, inverse, inverse_root

# A direction has run away when its information falls to this share of what it was at the start.
COLLAPSED = 1e-9
_EXPLODED = 1e15  # at this multiple of it, rounding hides the other directions
NEARBY = 0.03  # an information matrix may serve on while the steps since add up to less
BRISK, SHORT = 0.5, 0.1  # the solver is closing in once a step is this share of the last one, and this short
_MEMORY = 8  # of such steps
# A rough solution may end at a step of ROUGH, once the one before changed the information by under the factor STEADY.
# A category too rare to lengthen the step still loses its information, by a factor of e each time, if it runs away.
ROUGH, STEADY = 1e-2, 1.5


@dataclass(frozen=True)
class Scoring:
    """Estimating equations at one point."""

    score: Array
    information: Array  # symmetric, positive semi-definite
    unit: float  # what step' I step is measured against: Pearson's chi-square, or the number of observations
    objective: float | None = None  # a function that the score is the gradient of, to be maximised
    detail: Any = None  # whatever the caller wants back from the last evaluation
    cross: Array | None = None  # what an information that is not symmetric has beyond `information`


class OutOfRange(ValueError):
    """A point outside the parameter space. The solver steps back from it."""


Function = Callable[[Array], Scoring | None]  # None stands for OutOfRange
Shortcut = Callable[[Array, Scoring], Scoring]  # the score at a point, beside the information of one nearby
Report = Callable[[int, float], None] | None  # takes each iteration's number and step


@dataclass(frozen=True)
class Solution:
    params: Array
    scoring: Scoring  # at most one step of size `tol` behind `params`
    n_iter: int
    converged: bool  # in the free directions
    free: Array  # (params, r): the directions that were solved
    runaway: Array  # (params, k): directions with no finite solution, each one model-based standard error long

    @property
    def sound(self) -> bool:
        """Whether there was neither separation nor a failure to converge."""
        return self.converged and not self.runaway.shape[1]

    def bread(self) -> Array:
        """The inverse information within the free directions."""
        return self.free @ inverse(self.free.T @ self.scoring.information @ self.free) @ self.free.T

    def infinite(self, back: Array) -> Array:
        """Which rows of `back`, the map from the parameters to all terms, have no finite value.

        Under complete separation even the free directions have vast variances, so the angle to the others counts too.
        """
        swamped = ((back @ self.runaway) ** 2).sum(axis=1) > 1e3 * diagonal(back, self.bread())
        share = ((back @ np.linalg.qr(self.runaway)[0]) ** 2).sum(axis=1) / np.maximum((back**2).sum(axis=1), 1e-300)
        if (lost := swamped | (share > 1e-4)).any():
            return lost
        return share > max(0.01 * share.max(initial=0.0), 1e-14)  # small for a term all but collinear with another


def unsolved(params: Array, free: Array | None = None, runaway: Array | None = None) -> Solution:
    """Parameters at their start, to be joined to other stages or passed as `after`. By default all are free."""
    size = len(params)
    free, runaway = np.eye(size) if free is None else free, np.zeros((size, 0)) if runaway is None else runaway
    return Solution(params, Scoring(np.zeros(size), np.zeros((size, size)), 0.0), 0, True, free, runaway)


def join(solutions: Sequence[Solution]) -> Solution:
    """Separate stages as one solution, with their parameters laid end to end."""
    scorings = [solution.scoring for solution in solutions]
    information = block_diagonal([scoring.information for scoring in scorings])
    return Solution(
        np.concatenate([solution.params for solution in solutions]),
        Scoring(np.concatenate([s.score for s in scorings]), information, sum(s.unit for s in scorings)),
        max(solution.n_iter for solution in solutions),
        all(solution.converged for solution in solutions),
        block_diagonal([solution.free for solution in solutions]),
        block_diagonal([solution.runaway for solution in solutions]),
    )


def _attempt(equations: Function, params: Array) -> Scoring | None:
    try:
        return equations(params)
    except OutOfRange:
        return None


def _beside(shortcut: Any, known: Scoring, params: Array) -> Scoring:
    return shortcut(params, known)


def solve(
    equations: Function,
    start: Array,
    *,
    max_iter: int,
    tol: float,
    separable: bool = False,
    after: Solution | None = None,
    report: Report = None,
    bounded: bool = False,
    shortcut: Shortcut | None = None,
    rough: bool = False,
) -> Solution:
    """Find a root of the score by scoring steps with a line search.

    Steps are measured by the information, so a linear change of parameters changes nothing. With `separable`,
    directions whose information collapses are frozen and returned as `runaway`. Those frozen in `after` stay so.
    If the parameter space is `bounded`, even the last and negligible step is checked against it.

    Equations whose steps shrink only by a steady factor give a `shortcut`. Near the root the solver then uses that, and
    extrapolates its steps. The last step, and the information returned, still come from `equations` alone.
    A `rough` solution is only the start of another, and may stop short of `tol`.
    """
    params, here = start, _attempt(equations, start)
    if here is None:
        raise ValueError("The starting values give fitted means outside their range. Try another link=.")
    frozen = np.zeros((len(start), 0)) if after is None else after.runaway
    free = np.eye(len(start)) if after is None else after.free
    # Coordinates in which the starting information is the identity.
    axes = free @ inverse_root(free.T @ here.information @ free)
    first_unit, travelled = here.unit, np.zeros(axes.shape[1])

    converged, iteration, last_size, drift = False, 0, 1.0, 0.0  # the drift is that since the information was found
    before: Array | None = None  # the information one step ago
    past: list[tuple[Array, Array]] = []  # points and their scores, along `axes`
    while True:
        values, vectors = np.linalg.eigh(axes.T @ here.information @ axes)
        values = np.maximum(values, 1e-15 * values.max(initial=1.0))
        along = vectors.T @ (axes.T @ here.score) / values
        radius = max(10 * np.sqrt(first_unit), 2 * np.linalg.norm(travelled))
        # After an overshoot the information collapses too, but the step back is enormous.
        collapsed = separable & (values < COLLAPSED) & (np.abs(along) <= radius)
        along[collapsed] = 0.0
        step = axes @ (vectors @ along)
        size = np.sqrt(along**2 @ np.maximum(values, 1.0) / max(here.unit, 1e-12 * first_unit, 1e-300))
        arrived = size <= tol or np.abs(step).max(initial=0.0) <= 1e-14 * np.abs(params).max(initial=0.0)
        if rough and size <= ROUGH and before is not None:
            arrived = arrived or _steady(before, here.information, axes @ vectors[:, ~collapsed])
        if drift and (arrived or iteration == max_iter):
            here, drift = _attempt(equations, params) or here, 0.0
            continue
        if iteration == max_iter:
            break
        iteration += 1

        if report is not None:
            report(iteration, size)
        if arrived:
            params = params + step * (not bounded or _attempt(equations, params + step) is not None)
            # At a pole of the equations, steps vanish because the information explodes, though the score does not.
            converged = bool(values.max(initial=0.0) < _EXPLODED)
            break
        shrinks = size / last_size  # and the next step is expected to shrink as much
        closing = shortcut is not None and shrinks < BRISK and size < SHORT and not collapsed.any()
        past = [*past[-_MEMORY:], (travelled, axes.T @ here.score)] if closing else []
        if len(past) > 1:
            along = _extrapolated(past, values, vectors)
            step = axes @ (vectors @ along)
        quick = closing and drift + size < NEARBY and size * shrinks > tol
        function = partial(_beside, shortcut, here) if quick else equations
        found = _line_search(function, params, here, step, min(1.0, radius / np.linalg.norm(along)))
        if found is None and (closing or drift):
            here, drift, shortcut = _attempt(equations, params) or here, 0.0, None
            continue
        if found is None:
            break
        before = here.information
        (length, here), last_size, drift = found, size, (drift + size) * quick
        params, travelled = params + length * step, travelled + length * (vectors @ along)

    runaway = axes @ vectors[:, collapsed] / np.sqrt(values[collapsed])
    return Solution(params, here, iteration, converged, axes @ vectors[:, ~collapsed], np.hstack([frozen, runaway]))


def _steady(before: Array, now: Array, axes: Array) -> bool:
    whitening = axes @ inverse_root(axes.T @ before @ axes)
    ratios = np.linalg.eigvalsh(whitening.T @ now @ whitening)
    return bool(((ratios > 1 / STEADY) & (ratios < STEADY)).all())


def _extrapolated(past: list[tuple[Array, Array]], values: Array, vectors: Array) -> Array:
    """Anderson's step, along `vectors`: the scoring step from the blend of past points that has the least score."""
    points, scores = (np.array(part) @ vectors for part in zip(*past, strict=True))
    root, plain = np.sqrt(values), scores[-1] / values
    moves, changes = np.diff(points, axis=0), np.diff(scores, axis=0) / root
    scale = np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
    blend = np.linalg.lstsq(changes.T / scale, plain * root, rcond=1e-6)[0] / scale
    correction = blend @ (moves + changes / root)
    return plain - correction if np.linalg.norm(correction * root) < 0.9 * np.linalg.norm(plain * root) else plain


def _line_search(
    equations: Function, params: Array, here: Scoring, step: Array, length: float
) -> tuple[float, Scoring] | None:
    """Shorten a step until it is feasible, loses no objective, and does not overshoot the root along its line."""
    slope = step @ here.score
    overshoots = 0
    for _ in range(40):
        there = _attempt(equations, params + length * step)
        if there is None or not (np.isfinite(there.score).all() and np.isfinite(there.information).all()):
            length *= 0.5
        elif _loses(here, there):
            length *= 0.4
        elif (beyond := step @ there.score) < -0.5 * slope and overshoots < 5:
            # The cap lets a step cross a jump in the equations, such as where a correlation gets repaired.
            overshoots += 1
            length *= max(slope / (slope - beyond), 0.1)
        else:
            return length, there
    return None


def _loses(here: Scoring, there: Scoring) -> bool:
    if here.objective is None or there.objective is None:
        return False
    return not there.objective >= here.objective - 1e-9 * (abs(here.objective) + here.unit)
