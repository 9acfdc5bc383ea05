"""Histories as integer codes, and which of them have a regression of their own.

A history is a response's last states at consecutive waves, oldest first. Codes run through those of length 1, then of
length 2 and so on, each length in the order of a number in base `n_states`. So a code modulo `n_states` is the present
state, and at order 1 the code is the state.
"""

from typing import TypedDict

import numpy as np

from sklong._arrays import Array

STEPS_PER_COEFFICIENT = 5  # a history with fewer borrows the model of the next lower order


class Chain(TypedDict):
    """The form of one response's model. Plain data: it is part of the stored format."""

    order: int
    model: Array  # (history,) the history whose regression it follows: itself, or one that it ends with
    moves: Array  # (history, state) the moves that have coefficients
    seen: Array  # (history, state) how often each regression sees each next state; not counted in `binary_chain`
    wide: Array  # (state,) its first-order model is fitted to every step from it, as too few follow that model
    entry: Array  # the states of the first wave's model, the reference first


def binary_chain() -> Chain:
    """The thesis's, in which both moves have coefficients whether or not they are seen."""
    states, moves = np.arange(2), ~np.eye(2, dtype=bool)
    return Chain(order=1, model=states, moves=moves, seen=np.zeros((2, 2), int), wide=states < 0, entry=states)


def first_code(n_states: int, length: int) -> int:
    """Of the histories of this length; it is also the number of shorter ones."""
    return sum(n_states**shorter for shorter in range(1, length))


def states_of(code: int, n_states: int) -> list[int]:
    states, code = [], int(code) + 1
    while code:
        code, state = divmod(code - 1, n_states)
        states.append(state)
    return states[::-1]


def history_codes(y: Array, subject: Array, wave: Array, n_states: int, order: int) -> Array:
    """The longest history that ends at each row, or -1 where y is empty."""
    unbroken = ~np.isnan(y)
    digit = np.where(unbroken, y + 1, 0).astype(np.int16)
    code, follows = digit - 1, (np.diff(subject) == 0) & (np.diff(wave) == 1) & unbroken[:-1]
    for lag in range(1, min(order, len(y))):
        unbroken = unbroken[1:] & follows[: len(y) - lag]
        code[lag:] += unbroken * digit[:-lag] * n_states**lag
    return code


def choose_chain(counts: Array, at_entry: Array, order: int, n_terms: int) -> Chain:
    """From the steps by history and next state, and the subjects by first state."""
    n_states, codes = counts.shape[1], np.arange(len(counts))
    others = codes[:, None] % n_states != np.arange(n_states)

    def too_few(at: Array) -> Array:
        n_coefficients = n_terms * np.maximum(((pooled[at] > 0) & others[at]).sum(axis=1), 1)
        return pooled[at].sum(axis=1) < STEPS_PER_COEFFICIENT * n_coefficients

    pooled, model = counts.copy(), codes.copy()
    for length in range(order, 1, -1):
        begin = first_code(n_states, length)
        at = codes[begin : begin + n_states**length]
        rare = at[too_few(at)]
        model[rare] = first_code(n_states, length - 1) + (rare - begin) % n_states ** (length - 1)
        np.add.at(pooled, model[rare], pooled[rare])
        pooled[rare] = 0
    for _ in range(order):
        model = model[model]
    every = counts.reshape(-1, n_states, n_states).sum(axis=0)
    wide = too_few(codes[:n_states]) & (every > pooled[:n_states]).any(axis=1)
    pooled[:n_states][wide] = every[wide]
    entry = np.flatnonzero(at_entry) if at_entry.any() else np.arange(n_states)
    return Chain(order=order, model=model, moves=(pooled > 0) & others, seen=pooled, wide=wide, entry=entry)
