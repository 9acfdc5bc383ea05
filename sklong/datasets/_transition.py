"""Panels from the joint transition model."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from sklong._arrays import Array
from sklong._messages import check_number, listing
from sklong._models.transition.histories import first_code, states_of
from sklong._models.transition.odds_ratios import both_move
from sklong._models.transition.plan import MAX_PATHS
from sklong.datasets._frame import generator, long_frame


def make_transition_panel(
    n_subjects: int = 500,
    n_waves: int = 4,
    *,
    n_responses: int = 2,
    intercept: Any = (-1.0, -0.5),
    coef: Any = (0.5, -0.5),
    log_odds_ratio: Any = ((0.8, -0.5), (-0.5, 0.8)),
    n_states: Any = 2,
    order: int = 1,
    memory: float = 1.0,
    moves: Mapping[str, tuple[float, float]] | None = None,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate Markov chains whose moves have given margins and pairwise odds ratios.

    Each step's joint distribution is found by iterative proportional fitting. At the first wave the responses are
    independent, and all states are equally likely.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    n_responses : int, default=2
        At most 6.
    intercept, coef : array-like that broadcasts to (n_responses, 2)
        The log odds of moving to a higher state, and to a lower one, against staying, are ``intercept + coef * x``,
        with x standard normal at each wave. With two states these are the odds of leaving state 0 and state 1.
    log_odds_ratio : array-like that broadcasts to (n_pairs, 2, 2), or to larger tables
        By pair of responses and the state that each leaves. The last row and column serve all higher states.
    n_states : int, or one per response, default=2
        The states are 0, 1, ...
    order : int, default=1
        How many of the last states the next one depends on.
    memory : float, default=1.0
        What a move's log odds gain for each of those earlier states that it returns to.
    moves : dict, optional
        The intercept and slope of single moves, in place of the above, named as in ``params_``:
        ``{"y1: 0 -> 2": (-2, 0.3), "y1: 0, 1 -> 0": (1, 0)}``. An intercept of ``-inf`` forbids a move. An entry also
        serves the longer histories that end in its own, unless they have one.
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
    check_number("order", order, 1, whole=True)
    if np.ndim(n_states) and len(n_states) != n_responses:
        raise ValueError(f"n_states must be one number, or one for each of the {n_responses} responses.")
    sizes = list(n_states) if np.ndim(n_states) else [n_states] * n_responses
    for n in sizes:
        check_number("n_states", n, 2, whole=True)
        if int(n) ** min(order + 1, 64) > MAX_PATHS:
            raise ValueError(f"n_states ** (order + 1) is above the limit of {MAX_PATHS:,}. Lower one of them.")
    lines = np.dstack([np.broadcast_to(np.asarray(v, dtype=float), (n_responses, 2)) for v in (intercept, coef)])
    unused = set(moves or ())
    tables = [_lines(f"y{j + 1}", n, order, lines[j], memory, moves or {}, unused) for j, n in enumerate(sizes)]
    if unused:
        raise ValueError(
            f"moves names {listing(sorted(unused, key=str))}, which n_responses, n_states and order rule out. "
            "Write a move like 'y1: 0 -> 1' or 'y1: 0, 1 -> 0'."
        )
    ratios = np.asarray(log_odds_ratio, dtype=float)
    ratios = np.broadcast_to(
        ratios, (n_responses * (n_responses - 1) // 2, *np.broadcast_shapes(ratios.shape, (1, 1))[-2:])
    )
    x = rng.standard_normal((n_subjects, n_waves))
    y = np.empty((n_subjects, n_waves, n_responses), dtype=int)
    y[:, 0] = np.subtract(sizes, 1) - (rng.random((n_subjects, n_responses)) * sizes).astype(int)
    for t in range(1, n_waves):
        state, past = y[:, t - 1], y[:, max(t - order, 0) : t]
        elsewhere = []
        for j, (n, table) in enumerate(zip(sizes, tables, strict=True)):
            line = table[(past[:, :, j] + 1) @ n ** np.arange(past.shape[1])[::-1] - 1]
            chances = softmax(line[:, :, 0] + line[:, :, 1] * x[:, t - 1, None], axis=1)
            elsewhere.append((chances * (np.arange(n) != state[:, j, None])).cumsum(axis=1))
        leave = np.column_stack([shares[:, -1] for shares in elsewhere])
        joint = _joint_moves(leave, state, ratios).reshape(-1, n_subjects)
        cell = np.minimum((joint.cumsum(axis=0) < rng.random(n_subjects)).sum(axis=0), len(joint) - 1)
        for j, moved in enumerate(np.unravel_index(cell, (2,) * n_responses)):
            drawn = leave[:, j] * (rng.random(n_subjects) if sizes[j] > 2 else 0.0)
            y[:, t, j] = np.where(moved, np.argmax(elsewhere[j] > drawn[:, None], axis=1), state[:, j])
    return long_frame({"x": x} | {f"y{j + 1}": y[:, :, j] for j in range(n_responses)}, missed, rng)


def _lines(
    name: str, n_states: int, order: int, lines: Array, memory: float, moves: Mapping[str, Any], unused: set[str]
) -> Array:
    """The intercept and slope by history and next state. The entries of `moves` that it reads leave `unused`."""
    table = np.zeros((first_code(n_states, order + 1), n_states, 2))
    for code in range(len(table)):
        past = states_of(code, n_states)
        for to in set(range(n_states)) - {past[-1]}:
            labels = [f"{name}: {', '.join(map(str, past[k:]))} -> {to}" for k in range(len(past))]
            plain = lines[int(to < past[-1])] + [memory * past.count(to), 0]
            table[code, to] = next((moves[label] for label in labels if label in moves), plain)
            unused.discard(labels[0])
    return table


def _joint_moves(leave: Array, state: Array, ratios: Array) -> Array:
    """Probabilities with one axis of length 2 per response, then subjects."""
    n = leave.shape[1]
    if n == 1:
        return np.array([1 - leave[:, 0], leave[:, 0]])
    margins = {}
    for ratio, (j, k) in zip(ratios, combinations(range(n), 2), strict=True):
        a, b = leave[:, j], leave[:, k]
        joint = both_move(
            a, b, ratio[np.minimum(state[:, j], len(ratio) - 1), np.minimum(state[:, k], len(ratio.T) - 1)]
        )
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
