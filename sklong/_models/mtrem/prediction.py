"""Probabilities given the previous outcome, and given the subject's fitted random effect."""

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.history import Timeline
from sklong._models.mtrem.blocks import previous_outcomes
from sklong._models.mtrem.constraint import intercept
from sklong._models.mtrem.numerics import increasing_roots, probit_terms

MARGINAL, GAMMA, OUTCOME = range(3)  # the last axis of a timeline's values, which are by row and response


def transition_probits(line: Timeline, constraint: str, first_wave: int) -> Array:
    """The probit of each cell given the outcome one wave earlier, or its marginal probit if that is not known."""
    now = line.values[:, :, MARGINAL]
    previous = previous_outcomes(line.subject, line.wave, line.values[:, :, OUTCOME])
    gamma = np.where(np.isnan(previous), 0.0, line.values[:, :, GAMMA])
    delta = intercept(constraint, now, np.roll(now, 1, axis=0), gamma, (line.wave == first_wave + 1)[:, None])
    return delta + gamma * (previous == 1)


def posterior_modes(starts: Array, y: Array, centre: Array, sd: Array) -> Array:
    """Each subject's likeliest standard normal z, (26), when cells have probability Φ(centre + sd · z)."""
    sign, sizes = np.nan_to_num(2 * y - 1), np.diff(starts)

    def minus_score(at: Array, z: Array) -> tuple[Array, Array]:
        rows, owner = run_rows(starts[at], sizes[at]), np.repeat(np.arange(len(at)), sizes[at])
        _, slope, curve = probit_terms(sign[rows], centre[rows] + sd[rows] * z[owner, None])
        score = np.bincount(owner, (sd[rows] * slope).sum(axis=1))
        return z - score, 1 - np.bincount(owner, (sd[rows] ** 2 * curve).sum(axis=1))

    zero = np.zeros(len(sizes))
    # The slope is at least 1, so the root is no further from 0 than the value there.
    return increasing_roots(minus_score, zero, zero, -minus_score(np.arange(len(sizes)), zero)[0])
