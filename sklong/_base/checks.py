"""Warnings that any fit may give."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._data.coding import INTERCEPT
from sklong._data.panel import Panel
from sklong._data.targets import MAX_CLASSES
from sklong._engine.solver import Solution
from sklong._messages import count, listing
from sklong._notes import warn
from sklong.exceptions import DataWarning


def warn_collinear(terms: Sequence[Any], kept: Array, where: str = "", null: Array | None = None) -> None:
    """`null` has a column for each term left out, which shows the terms that it is a combination of."""
    if kept.all():
        return
    names, absorbing = np.array(terms, dtype=object), ""
    if null is not None and (others := kept & null.any(axis=1) & (names != INTERCEPT)).any():
        absorbing = f" The data cannot tell its effect from that of {listing(names[others])}, which takes it in."
    warn(
        f"Left out as constant or collinear with earlier terms{where}: {listing(names[~kept], 10)}. Each has "
        f"coefficient 0 and no standard error.{absorbing} Drop it from the model to silence this.",
        DataWarning,
    )


def refuse_identical(panel: Panel) -> None:
    """Refuse two binary responses of which one determines the other."""
    pairs = list(combinations(range(len(names := panel.responses)), 2))
    for (j, k), counts in zip(pairs, panel.total(_differences, pairs) if pairs else (), strict=True):
        if counts.sum() > 1 and np.count_nonzero(counts) == 1:
            raise ValueError(
                f"The responses {names[j]!r} and {names[k]!r} are {'opposite' if not counts[0] else 'identical'} in "
                "every row, so their association is infinite. Leave one of them out of y."
            )


def _differences(panel: Panel, pairs: list[tuple[int, int]]) -> tuple[Array, ...]:
    """For each pair, the rows in which the codes differ by 0, 1, ..."""
    gaps = (np.abs(panel.y[:, j] - panel.y[:, k]) for j, k in pairs)
    return tuple(np.bincount(gap[~np.isnan(gap)].astype(np.intp), minlength=MAX_CLASSES) for gap in gaps)


def check_solution(solution: Solution, back: Array, terms: Sequence[Any], what: str, cure: str = "") -> bool:
    """Warn of separation or non-convergence, and say whether there was neither. `back` maps parameters to `terms`."""
    if solution.runaway.shape[1]:
        lost = solution.infinite(back)
        names = listing([term for term, gone in zip(terms, lost, strict=True) if gone] or terms)
        warn(
            f"Separation in {what}: some outcomes are predicted perfectly, so there is no finite estimate for {names}. "
            f"The values shown are where the fit stopped. Merge rare categories or drop such terms{cure}.",
            ConvergenceWarning,
        )
    if not solution.converged:
        warn(
            f"{what[0].upper()}{what[1:]} did not converge in {count(solution.n_iter, 'iteration')}, so its numbers "
            "are not estimates. Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )
    return solution.sound
