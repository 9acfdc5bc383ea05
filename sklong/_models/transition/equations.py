"""Zeng and Cook's joint transition model. Equation numbers are those of the thesis that applies it.

δ_l^(j) is 1 if response j is in state l at a wave, and N^(j) is 1 if it has left that state by the next. Then

    logit π_l^(j) = x'β_l^(j),    π_l^(j) = P(N^(j) = 1 | δ_l^(j) = 1, x),
    log γ_ll'^(jj') = ψ_ll'^(jj') + z'ψ^(jj'),                                 (2.7), with covariates

where γ is the odds ratio (2.6) between the moves of two responses. Alternating logistic regressions solve

    U1 = Σ D'V⁻¹(N − π) = 0,    with information M1 = Σ D'V⁻¹D,                (2.18), (2.26)
    U2 = Σ C'S⁻¹(N − ξ) = 0,    with information M2 = Σ C'S⁻¹C,                (2.25), (2.27)

over the steps from one wave to the next. V is the covariance (2.20) of a step's moves, ξ is the mean (2.23) of one move
given another, S = diag ξ(1 − ξ), D = ∂π/∂β and C = ∂ξ/∂ψ. The sandwich also needs M21 = Σ C'S⁻¹ ∂ξ/∂β, of (2.39).
The first wave's logistic regressions, which the thesis lacks, are stacked below these equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from sklong._arrays import Array, run_starts, sum_by
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Sums
from sklong._engine.layout import Layout
from sklong._linalg import REPAIRED, inverses, positive_definite
from sklong._models.transition.multinomial import Regression
from sklong._models.transition.odds_ratios import Conditional, both_move, odds_ratio
from sklong._structures.links import LINKS
from sklong._structures.odds_ratios import joint_probability

TRANSITION, ASSOCIATION, BASELINE = "transition", "association", "baseline"
Key = tuple[Any, ...]  # of the layout: (TRANSITION, j, history), (ASSOCIATION, j, j') or (BASELINE, j)


@dataclass(frozen=True, kw_only=True)
class TransitionBlock(Block):
    """Subjects' rows laid end to end. A step is a row whose subject is also seen at the next wave."""

    owner: Array  # (row,) position in `subjects`
    wave: Array
    x: list[Array]  # by response (term, row), until the regressions take it over
    y: Array  # (response, row)
    steps: Array  # positions among the rows
    z: Array  # (term, step) covariates of the odds ratios, without an intercept
    state: Array  # (response, step) the state being left; -1 unless the response is seen at both waves
    history: Array  # (response, step) its code; once there are regressions, that of the one that the step follows
    after: Array  # (response, step) the next state
    moved: Array  # (response, step) N
    # The fit fills in the rest, with covariates in their working bases.
    regressions: dict[Key, Regression] = field(default_factory=dict)
    cells: dict[Key, Array] = field(default_factory=dict)  # each step's pair of states; beyond the last if it has none
    leaving: Array = field(default_factory=lambda: np.empty(0))  # (response, step) π, where a first stage has fixed it
    associations: dict[Key, tuple[Array, Array]] = field(default_factory=dict)  # (term, step) and the held log γ

    def of(self, part: str) -> list[tuple[Key, Regression]]:
        return [(key, regression) for key, regression in self.regressions.items() if key[0] == part]

    def joint(self, key: Key, a: Array, b: Array, params: Array) -> Array:
        """(2.10) for a pair whose moves have the probabilities a and b."""
        z, held = self.associations[key]
        if len(self.z):
            return both_move(a, b, params @ z + held)
        if key not in self.memo:  # without covariates, one step can stand for all in its cell
            self.memo[key] = np.zeros(self.cells[key].max(initial=-1) + 1, dtype=np.intp)
            self.memo[key][self.cells[key]] = np.arange(len(a))
        at = self.memo[key]
        ratios = odds_ratio(params @ z[:, at] + held.take(at, mode="clip"))
        return joint_probability(a, b, ratios.take(self.cells[key]))


class _Steps:
    """A block's steps at one value of the parameters. Arrays are (response, step)."""

    def __init__(self, block: TransitionBlock, layout: Layout, params: Array) -> None:
        self.block, self.layout, self.params = block, layout, params
        self.weight, self.seen = block.weights[block.steps], block.state >= 0
        eta = np.zeros(block.state.shape)
        for key, regression in block.of(TRANSITION):
            eta[key[1]][regression.at] = params[layout[key]] @ regression.x
        self.mean, self.variance = LINKS["logit"].evaluate(eta)  # (2.17)
        self.spread = np.sqrt(self.variance)
        self.precision = self.seen / self.spread
        self.joint = {
            key: block.joint(key, self.mean[key[1]], self.mean[key[2]], params[layout[key]])
            for key in block.associations
        }

    def correlation(self) -> tuple[Array, int]:
        """(2.20) as correlations, (step, response, response), and how many were not positive definite."""
        n, mean, precision = len(self.mean), self.mean, self.precision
        out = np.ones((n, n, len(self.weight)))
        for (_, j, k), joint in self.joint.items():
            out[j, k] = out[k, j] = (joint - mean[j] * mean[k]) * precision[j] * precision[k]
        doubtful = np.flatnonzero(np.abs(out).sum(axis=0).max(axis=0) > 2 - REPAIRED)  # Gershgorin clears the rest
        out = out.transpose(2, 0, 1)
        if not len(doubtful):
            return out, 0
        least = np.linalg.eigvalsh(out[doubtful])[:, 0]
        singular = doubtful[least < REPAIRED]
        out[singular] = positive_definite(out[singular], REPAIRED)
        return out, int((least < 0).sum())

    def weighted(self) -> tuple[Array, Array]:
        """V⁻¹(N − π) and V⁻¹, (response, response, step), each times the weight and the slopes π(1 − π)."""
        precision = np.ascontiguousarray(inverses(self.correlation()[0]).transpose(1, 2, 0))
        precision *= (self.weight * self.spread)[:, None]
        residual = np.einsum("jkn,kn->jn", precision, (self.block.moved - self.mean) * self.precision)
        precision *= self.spread
        return residual, precision

    def given(self, key: Key) -> Conditional:
        """A pair's ξ."""
        return Conditional(self.mean[key[1]], self.mean[key[2]], self.joint[key], self.block.moved[key[2]])

    def pairs(self) -> Iterator[tuple[Key, Array, Conditional]]:
        """Each pair's columns of (2.25), which are C'S⁻¹ times the weight, and its ξ."""
        for key, (z, _) in self.block.associations.items():
            given = self.given(key)
            yield key, z * (self.weight * given.by_association), given

    def slopes(self, key: Key, given: Conditional) -> Iterator[tuple[Key, Array, Array]]:
        """∂ξ/∂β: for each regression of the pair's responses, its steps and the derivative there."""
        for j, slope in zip(key[1:], given.by_margins(), strict=True):
            slope = slope * self.variance[j] * given.mean * (1 - given.mean)
            for other, regression in self.block.of(TRANSITION):
                if other[1] == j:
                    yield other, regression.at, regression.x * slope[regression.at]


@dataclass(frozen=True)
class ByRows(Equations):
    """Equations whose scores are sums over a block's rows."""

    layout: Layout

    def _contributions(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Array, Array]]:
        """For each part of the layout, the rows that enter it and their scores, (term, row)."""
        raise NotImplementedError

    def cross(self, block: TransitionBlock, params: Array) -> tuple[Array, int]:
        """M21 of (2.39) in its place among all parameters, and the number of steps whose V was repaired."""
        raise NotImplementedError

    def scores(self, block: TransitionBlock, params: Array) -> Array:
        out = np.zeros((len(params), len(block.subjects))).T
        for key, rows, values in self._contributions(block, params):
            out[:, self.layout[key]] = sum_by(block.owner[rows], values.T, len(out))
        return out

    def meat_by_transition(self, block: TransitionBlock, params: Array) -> tuple[Array]:
        """Î of (2.38), in which each step, and each subject's first wave, stands alone."""
        out = np.zeros((len(params), len(block.rows) + len(block.subjects)))
        for key, rows, values in self._contributions(block, params):
            out[self.layout[key], len(block.rows) + block.owner[rows] if key[0] == BASELINE else rows] = values
        return (out @ out.T,)


@dataclass(frozen=True)
class AlternatingLogistic(ByRows):
    """U1 and U2, and the first wave's scores if the layout has them."""

    def sums(self, block: TransitionBlock, params: Array) -> Sums:
        here, at, regressions = _Steps(block, self.layout, params), self.layout, block.of(TRANSITION)
        score, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        residual, precision = here.weighted()
        for key, (steps, _, x, _) in regressions:  # (2.18) and (2.26)
            score[at[key]] = x @ residual[key[1]][steps]
            information[at[key], at[key]] = np.dot(x * precision[key[1], key[1]][steps], x.T)
        for (key, one), (other, two) in combinations(regressions, 2):
            if (j := key[1]) != (k := other[1]):
                product, between = np.zeros((len(one.x), len(two.x))), precision[j, k][one.at]
                for first, second in _shared(block, key, other):
                    product += (one.x[:, first] * between[first]) @ two.x[:, second].T
                information[at[key], at[other]], information[at[other], at[key]] = product, product.T
        for key, columns, given in here.pairs():  # (2.25) and (2.27)
            score[at[key]] = columns @ (block.moved[key[1]] - given.mean)
            information[at[key], at[key]] = columns @ by_association(block, key, given).T
        for key, (_, rows, x, y), mean, variance in self._first_wave(block, params):
            score[at[key]] = x @ (block.weights[rows] * (y - mean))
            information[at[key], at[key]] = (x * (block.weights[rows] * variance)) @ x.T
        return Sums(score, information, float(here.seen.sum(axis=0) @ here.weight))

    def total_score(self, block: TransitionBlock, params: Array) -> tuple[Array]:
        score = np.zeros(len(params))
        for key, _, x, values in self._factors(block, params):
            score[self.layout[key]] = np.dot(x, values)
        return (score,)

    def firth(self, block: TransitionBlock, params: Array, bread: Array) -> tuple[Array, Array]:
        """X'[h (½ − π)], with h = diag(D B D'V⁻¹), and the information of h more outcomes of each move."""
        here, at, regressions = _Steps(block, self.layout, params), self.layout, block.of(TRANSITION)
        precision, leverage = here.weighted()[1], np.zeros(block.state.shape)
        for key, one in regressions:
            along = bread[:, at[key]] @ one.x
            leverage[key[1]][one.at] += (along[at[key]] * one.x).sum(axis=0) * precision[key[1], key[1]][one.at]
            for other, two in regressions:
                for first, second in _shared(block, key, other) if key[1] < other[1] else ():
                    steps = one.at[first]
                    share = (along[at[other], first] * two.x[:, second]).sum(axis=0)
                    leverage[np.ix_([key[1], other[1]], steps)] += share * precision[key[1], other[1]][steps]
        score, curvature = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for key, (steps, _, x, _) in regressions:
            own = leverage[key[1]][steps]
            score[at[key]] = x @ (own * (0.5 - here.mean[key[1]][steps]))
            curvature[at[key], at[key]] = (x * (np.maximum(own, 0) * here.variance[key[1]][steps])) @ x.T
        return score, curvature

    def cross(self, block: TransitionBlock, params: Array) -> tuple[Array, int]:
        here, out = _Steps(block, self.layout, params), np.zeros((len(params), len(params)))
        for key, columns, given in here.pairs():
            for other, steps, slope in here.slopes(key, given):
                out[self.layout[key], self.layout[other]] = columns.take(steps, axis=1) @ slope.T
        return out, here.correlation()[1]

    def information_factors(self, block: TransitionBlock, params: Array) -> tuple[Array, Array]:
        """A row for each move, pair and first outcome. L'R includes the subject's share of M21."""
        here, at, n = _Steps(block, self.layout, params), self.layout, len(block.state)
        owner, each = block.owner[block.steps], n + len(block.associations)
        place = n + each * (block.steps - np.searchsorted(block.owner, owner))
        left, right = np.zeros((2, len(block.subjects), place.max(initial=n - each) + each, len(params)))
        precision = here.weighted()[1]
        for key, (steps, _, x, _) in block.of(TRANSITION):
            left[owner[steps], place[steps] + key[1], at[key]] = x.T
            for k in range(n):
                right[owner[steps], place[steps] + k, at[key]] = (x * precision[k, key[1]][steps]).T
        for row, (key, columns, given) in enumerate(here.pairs(), n):
            left[owner, place + row, at[key]] = columns.T
            right[owner, place + row, at[key]] = by_association(block, key, given).T
            for other, steps, slope in here.slopes(key, given):
                right[owner[steps], place[steps] + row, at[other]] = slope.T
        for key, (_, rows, x, _), _, variance in self._first_wave(block, params):
            left[block.owner[rows], key[1], at[key]] = x.T
            right[block.owner[rows], key[1], at[key]] = (x * (block.weights[rows] * variance)).T
        return left, right

    def information_along(self, block: TransitionBlock, params: Array, directions: Array) -> Array:
        """d'Id for each subject's information I, without M21, and each row d of `directions`. It builds no factor."""
        here, at, owner = _Steps(block, self.layout, params), self.layout, block.owner[block.steps]
        precision, out = here.weighted()[1], np.zeros((len(block.subjects), len(directions)))
        pairs = [(key, columns, by_association(block, key, given)) for key, columns, given in here.pairs()]
        for total, direction in zip(out.T, directions, strict=True):
            along = np.zeros(block.state.shape)
            for key, regression in block.of(TRANSITION):
                along[key[1]][regression.at] = direction[at[key]] @ regression.x
            shares = np.einsum("jn,jkn,kn->n", along, precision, along)
            for key, left, right in pairs:
                shares += (direction[at[key]] @ left) * (direction[at[key]] @ right)
            total += np.bincount(owner, shares, len(out))
        for key, (_, rows, x, _), _, variance in self._first_wave(block, params):
            out[block.owner[rows]] += ((directions[:, at[key]] @ x) ** 2 * block.weights[rows] * variance).T
        return out

    def _factors(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Array, Array, Array]]:
        """For each part of the layout: its rows, their covariates, and what multiplies those in the score."""
        here = _Steps(block, self.layout, params)
        residual = here.weighted()[0]
        for key, (steps, rows, x, _) in block.of(TRANSITION):
            yield key, rows, x, residual[key[1]][steps]
        for key, (z, _) in block.associations.items():
            given = here.given(key)
            yield key, block.steps, z, here.weight * given.by_association * (block.moved[key[1]] - given.mean)
        for key, (_, rows, x, y), mean, _ in self._first_wave(block, params):
            yield key, rows, x, block.weights[rows] * (y - mean)

    def _contributions(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Array, Array]]:
        return ((key, rows, x * values) for key, rows, x, values in self._factors(block, params))

    def _first_wave(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Regression, Array, Array]]:
        for key, regression in block.of(BASELINE):
            if key in self.layout.parts:
                yield key, regression, *LINKS["logit"].evaluate(params[self.layout[key]] @ regression.x)


def _shared(block: TransitionBlock, key: Key, other: Key) -> list[tuple[Any, Any]]:
    """Where two regressions have the steps that they share: as a few slices, which copy nothing, or else positions."""
    if (key, other) not in block.memo:
        first = np.flatnonzero(block.state[other[1]][block.regressions[key].at] == other[2])
        second = np.flatnonzero(block.state[key[1]][block.regressions[other].at] == key[2])
        ends = run_starts(first + second - 2 * np.arange(len(first)))
        runs = [tuple(slice(at[a], at[b - 1] + 1) for at in (first, second)) for a, b in pairwise(ends[:6])]
        block.memo[key, other] = runs if len(ends) <= 6 else [(first, second)]
    return block.memo[key, other]


def by_association(block: TransitionBlock, key: Key, given: Conditional) -> Array:
    """C, as (term, step)."""
    return block.associations[key][0] * (given.mean * (1 - given.mean) * given.by_association)
