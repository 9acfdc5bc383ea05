"""Alternating logistic regressions for simultaneous transitions."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sklong._arrays import Array
from sklong._linalg import REPAIRED, inverses
from sklong._structures.links import LINKS


@dataclass(frozen=True)
class Transitions:
    """Steps from one wave to the next. A design row is zero where its response or pair is not seen at both."""

    moved: Array  # (response, step) 1 if the state was left
    seen: Array  # (response, step)
    weight: Array  # (step,)
    designs: list[Array]  # (step, columns) for each response, then for each pair in the order of `pairs`
    offsets: Array  # (pair, step) log odds ratios that are held fixed

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.moved)), 2))

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([design.shape[1] for design in self.designs])
        return [slice(end - design.shape[1], end) for end, design in zip(ends, self.designs, strict=True)]

    def take(self, steps: slice) -> "Transitions":
        designs = [design[steps] for design in self.designs]
        return Transitions(
            self.moved[:, steps], self.seen[:, steps], self.weight[steps], designs, self.offsets[:, steps]
        )


def both_move(a: Array, b: Array, log_odds_ratio: Array) -> Array:
    """The probability of two events with probabilities a and b and this odds ratio, without cancellation."""
    ratio = np.exp(np.clip(log_odds_ratio, -40, 40))
    excess = ratio - 1
    s = 1 + excess * (a + b)
    square = np.where(
        excess > 0, 1 + 2 * excess * (a + b - 2 * a * b) + (excess * (a - b)) ** 2, s**2 - 4 * ratio * excess * a * b
    )
    total = np.abs(s) + np.sqrt(square)
    return np.where(s >= 0, 2 * ratio * a * b, total) / np.where(s >= 0, total, -2 * excess)


@dataclass(frozen=True)
class Conditional:
    """P(first response moves | what the second did), and the derivatives of its logit."""

    mean: Array
    by_association: Array  # by the log odds ratio
    by_first: Array  # by each response's probability of moving
    by_second: Array


def conditional(a: Array, b: Array, joint: Array, second_moved: Array) -> Conditional:
    p11, p10, p01, p00 = (np.maximum(p, 1e-15) for p in (joint, a - joint, b - joint, 1 - a - b + joint))
    # Differentiating log(p11 p00 / (p10 p01)) = log odds ratio gives the derivatives of p11.
    by_ratio = 1 / (1 / p11 + 1 / p10 + 1 / p01 + 1 / p00)
    by_a, by_b = by_ratio * (1 / p00 + 1 / p10), by_ratio * (1 / p00 + 1 / p01)
    moved = second_moved > 0
    yes, no, sign = np.where(moved, p11, p10), np.where(moved, p01, p00), np.where(moved, 1.0, -1.0)
    spread = 1 / yes + 1 / no
    return Conditional(
        mean=yes / (yes + no),
        by_association=sign * by_ratio * spread,
        by_first=np.where(moved, by_a, 1 - by_a) * spread,
        by_second=sign * (by_b / yes - (1 - by_b) / no),
    )


def _precision(correlation: Array) -> tuple[Array, int]:
    """Inverses of a stack of correlation matrices, and how many had to be repaired."""
    doubtful = np.flatnonzero(np.abs(correlation).sum(axis=2).max(axis=1) > 2 - REPAIRED)  # Gershgorin clears the rest
    values, vectors = np.linalg.eigh(correlation[doubtful])
    correlation[doubtful] = (vectors * np.maximum(np.abs(values), REPAIRED)[:, None]) @ vectors.transpose(0, 2, 1)
    return inverses(correlation), int((values[:, 0] < 0).sum())


def evaluate(data: Transitions, params: Array, cross: bool = False) -> tuple[Array, Array, int]:
    """Each step's weighted score, the information, and the number of repaired covariances.

    The information is M1 and M2 on the diagonal and, with `cross`, M21 below it.
    """
    n_responses, slices, designs = len(data.moved), data.slices, data.designs
    predictors = [design @ params[at] for design, at in zip(designs, slices, strict=True)]
    mean, variance = LINKS["logit"].evaluate(np.array(predictors[:n_responses]))
    spread = np.sqrt(variance)
    scores, information = np.empty((len(data.weight), len(params))), np.zeros((len(params), len(params)))
    correlation = np.tile(np.eye(n_responses), (len(data.weight), 1, 1))

    for at, (j, k) in enumerate(data.pairs, n_responses):
        joint = both_move(mean[j], mean[k], predictors[at] + data.offsets[at - n_responses])
        both_seen = data.seen[j] & data.seen[k]
        correlation[:, j, k] = correlation[:, k, j] = both_seen * (joint - mean[j] * mean[k]) / (spread[j] * spread[k])
        given = conditional(mean[j], mean[k], joint, data.moved[k])
        weighted = designs[at] * (data.weight * given.by_association)[:, None]
        scores[:, slices[at]] = weighted * (data.moved[j] - given.mean)[:, None]
        slopes = {at: given.by_association}
        if cross:
            slopes |= {j: given.by_first * variance[j], k: given.by_second * variance[k]}
        for other, slope in slopes.items():
            curvature = given.mean * (1 - given.mean) * slope
            information[slices[at], slices[other]] = weighted.T @ (designs[other] * curvature[:, None])

    precision, repaired = _precision(correlation) if n_responses > 1 else (correlation, 0)
    solved = np.einsum("njk,kn->jn", precision, data.seen * (data.moved - mean) / spread)
    for j in range(n_responses):
        weighted = designs[j] * (data.weight * spread[j])[:, None]
        scores[:, slices[j]] = weighted * solved[j][:, None]
        for k in range(j + 1):
            block = weighted.T @ (designs[k] * (precision[:, j, k] * spread[k])[:, None])
            information[slices[j], slices[k]], information[slices[k], slices[j]] = block, block.T
    return scores, information, repaired
