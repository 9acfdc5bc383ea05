"""Chained equations on a table with one row per subject."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sklong._arrays import Array
from sklong.preprocessing._matching import match

MOST_PREDICTORS = 100
DONORS_PER_PREDICTOR = 3


@dataclass(frozen=True)
class Variable:
    """A column at one wave, or a column that is constant within subjects."""

    label: Hashable
    wave: int | None
    values: Array  # (subjects, 1), or (subjects, dummies); arbitrary where not seen
    seen: Array  # (subjects,)


@dataclass(frozen=True)
class _Equation:
    variable: int
    donors: Array
    recipients: Array
    target: slice  # of the table's columns
    first: Array  # predictors in the first sweep: only those that are complete by then
    later: Array


def _distance(target: Variable, other: Variable) -> float:
    """The order in which predictors enter when the donors are too few for all. Up to 1 they count as near."""
    if other.wave is None:
        return 0.5
    if target.wave is None:
        return 1.0 + other.wave
    gap = abs(target.wave - other.wave)
    return gap - 1.0 if other.label == target.label else gap + 0.75


class Chain:
    """The equations for one group of subjects. Every variable must be seen in some of them."""

    def __init__(self, variables: list[Variable]) -> None:
        self.table = np.hstack([variable.values for variable in variables])
        ends = np.cumsum([0, *(variable.values.shape[1] for variable in variables)]).tolist()
        self.slots = [slice(*pair) for pair in pairwise(ends)]
        self.crowded: list[int] = []  # variables whose donors are too few for the near predictors
        missing = [int((~variable.seen).sum()) for variable in variables]
        order = sorted((j for j, n in enumerate(missing) if n), key=lambda j: (missing[j], variables[j].wave or 0))
        # If whoever lacks one variable lacks all later ones, the first sweep is already a draw from the posterior.
        self.monotone = not any((variables[b].seen & ~variables[a].seen).any() for a, b in pairwise(order))
        useful = [j for j, v in enumerate(variables) if np.ptp(v.values[v.seen], axis=0).any()]
        waiting, self.equations = set(order), []
        for j in order:
            target = variables[j]
            ranked = sorted((_distance(target, variables[k]), k) for k in useful if k != j)
            donors = np.flatnonzero(target.seen)
            room = min(MOST_PREDICTORS, max(len(donors) // DONORS_PER_PREDICTOR, 1))
            first, short = self._predictors([pair for pair in ranked if pair[1] not in waiting], room)
            later, short = (first, short) if self.monotone else self._predictors(ranked, room)
            self.equations.append(_Equation(j, donors, np.flatnonzero(~target.seen), self.slots[j], first, later))
            self.crowded += [j] * short
            waiting.remove(j)

    def _predictors(self, ranked: list[tuple[float, int]], room: int) -> tuple[Array, bool]:
        """The table's columns that fit into `room`, and whether a near predictor was left out."""
        chosen: list[int] = []
        short = False
        for distance, k in ranked:
            columns = range(self.slots[k].start, self.slots[k].stop)
            if len(chosen) + len(columns) <= room:
                chosen += columns
            else:
                short |= distance <= 1
        return np.array(chosen, dtype=np.intp), short

    def draw(self, n_sweeps: int, rng: np.random.Generator) -> dict[int, tuple[Array, Array]]:
        """One imputation: for each incomplete variable, the subjects who lack it and their donors."""
        table, found = self.table.copy(), {}
        for sweep in range(1 if self.monotone else 1 + n_sweeps):
            for equation in self.equations:
                x, y = table[:, equation.later if sweep else equation.first], table[equation.donors, equation.target]
                chosen = match(x[equation.donors], y, x[equation.recipients], rng)
                table[equation.recipients, equation.target] = y[chosen]
                found[equation.variable] = equation.recipients, equation.donors[chosen]
        return found
