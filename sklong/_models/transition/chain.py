"""Running Markov chains forward: of two states in closed form, and of histories a wave at a time."""

from collections.abc import Callable

import numpy as np

from sklong._arrays import Array

MAX_GAP = 10_000  # waves


def _advance(probability: Array, leave: Array, n_steps: Array) -> Array:
    """P(state 1) after `n_steps` under `leave`, the (rows, response, state) probabilities of leaving."""
    if not n_steps.any():
        return probability
    total = leave[:, :, 0] + leave[:, :, 1]
    settled = leave[:, :, 0] / np.maximum(total, 1e-300)
    memory = 1 - total if (n_steps == 1).all() else (1 - total) ** n_steps[:, None]
    return memory * probability + (1 - memory) * settled


def run_chain(starts: Array, wave: Array, entry: Array, leave: Array, known: Array | None = None) -> Array:
    """P(state 1) for each row and response. `wave` counts from the first wave, where `entry` holds.

    A wave without a row takes the probabilities of the subject's nearest one, the earlier on a tie. The chain restarts
    from each outcome in `known`; rows with none before them come out as NaN.
    """
    sizes, rows = np.diff(starts), starts[:-1]
    out = np.empty(entry.shape)
    out[rows] = _advance(entry[rows], leave[rows], np.maximum(wave[rows], 0)) if known is None else np.nan
    for position in range(1, sizes.max()):
        rows, sizes = rows[sizes > position] + 1, sizes[sizes > position]
        last = out[rows - 1] if known is None else np.where(np.isnan(known[rows - 1]), out[rows - 1], known[rows - 1])
        gap = wave[rows] - wave[rows - 1]
        earlier = gap // 2 + 1
        out[rows] = _advance(_advance(last, leave[rows - 1], earlier), leave[rows], gap - earlier)
        if known is None:  # nothing is known of the steps up to the first wave
            early = rows[wave[rows] <= 0]
            out[early] = entry[early]
    return np.clip(out, 0, 1)


def _step(shares: Array, moves: Array, n_steps: Array) -> Array:
    """The (rows, history) probabilities after `n_steps` under `moves`, which is (rows, history, next state)."""
    n_histories, n_states = moves.shape[1:]
    if (most := int(n_steps.max(initial=0))) > MAX_GAP:
        raise ValueError(
            f"A row lies {most:,} waves or more beyond the one before it, or the first wave; the limit is {MAX_GAP:,}. "
            "Check the time column."
        )
    for done in range(most):
        at = np.flatnonzero(n_steps > done)
        # A history followed by a state has the code of that longer history, less n_states. The longest drop a state.
        paths = (shares[at, :, None] * moves[at]).reshape(len(at), -1)
        longest = paths[:, n_histories - n_states :].reshape(len(at), n_states, -1).sum(axis=1)
        new = np.hstack([np.zeros((len(at), n_states)), paths[:, : n_histories - n_states]])
        new[:, -longest.shape[1] :] += longest
        shares[at] = new
    return shares


def run_histories(
    starts: Array,
    wave: Array,
    x: Array,
    next_states: Callable[[Array], Array],
    shape: tuple[int, ...],
    entry: Array | None = None,
    known: Array | None = None,
) -> Array:
    """As `run_chain`, the (rows, state) probabilities of one response with `shape` histories by states.

    It starts from `entry`, or else restarts from each history in `known`, where -1 stands for none.
    """
    (n_histories, n_states), sizes, rows = shape, np.diff(starts), starts[:-1]
    out, shares = np.empty((len(wave), n_states)), np.full((len(rows), n_histories), np.nan)
    moves = next_states(x[rows])
    if entry is not None:
        shares = _step(np.pad(entry[rows], [(0, 0), (0, n_histories - n_states)]), moves, wave[rows])
    for position in range(1, sizes.max() + 1):
        out[rows] = shares.reshape(len(rows), -1, n_states).sum(axis=1)
        if not (more := sizes > position).any():
            break
        rows, sizes, shares, before = rows[more] + 1, sizes[more], shares[more], moves[more]
        if known is not None:
            seen = known[rows - 1] >= 0
            shares[seen] = known[rows - 1][seen, None] == np.arange(n_histories)
        gap, moves = wave[rows] - wave[rows - 1], next_states(x[rows])
        shares = _step(_step(shares, before, gap // 2 + 1), moves, gap - gap // 2 - 1)
        if entry is not None:  # nothing is known of the steps up to the first wave
            early = wave[rows] <= 0
            shares[early] = np.pad(entry[rows[early]], [(0, 0), (0, n_histories - n_states)])
    return np.clip(out, 0, 1)
