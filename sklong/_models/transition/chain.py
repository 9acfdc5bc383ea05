"""Running two-state Markov chains forward."""

import numpy as np

from sklong._arrays import Array


def _advance(probability: Array, leave: Array, n_steps: Array) -> Array:
    """P(state 1) after `n_steps` under `leave`, the (rows, response, state) probabilities of leaving."""
    total = leave.sum(axis=2)
    settled = leave[:, :, 0] / np.maximum(total, 1e-300)
    memory = (1 - total) ** n_steps[:, None]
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
