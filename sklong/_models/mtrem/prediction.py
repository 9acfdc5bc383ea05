"""Probabilities given the earlier outcomes, and given the subject's fitted random effect."""

import numpy as np

from sklong._arrays import Array, run_rows
from sklong._data.history import Timeline
from sklong._engine.batching import BLOCK_ROWS, slices
from sklong._models.mtrem.blocks import earlier_outcomes, series_batches
from sklong._models.mtrem.constraint import intercept
from sklong._models.mtrem.form import group_of
from sklong._models.mtrem.links import Link
from sklong._models.mtrem.numerics import increasing_roots
from sklong._models.mtrem.recursion import every_wave, forward

# The last axis of a timeline's values, which are by row and response. It starts with the marginal predictor and ends
# with the outcome. Between them the first-order probit model has γ. The other forms have the predictors that the row's
# covariates would give at the first wave and after it, and then Z.
MARGINAL, OUTCOME, GAMMA, FIRST, LATER, Z = 0, -1, 1, 1, 2, 3
LONGEST_GAP = 200  # waves past the fitted ones; a longer gap is shortened to this


def first_order_predictors(line: Timeline, constraint: str, first_wave: int) -> tuple[Array, Array]:
    """Each cell's probit given the outcome one wave earlier, if that is known, and whether it depends on that."""
    now = line.values[:, :, MARGINAL]
    previous = earlier_outcomes(line.subject, line.wave, line.values[:, :, OUTCOME])
    gamma = np.where(np.isnan(previous), 0.0, line.values[:, :, GAMMA])
    given, delta = (now, np.roll(now, 1, axis=0), gamma, (line.wave == first_wave + 1)[:, None]), np.empty(now.shape)
    for at in slices(len(now), BLOCK_ROWS // now.shape[1]):
        delta[at] = intercept(constraint, *(part[at] for part in given))
    return delta + gamma * (previous == 1), gamma != 0


def general_predictors(line: Timeline, link: Link, waves: Array, alpha: Array) -> tuple[Array, Array]:
    """Each cell's predictor given its known lags, and whether it depends on any. `alpha` is (group, lag, term)."""
    out, starts, sizes = line.values[:, :, MARGINAL].copy(), line.starts[:-1], np.diff(line.starts)
    informed = np.zeros(out.shape, dtype=bool)
    since = np.maximum(line.wave - waves[0], 0).astype(np.int64)
    steps = np.diff(since, prepend=0)
    steps[starts] = since[starts]
    travelled = np.cumsum(steps := np.minimum(steps, waves[-1] - waves[0] + LONGEST_GAP))
    positions, k = travelled - np.repeat((travelled - steps)[starts], sizes), out.shape[1]
    for subjects in series_batches(positions[starts + sizes - 1], k, alpha.shape[1]):
        rows, owner = run_rows(starts[subjects], sizes[subjects]), np.repeat(np.arange(len(subjects)), sizes[subjects])
        position, values = positions[rows], line.values[rows]
        filled = every_wave(owner, position, values[:, :, :OUTCOME])
        filled = filled.reshape(len(filled), len(subjects) * k, -1)
        marginal, sign = (
            np.vstack([filled[0, :, FIRST], filled[1:, :, LATER]]),
            np.zeros((len(filled), len(subjects), k)),
        )
        sign[position, owner] = np.nan_to_num(2 * values[:, :, OUTCOME] - 1)
        gamma = alpha[group_of(waves, waves[0] + np.arange(len(filled)))] @ filled[:, :, Z:].transpose(0, 2, 1)
        shifts, depends = np.empty(marginal.shape), np.count_nonzero(gamma, axis=1) > 0
        for at, step in enumerate(forward(link, marginal, gamma, sign.reshape(marginal.shape))):
            shifts[at] = step.averaged - step.marginal
            depends[at] &= ~step.allowed.all(axis=0)
        out[rows] += shifts.reshape(sign.shape)[position, owner]
        informed[rows] = depends.reshape(sign.shape)[position, owner]
    return out, informed


def posterior_modes(link: Link, starts: Array, y: Array, centre: Array, sd: Array) -> Array:
    """Each subject's likeliest standard normal z, (26), when cells have probability F(centre + sd · z)."""
    sign, sizes = np.nan_to_num(2 * y - 1), np.diff(starts)

    def minus_score(at: Array, z: Array) -> tuple[Array, Array]:
        rows, owner = run_rows(starts[at], sizes[at]), np.repeat(np.arange(len(at)), sizes[at])
        _, slope, curve = link.terms(sign[rows], centre[rows] + sd[rows] * z[owner, None])
        score = np.bincount(owner, (sd[rows] * slope).sum(axis=1))
        return z - score, 1 - np.bincount(owner, (sd[rows] ** 2 * curve).sum(axis=1))

    zero = np.zeros(len(sizes))
    # The slope is at least 1, so the root is no further from 0 than the value there.
    return increasing_roots(minus_score, zero, zero, -minus_score(np.arange(len(sizes)), zero)[0])
