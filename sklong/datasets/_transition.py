"""Panels from the joint transition model."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sklong._arrays import Array
from sklong._messages import check_number
from sklong._models.transition.odds_ratios import both_move
from sklong.datasets._frame import generator, long_frame


def make_transition_panel(
    n_subjects: int = 500,
    n_waves: int = 4,
    *,
    n_responses: int = 2,
    intercept: Any = (-1.0, -0.5),
    coef: Any = (0.5, -0.5),
    log_odds_ratio: Any = ((0.8, -0.5), (-0.5, 0.8)),
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate binary Markov chains whose moves have given margins and pairwise odds ratios.

    Each step's joint distribution is found by iterative proportional fitting. At the first wave the responses are
    independent, with probability one half.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    n_responses : int, default=2
        At most 6.
    intercept, coef : array-like that broadcasts to (n_responses, 2)
        The log odds of leaving state 0 and state 1 are ``intercept + coef * x``, with x standard normal at each wave.
    log_odds_ratio : array-like that broadcasts to (n_pairs, 2, 2)
        By pair of responses and the state that each leaves.
    missed : float, default=0.0
        The share of rows to remove completely at random.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``x``, ``y1``, ``y2``, ...

    Examples
    --------
    >>> from sklong.datasets import make_transition_panel
    >>> list(make_transition_panel(100, n_responses=3, random_state=0).columns)
    ['id', 'wave', 'x', 'y1', 'y2', 'y3']
    """
    check_number("n_responses", n_responses, 1, 6, whole=True)
    rng = generator(n_subjects, n_waves, random_state)
    responses = np.arange(n_responses)
    intercept, coef = (np.broadcast_to(np.asarray(v, dtype=float), (n_responses, 2)) for v in (intercept, coef))
    ratios = np.broadcast_to(np.asarray(log_odds_ratio, dtype=float), (n_responses * (n_responses - 1) // 2, 2, 2))
    x = rng.standard_normal((n_subjects, n_waves))
    y = np.empty((n_subjects, n_waves, n_responses), dtype=int)
    y[:, 0] = rng.random((n_subjects, n_responses)) < 0.5
    for t in range(1, n_waves):
        state = y[:, t - 1]
        leave = expit(intercept[responses, state] + coef[responses, state] * x[:, t - 1, None])
        table = _joint_moves(leave, state, ratios).reshape(-1, n_subjects)
        cell = np.minimum((table.cumsum(axis=0) < rng.random(n_subjects)).sum(axis=0), len(table) - 1)
        y[:, t] = state ^ np.column_stack(np.unravel_index(cell, (2,) * n_responses))
    return long_frame({"x": x} | {f"y{j + 1}": y[:, :, j] for j in responses}, missed, rng)


def _joint_moves(leave: Array, state: Array, ratios: Array) -> Array:
    """Probabilities with one axis of length 2 per response, then subjects."""
    n = leave.shape[1]
    if n == 1:
        return np.array([1 - leave[:, 0], leave[:, 0]])
    margins = {}
    for ratio, (j, k) in zip(ratios, combinations(range(n), 2), strict=True):
        a, b = leave[:, j], leave[:, k]
        joint = both_move(a, b, ratio[state[:, j], state[:, k]])
        others = tuple(axis for axis in range(n) if axis not in (j, k))
        margins[others] = np.expand_dims(np.array([[1 - a - b + joint, b - joint], [a - joint, joint]]), others)
    table = np.ones((2,) * n + (len(leave),))
    for _ in range(300):
        error = 0.0
        for others, margin in margins.items():
            current = table.sum(axis=others, keepdims=True)
            error = max(error, np.abs(current - margin).max())
            table *= margin / np.maximum(current, 1e-300)
        if error < 1e-7:
            return table
    raise ValueError("No joint distribution has these margins and odds ratios. Bring log_odds_ratio closer to 0.")
