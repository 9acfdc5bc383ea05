"""The marginal constraint of any order, by a forward recursion over the waves, with two analytic derivatives.

A history h holds a response's last p outcomes, the latest in its lowest bit, and has the probability π(h). At each wave

    Σ π(h) [F(Δ + γ'h) − F(η)] = 0                      gives Δ from the marginal predictor η,
    Σ π(h) [F(Δ + γ'h) − F(o)] = 0, over the h allowed   gives the predictor o, given those lags that were seen,

and π(h) F(±(Δ + γ'h)) gives the next wave's π. The last axis is the series: one response of one subject.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sklong._arrays import Array
from sklong._models.mtrem.links import Link
from sklong._models.mtrem.numerics import increasing_roots

MAX_ORDER = 6
_TINY = 1e-150  # no history is less likely


class Step(NamedTuple):
    """One wave. What varies by history is (history, series)."""

    marginal: Array  # η, held within the link's reach
    beyond: Array  # the rest of η, which passes straight to the predictors
    chance: Array  # π
    given: Array  # Δ + γ'h
    event: Array  # F(Δ + γ'h)
    no_event: Array
    allowed: Array  # the histories that agree with the lags seen
    averaged: Array  # o

    @property
    def predictor(self) -> Array:
        return self.averaged + self.beyond


def histories(order: int) -> Array:
    """Each history's outcomes, (history, lag)."""
    return (np.arange(2**order)[:, None] >> np.arange(order) & 1).astype(float)


def _advance(no_event: Array, event: Array) -> Array:
    """From what each history passes on with each outcome, to the totals by the next wave's history."""
    half = len(event) // 2
    return np.stack([no_event[:half] + no_event[half:], event[:half] + event[half:]], axis=1).reshape(event.shape)


def _intercept(link: Link, marginal: Array, chance: Array, effects: Array) -> Array:
    """Δ. The constraint also holds for the complements, so solve whichever side is the lower tail."""
    side = np.where(marginal > 0, -1.0, 1.0)
    low, effects = side * marginal, side * effects
    target, mean = np.log(link.cdf(low)), (chance * effects).sum(axis=0)

    def excess(at: Array, delta: Array) -> tuple[Array, Array]:
        given, weights = delta + effects[:, at], chance[:, at]
        total = np.maximum((weights * link.cdf(given)).sum(axis=0), 1e-300)
        return np.log(total) - target[at], (weights * link.density(given)).sum(axis=0) / total

    start = low * np.sqrt(1 + (chance * (effects - mean) ** 2).sum(axis=0) / link.unit**2) - mean
    return side * increasing_roots(excess, start, low - effects.max(axis=0), low - effects.min(axis=0))


def forward(link: Link, marginal: Array, gamma: Array, sign: Array, unbroken: bool = False) -> Iterator[Step]:
    """From η and the outcomes' signs as (wave, series), and γ as (wave, lag, series). Sign 0 is an outcome not seen.

    With `unbroken`, an outcome not seen also hides those before it.
    """
    lags = histories(gamma.shape[1])
    chance, allowed = np.full((len(lags), marginal.shape[1]), _TINY), np.ones((len(lags), marginal.shape[1]), bool)
    chance[0] = 1.0  # a lag from before the first wave adds nothing
    for whole, coefficients, outcome in zip(marginal, gamma, sign, strict=True):
        held, effects = np.clip(whole, -link.reach, link.reach), lags @ coefficients
        given = _intercept(link, held, chance, effects) + effects
        event, no_event, weights = link.cdf(given), link.cdf(-given), chance * allowed
        up, down = (weights * event).sum(axis=0), (weights * no_event).sum(axis=0)
        averaged = np.where(up > down, -1, 1) * link.quantile(np.maximum(np.minimum(up, down) / (up + down), 1e-300))
        averaged = np.where(allowed.all(axis=0), held, averaged)
        yield Step(held, whole - held, chance, given, event, no_event, allowed, averaged)
        chance = np.maximum(_advance(chance * no_event, chance * event), _TINY)
        allowed = _advance(allowed & (outcome <= 0), allowed & (outcome >= 0)) | (unbroken & (outcome == 0))


class _Slopes(NamedTuple):
    """A step's two equations, differentiated."""

    height: Array  # the density at Δ + γ'h
    total: Array  # of π times that
    over_marginal: Array  # F(Δ + γ'h) − F(η)
    share: Array  # for an allowed history, 1 / (their total π times the density at o); otherwise 0
    over_averaged: Array  # F(Δ + γ'h) − F(o)


def _slopes(link: Link, step: Step) -> _Slopes:
    def excess(predictor: Array) -> Array:
        tail = link.cdf(-np.abs(predictor))
        return np.where(predictor > 0, tail - step.no_event, step.event - tail)

    height, mass = link.density(step.given), (step.chance * step.allowed).sum(axis=0)
    share = step.allowed / np.maximum(mass * link.density(step.averaged), 1e-300)
    total, several = np.maximum((step.chance * height).sum(axis=0), 1e-300), step.allowed.sum(axis=0) > 1
    return _Slopes(height, total, excess(step.marginal), share, excess(step.averaged) * several)


def _multipliers(steps: list[Step], slopes: list[_Slopes], by_predictor: Array) -> list[tuple[Array, Array]]:
    """Backwards, for Σ by_predictor · o: the Lagrange multiplier of each constraint, and that of π(h) F(Δ + γ'h)."""
    found, by_chance = [], np.zeros(steps[0].chance.shape)
    for step, slope, by_own in zip(steps[::-1], slopes[::-1], by_predictor[::-1], strict=True):
        after_0, after_1 = (np.concatenate([by_chance[y::2]] * 2) for y in (0, 1))
        own = by_own * slope.share
        by_event = own + after_1 - after_0
        constraint = -(step.chance * slope.height * by_event).sum(axis=0) / slope.total
        found.append((constraint, by_event + constraint))
        by_chance = own * slope.over_averaged + constraint * slope.over_marginal
        by_chance += after_0 * step.no_event + after_1 * step.event
    return found[::-1]


def derivatives(
    link: Link, steps: list[Step], inputs: Iterable[tuple[Array, Array]], by_predictor: Array | None
) -> Iterator[tuple[Array, list[tuple[Array, Array]]]]:
    """For each wave, the predictor's Jacobian, (coefficient, series), and factors of the Hessian of Σ by_predictor · o.

    `inputs` has the Jacobians of η, and of γ as (lag, coefficient, series). A series' Hessian is H + H', where H sums
    L'R over the waves' pairs of factors, each (any, coefficient, series). There are none without `by_predictor`.
    """
    slopes, lags = [_slopes(link, step) for step in steps], histories(len(steps[0].chance).bit_length() - 1)
    multipliers = [] if by_predictor is None else _multipliers(steps, slopes, by_predictor)
    d_chance: Array = np.zeros(0)
    for t, (step, slope, (d_whole, d_gamma)) in enumerate(zip(steps, slopes, inputs, strict=True)):
        d_given = np.tensordot(lags, d_gamma, 1)
        d_chance = d_chance if t else np.zeros(d_given.shape)
        d_marginal, mass, density = (
            d_whole * (step.beyond == 0),
            step.chance * slope.height,
            link.density(step.marginal),
        )
        rest = _over_histories(slope.over_marginal, d_chance) + _over_histories(mass, d_given)
        d_given += (density * d_marginal - rest) / slope.total
        d_averaged = _over_histories(slope.share * slope.over_averaged, d_chance)
        d_averaged += _over_histories(slope.share * mass, d_given)
        factors = []
        if by_predictor is not None:
            (constraint, by_event), by_own = multipliers[t], by_predictor[t]
            right = (by_event * mass * link.log_slope(step.given) / 2)[:, None] * d_given
            right += (by_event * slope.height)[:, None] * d_chance
            d_log_mass = _over_histories(slope.share * link.density(step.averaged), d_chance)
            of_averaged = -by_own * (d_log_mass + link.log_slope(step.averaged) / 2 * d_averaged)
            of_marginal = -constraint * density * link.log_slope(step.marginal) / 2 * d_marginal
            factors = [(d_given, right), (d_averaged[None], of_averaged[None]), (d_marginal[None], of_marginal[None])]
        yield d_averaged + (d_whole - d_marginal), factors
        moved = mass[:, None] * d_given
        d_chance = _advance(d_chance * step.no_event[:, None] - moved, d_chance * step.event[:, None] + moved)


def _over_histories(weights: Array, jacobian: Array) -> Array:
    return np.einsum("hn,hcn->cn", weights, jacobian)


def every_wave(owner: Array, position: Array, values: Array) -> Array:
    """Rows' values as (wave, subject, ...), from the first wave on. Each subject has a row, at most one per position.

    A missed wave gets values interpolated between the subject's rows on either side, or else those of the nearest.
    """
    n_waves, subjects = position.max() + 1, np.arange(owner.max() + 1)
    row, t = np.full((n_waves, len(subjects)), -1), np.arange(n_waves)[:, None]
    row[position, owner] = np.arange(len(owner))
    before = np.maximum.accumulate(np.where(row >= 0, t, -1))
    after = np.minimum.accumulate(np.where(row >= 0, t, n_waves)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after == n_waves, before, after)
    share = ((t - before) / np.maximum(after - before, 1)).reshape(*row.shape, *[1] * (values.ndim - 1))
    start = values[row[before, subjects]]
    return start + share * (values[row[after, subjects]] - start)
