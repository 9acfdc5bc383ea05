"""The equations for more states or a longer memory, in two stages.

Each history has a multinomial logit against staying, solved on its own. Given these, the thesis's U2 gives the odds
ratios between two responses' leaving their states, with π the probability of any move. M21 carries the first stage's
error into the second.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sklong._arrays import Array, run_starts
from sklong._engine.equations import Equations, Sums
from sklong._engine.layout import Layout
from sklong._models.transition.equations import TRANSITION, ByRows, Key, TransitionBlock, by_association
from sklong._models.transition.multinomial import Regression, indicators, probabilities
from sklong._models.transition.odds_ratios import Conditional


def _regressions(
    block: TransitionBlock, layout: Layout, params: Array
) -> Iterator[tuple[Key, Regression, Array, Array]]:
    """Those that have parameters, with the probabilities of their other states and of their reference."""
    for key, regression in block.regressions.items():
        if key in layout.parts and len(regression.x):
            yield key, regression, *probabilities(regression.x, params[layout[key]])


def with_leaving(block: TransitionBlock, layout: Layout, params: Array) -> TransitionBlock:
    """The block with each step's π, under the regression that the step follows."""
    leaving = np.full(block.state.shape, 0.5)
    for key, regression, mean, _ in _regressions(block, layout, params):
        if key[0] == TRANSITION:
            own = block.history[key[1]][regression.at] == key[2]
            leaving[key[1]][regression.at[own]] = mean.sum(axis=0)[own]
    return replace(block, leaving=leaving)


def _pairs(block: TransitionBlock, layout: Layout, params: Array) -> Iterator[tuple[Key, Array, Conditional]]:
    """Each pair's columns of (2.25), which are C'S⁻¹ times the weight, and its ξ."""
    for key, (z, _) in block.associations.items():
        a, b = block.leaving[key[1]], block.leaving[key[2]]
        given = Conditional(a, b, block.joint(key, a, b, params[layout[key]]), block.moved[key[2]])
        yield key, z * (block.weights[block.steps] * given.by_association), given


@dataclass(frozen=True)
class Associations(Equations):
    """The second stage alone, on blocks that have `leaving`."""

    layout: Layout

    def sums(self, block: TransitionBlock, params: Array) -> Sums:
        score, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for key, columns, given in _pairs(block, self.layout, params):
            at = self.layout[key]
            score[at] = columns @ (block.moved[key[1]] - given.mean)
            information[at, at] = columns @ by_association(block, key, given).T
        return Sums(score, information, float(block.weights[block.steps].sum()))


@dataclass(frozen=True)
class TwoStages(ByRows):
    """Both stages and the first wave, for the covariance."""

    def _contributions(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Array, Array]]:
        for key, (_, rows, x, y), mean, _ in _regressions(block, self.layout, params):
            yield key, rows, _by_state(block.weights[rows] * (indicators(y, len(mean)) - mean), x)
        for key, columns, given in self._pairs(block, params):
            yield key, block.steps, columns * (block.moved[key[1]] - given.mean)

    def _pairs(self, block: TransitionBlock, params: Array) -> Iterator[tuple[Key, Array, Conditional]]:
        return _pairs(with_leaving(block, self.layout, params), self.layout, params)

    def _slopes(
        self, block: TransitionBlock, params: Array, key: Key, given: Conditional
    ) -> Iterator[tuple[Key, Array, Array]]:
        """∂ξ/∂β: for each regression of the pair's responses, its steps and the derivative there."""
        spread = given.mean * (1 - given.mean)
        by_leaving = {j: slope * spread for j, slope in zip(key[1:], given.by_margins(), strict=True)}
        for other, (steps, _, x, _), mean, stay in _regressions(block, self.layout, params):
            if other[0] == TRANSITION and other[1] in by_leaving:
                own = block.history[other[1]][steps] == other[2]
                yield other, steps, _by_state(mean * (stay * own * by_leaving[other[1]][steps]), x)

    def cross(self, block: TransitionBlock, params: Array) -> tuple[Array, int]:
        out = np.zeros((len(params), len(params)))
        for key, columns, given in self._pairs(block, params):
            for other, steps, slope in self._slopes(block, params, key, given):
                out[self.layout[key], self.layout[other]] = columns.take(steps, axis=1) @ slope.T
        return out, 0

    def information_factors(self, block: TransitionBlock, params: Array) -> tuple[Array, Array]:
        """A row for each possible move, pair and first state. L'R includes the subject's share of M21."""
        at, regressions = self.layout, list(_regressions(block, self.layout, params))
        rows = [r.rows for _, r, mean, _ in regressions for _ in mean] + [block.steps] * len(block.associations)
        places, depth = _places([block.owner[part] for part in rows])
        left, right = np.zeros((2, len(block.subjects), depth, len(params)))
        for key, regression, mean, _ in regressions:
            for state, unit in enumerate(np.eye(len(mean))[:, :, None]):
                owner, place = next(places)
                variance = block.weights[regression.rows] * mean[state] * (unit - mean)
                left[owner, place, at[key]] = _by_state(unit, regression.x).T
                right[owner, place, at[key]] = _by_state(variance, regression.x).T
        for key, columns, given in self._pairs(block, params):
            owner, place = next(places)
            left[owner, place, at[key]], right[owner, place, at[key]] = columns.T, by_association(block, key, given).T
            for other, steps, slope in self._slopes(block, params, key, given):
                right[owner[steps], place[steps], at[other]] = slope.T
        return left, right

    def information_along(self, block: TransitionBlock, params: Array, directions: Array) -> Array:
        """d'Id for each subject's information I, without M21, and each row d of `directions`. It builds no factor."""
        at, out = self.layout, np.zeros((len(directions), len(block.subjects)))
        for key, (_, rows, x, _), mean, _ in _regressions(block, at, params):
            for k in np.flatnonzero(directions[:, at[key]].any(axis=1)):
                along = directions[k, at[key]].reshape(len(mean), -1) @ x
                variance = (mean * along**2).sum(axis=0) - (mean * along).sum(axis=0) ** 2
                out[k] += np.bincount(block.owner[rows], block.weights[rows] * variance, out.shape[1])
        for key, columns, given in self._pairs(block, params):
            right = by_association(block, key, given)
            for k in np.flatnonzero(directions[:, at[key]].any(axis=1)):
                shares = (directions[k, at[key]] @ columns) * (directions[k, at[key]] @ right)
                out[k] += np.bincount(block.owner[block.steps], shares, out.shape[1])
        return out.T


def _by_state(values: Array, x: Array) -> Array:
    """(state, row) values times (term, row) covariates, as (state and term, row)."""
    return (values[:, None] * x).reshape(len(values) * len(x), x.shape[1])


def _places(owners: list[Array]) -> tuple[Iterator[tuple[Array, Array]], int]:
    """Each array of subjects with a row of its own, within its subject, for every entry; and the most rows needed."""
    every = np.concatenate(owners)
    order, place = np.argsort(every, kind="stable"), np.empty(len(every), dtype=np.intp)
    starts = run_starts(every[order])
    place[order] = np.arange(len(every)) - np.repeat(starts[:-1], np.diff(starts))
    parts = np.split(place, np.cumsum([len(owner) for owner in owners])[:-1])
    return zip(owners, parts, strict=True), int(place.max(initial=-1)) + 1
