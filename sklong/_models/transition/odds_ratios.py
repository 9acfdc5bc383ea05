"""The two-by-two table of a pair of moves, from its margins and its odds ratio. Equation numbers are the thesis's."""

import numpy as np

from sklong._arrays import Array
from sklong._structures.odds_ratios import joint_probability


def odds_ratio(logarithm: Array) -> Array:
    return np.exp(np.clip(logarithm, -40, 40))


def both_move(a: Array, b: Array, log_odds_ratio: Array) -> Array:
    """(2.10): the probability of two events with probabilities a and b and this odds ratio."""
    return joint_probability(a, b, odds_ratio(log_odds_ratio))


class Conditional:
    """(2.23): ξ = P(first response moves | what the second did), and the derivatives of its logit."""

    def __init__(self, a: Array, b: Array, joint: Array, second_moved: Array) -> None:
        p11, p10, p01, p00 = (np.maximum(p, 1e-15) for p in (joint, a - joint, b - joint, 1 - a - b + joint))
        moved, stayed = second_moved, 1 - second_moved
        yes, no = moved * p11 + stayed * p10, moved * p01 + stayed * p00
        # Differentiating (2.9) gives the derivatives of p11, first that by the log odds ratio.
        by_ratio = 1 / (1 / p11 + 1 / p10 + 1 / p01 + 1 / p00)
        self._parts = p10, p01, p00, yes, no, moved - stayed, by_ratio
        self.mean = yes / (yes + no)
        self.by_association = (moved - stayed) * by_ratio / (self.mean * no)

    def by_margins(self) -> tuple[Array, Array]:
        """By a and by b."""
        p10, p01, p00, yes, no, sign, by_ratio = self._parts
        by_a, by_b = by_ratio * (1 / p00 + 1 / p10), by_ratio * (1 / p00 + 1 / p01)
        return ((sign < 0) + sign * by_a) * (1 / yes + 1 / no), sign * (by_b / yes - (1 - by_b) / no)
