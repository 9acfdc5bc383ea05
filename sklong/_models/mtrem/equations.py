"""Asar and Ilk's (2015) first-order marginalised transition random effects model, with their equation numbers.

For subject i, wave t > 1 and response j, with γ = αₜZ and a standard normal z that the responses of a wave share:

    P(Y = 1 | X)                 = Φ(Xβ)               (4)
    P(Y = 1 | X, previous y)     = Φ(Δ + γy)           (5)
    P(Y = 1 | X, previous y, z)  = Φ(Δ* + λⱼσₜz)       (6)

Δ solves the marginal constraint, (10) and (11), and Δ* = √(1 + λⱼ²σₜ²) (Δ + γy), (17). The first wave has no
transition and its own β* and λ*, (7), (8) and (19). The likelihood (20) is the baseline's, (21), times that of the
later waves, (22). These two stages are maximised in turn, the second at the first's β*.

In the code `probit` is Δ + γy, and `sd` is λⱼσₜ, the random effect's standard deviation, with its sign.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

from sklong._arrays import Array, run_starts, spans
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Sums
from sklong._models.mtrem import constraint
from sklong._models.mtrem.integration import Integral, integrate

# Where the likelihood rises for ever, a penalty holds the fit near these limits. Within them there is no penalty.
MAX_SD = 5.0  # a latent correlation of 0.96
MAX_GAMMA = 7.0  # a change of state once in 4,000 steps; beyond it the exact constraint is all but a kink
Product = Callable[[Array, Array], Array]  # of (response, a, row) and (response, b, row), as (group or row, a, b)


@dataclass(frozen=True)
class Waves:
    """A block's rows at the first wave, at the second, or at all later ones."""

    at: slice  # among the block's rows
    owner: Array  # (row,) position among the block's subjects
    group: Array  # (row,) sorted; the rows of a group share α and σ
    sign: Array  # (response, row) 1 for an event, -1 for none, 0 for an empty cell
    previous: Array  # (response, row) True after an event
    parts: tuple[str, ...]  # the coefficients that each design multiplies
    designs: tuple[Array, ...]  # (response, column, row): X and, after the first wave, the previous wave's X and Z

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.owner, self.group, self.sign, self.previous, *self.designs))

    @cached_property
    def groups(self) -> dict[int, slice]:
        """The rows of each group that has some here."""
        return {int(self.group[a]): slice(a, b) for a, b in pairwise(run_starts(self.group).tolist())}

    def by_group(self, left: Array, right: Array) -> Array:
        """A `Product` with an entry for each group that has rows here."""
        return np.array(
            [(left[:, :, at] @ right[:, :, at].transpose(0, 2, 1)).sum(axis=0) for at in self.groups.values()]
        )


@dataclass(frozen=True, kw_only=True)
class MTREMBlock(Block):
    """Whole subjects, with their rows sorted by wave."""

    waves: list[Waves]


class _Terms(NamedTuple):
    """The weighted log-likelihood of some rows, by its intermediate variables."""

    integral: Integral  # by the probits and the sds
    first: Array  # (design, response, row) the probit's derivatives by each design's predictor
    second: Array | None  # (design, design, response, row)


@dataclass(frozen=True)
class Stage(Equations):
    """The log-likelihood (21) or (22), as a function of all the model's parameters. Only `sums` has the penalty."""

    later: bool  # (22)
    constraint: str
    n_nodes: int
    # By part, its positions among the parameters as (group, column). An α with fewer columns than Z is padded with -1.
    positions: dict[str, Array]
    own: Array  # (parameter,) True for those that this stage estimates
    # Ridge penalties per row: the parameters' positions, their matrix, and the group whose rows count (None for all).
    ridges: tuple[tuple[Array, Array, int | None], ...] = ()
    _known_columns: dict[tuple[str, ...], tuple[Array, list[slice], slice]] = field(default_factory=dict, repr=False)

    @property
    def loadings(self) -> Array:
        return self.positions["loading"][0]

    @property
    def sigmas(self) -> Array:
        return self.positions["sigma"][:, 0]

    def sds(self, params: Array) -> Array:
        """By group and response."""
        return params[self.sigmas, None] * params[self.loadings]

    def waves(self, block: MTREMBlock) -> Iterator[tuple[Waves, Array]]:
        """The stage's rows, with their weights."""
        weights = np.ones(len(block.rows)) if block.weight is None else block.weight
        return ((each, weights[each.at]) for each in block.waves if (len(each.parts) > 1) == self.later)

    def gamma(self, waves: Waves, params: Array) -> Array:
        alpha = np.append(params, 0.0)[self.positions["transition"]]
        return np.einsum("jan,an->jn", waves.designs[2], alpha.T.take(waves.group, axis=1))

    def probit(self, waves: Waves, params: Array) -> tuple[Array, Array, Array | None]:
        """Each cell's probit in (5) or (7), and its two derivatives by the designs' predictors."""
        marginal = [
            params[self.positions[part][0]] @ x for part, x in zip(waves.parts, waves.designs[:2], strict=False)
        ]
        if not self.later:
            return marginal[0], np.ones((1, *waves.sign.shape)), None
        (now, before), gamma, second_wave = marginal, self.gamma(waves, params), np.array(waves.parts[1] == "baseline")
        delta = constraint.intercept(self.constraint, now, before, gamma, second_wave)
        if self.constraint == "exact":
            first, second = constraint.exact_derivatives(now, before, gamma, delta)
        else:
            first, second = constraint.linearized_derivatives(before, gamma, second_wave)
        first[2] += waves.previous
        return delta + gamma * waves.previous, first, second

    def _terms(self, waves: Waves, weight: Array, params: Array) -> _Terms:
        (probit, first, second), sd = self.probit(waves, params), self.sds(params).T.take(waves.group, axis=1)
        return _Terms(integrate(waves.sign, probit, sd, weight, self.n_nodes), first, second)

    def _columns(self, waves: Waves) -> tuple[Array, list[slice], slice]:
        """The parameters that rows depend on, as (group, column), with the slice of each design and that of λ and σ."""
        if waves.parts not in self._known_columns:
            parts = [*dict.fromkeys(waves.parts), "loading", "sigma"]
            at = dict(zip(parts, spans([self.positions[part].shape[1] for part in parts]), strict=True))
            columns, slices = np.hstack([self.positions[part] for part in parts]), [at[part] for part in waves.parts]
            self._known_columns[waves.parts] = columns, slices, slice(at["loading"].start, None)
        return self._known_columns[waves.parts]

    def _by_dependence(self, by_sd: Array, waves: Waves, params: Array) -> Array:
        """Derivatives by the sds, as (any, response, row), turned into those by each λ and by σ."""
        by_sigma = params[self.loadings] @ by_sd
        return np.concatenate([by_sd * params[self.sigmas][waves.group], by_sigma[:, None]], axis=1)

    def _derivatives(self, waves: Waves, terms: _Terms, params: Array, product: Product) -> tuple[Array, Array]:
        """The gradient and Hessian by `_columns`, per group or per row according to `product`."""
        found, (columns, slices, dependence) = terms.integral, self._columns(waves)
        (k, n), size, coefficients = waves.sign.shape, columns.shape[1], slice(dependence.start)
        chain, ones = partial(self._by_dependence, waves=waves, params=params), np.ones((1, 1, n))

        def total(values: Array) -> Array:
            return product(ones, values.reshape(1, -1, n)).reshape(-1, *values.shape[:-1])

        jacobian = np.zeros((k, dependence.start, n))
        for design, at, slope in zip(waves.designs, slices, terms.first, strict=True):
            jacobian[:, at] += design * slope[:, None]
        by_coefficient = product(found.by_probit[:, None], jacobian)[:, 0]
        gradient = np.hstack([by_coefficient, total(chain(found.by_sd[None])[0])])

        hessian = np.empty((len(gradient), size, size))
        hessian[:, coefficients, coefficients] = product(jacobian, np.einsum("jln,lan->jan", found.probits, jacobian))
        hessian[:, coefficients, dependence] = product(jacobian, chain(found.mixed))
        hessian[:, dependence, coefficients] = hessian[:, coefficients, dependence].transpose(0, 2, 1)
        twice = chain(chain(found.sds).transpose(1, 0, 2))
        twice[:-1, -1] += found.by_sd
        twice[-1, :-1] += found.by_sd
        hessian[:, dependence, dependence] = total(twice)
        if terms.second is not None:  # the curvature of Δ
            curvature = found.by_probit * terms.second
            for u, v in combinations_with_replacement(range(3), 2):
                part = product(waves.designs[u], waves.designs[v] * curvature[u, v][:, None])
                hessian[:, slices[u], slices[v]] += part
                if u != v:
                    hessian[:, slices[v], slices[u]] += part.transpose(0, 2, 1)
        return gradient, hessian

    def sums(self, block: MTREMBlock, params: Array) -> Sums:
        """The information is minus the Hessian, which need not be positive definite away from the maximum."""
        objective, size = 0.0, 0.0
        score, information = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for waves, weight in self.waves(block):
            terms = self._terms(waves, weight, params)
            gradient, hessian = self._derivatives(waves, terms, params, waves.by_group)
            columns = self._columns(waves)[0][list(waves.groups)]
            np.add.at(score, columns, gradient)  # the padding adds zeros
            np.add.at(information, (columns[:, :, None], columns[:, None]), -hessian)
            objective, size = objective + terms.integral.loglik, size + (np.abs(waves.sign) @ weight).sum()
        cost, slope, curvature = self.penalty(block, params)
        return Sums(score - slope, information + curvature, size, objective - cost)

    def scores(self, block: MTREMBlock, params: Array) -> Array:
        out = np.zeros((len(block.subjects), len(params)))
        for waves, weight in self.waves(block):
            found, first, _ = self._terms(waves, weight, params)
            by_part = [
                np.einsum("jan,jn->an", x, d * found.by_probit) for x, d in zip(waves.designs, first, strict=True)
            ]
            gradient = np.vstack([*by_part, self._by_dependence(found.by_sd[None], waves, params)[0]])
            columns = np.hstack([self.positions[part] for part in (*waves.parts, "loading", "sigma")]) % len(params)
            cells = waves.owner * len(params) + columns.T.take(waves.group, axis=1)
            out += np.bincount(cells.ravel(), gradient.ravel(), out.size).reshape(out.shape)
        return out

    def informations(self, block: MTREMBlock, params: Array, out: Array) -> None:
        """Add to `out` minus the derivative of each subject's scores for the stage's own parameters."""
        for waves, weight in self.waves(block):
            hessian = self._derivatives(waves, self._terms(waves, weight, params), params, _by_row)[1]
            columns = self._columns(waves)[0][waves.group] % len(params)
            hessian *= self.own[columns][:, :, None]
            cells = ((waves.owner[:, None] * len(params) + columns) * len(params))[:, :, None] + columns[:, None]
            np.subtract.at(out.reshape(-1), cells.ravel(), hessian.ravel())

    def beyond_limit(self, block: MTREMBlock, params: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each group where some γ has passed its limit: those cells' rows of Z, and their weights."""
        for waves, weight in self.waves(block) if self.later else ():
            responses, rows = np.nonzero(np.abs(self.gamma(waves, params)) > MAX_GAMMA)
            for group in np.unique(waves.group[rows]) if len(rows) else ():
                at = waves.group[rows] == group
                yield group, waves.designs[2][responses[at], :, rows[at]], weight[rows[at]]

    def ridge(self, block: MTREMBlock) -> tuple[Array]:
        """The block's share of the ridge penalty's Hessian."""
        out, rows = np.zeros((len(self.own), len(self.own))), np.zeros(len(self.sigmas))
        for waves, weight in self.waves(block) if self.ridges else ():
            rows += np.bincount(waves.group, weight, len(rows))
        for at, matrix, group in self.ridges:
            out[np.ix_(at, at)] += matrix * (rows.sum() if group is None else rows[group])
        return (out,)

    def penalty(self, block: MTREMBlock, params: Array) -> tuple[float, Array, Array]:
        """The ridge, and the cubed excesses of γ and of λσ over their limits, with the gradient and Hessian."""
        (curvature,) = self.ridge(block)
        slope = curvature @ params
        cost = float(params @ slope / 2)

        def add(values: Array, limit: float, weight: Array, at: Array, jacobian: Array) -> Array:
            nonlocal cost
            excess = np.maximum(np.abs(values) - limit, 0)
            by_value = 3 * weight * excess**2 * np.sign(values)
            cost += (weight * excess**3).sum()
            np.add.at(slope, at, by_value @ jacobian)
            np.add.at(curvature, np.ix_(at, at), 6 * (jacobian.T * (weight * excess)) @ jacobian)
            return by_value

        for group, z, weight in self.beyond_limit(block, params):
            at = self.positions["transition"][group]
            add(z @ params[at], MAX_GAMMA, weight, at, z)
        loadings = params[self.loadings]
        for sigma in self.sigmas[np.abs(self.sds(params)).max(axis=1) > MAX_SD]:
            size = np.sum([(np.abs(waves.sign) @ weight).sum() for waves, weight in self.waves(block)])
            jacobian = np.column_stack([params[sigma] * np.eye(len(loadings)), loadings])
            by_sd = add(params[sigma] * loadings, MAX_SD, size, np.r_[self.loadings, sigma], jacobian)
            curvature[self.loadings, sigma] += by_sd
            curvature[sigma, self.loadings] += by_sd
        return cost, slope, curvature


def _by_row(left: Array, right: Array) -> Array:
    return np.ascontiguousarray(left.transpose(2, 1, 0)) @ np.ascontiguousarray(right.transpose(2, 0, 1))


@dataclass(frozen=True)
class MTREM(Equations):
    """The stages stacked: each supplies the scores of its own parameters."""

    stages: list[Stage]

    def scores(self, block: MTREMBlock, params: Array) -> Array:
        return np.sum([stage.scores(block, params) * stage.own for stage in self.stages], axis=0)

    def information_factors(self, block: MTREMBlock, params: Array) -> tuple[Array, Array]:
        """The observed information has no low rank, so the left factor is the identity."""
        out = np.zeros((len(block.subjects), len(params), len(params)))
        for stage in self.stages:
            stage.informations(block, params, out)
        return np.broadcast_to(np.eye(len(params)), out.shape), out

    def sums(self, block: MTREMBlock, params: Array) -> Sums:
        parts = [(stage.sums(block, params), stage.own) for stage in self.stages]
        score = np.sum([part.score * own for part, own in parts], axis=0)
        information = np.sum([part.information * np.outer(own, own) for part, own in parts], axis=0)
        return Sums(score, information, sum(part.size for part, _ in parts))
