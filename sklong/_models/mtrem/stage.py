"""What every form of MTREM shares: its blocks, a stage's λ, σ and penalties, and the stages stacked."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from sklong._arrays import Array, run_starts
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Sums
from sklong._models.mtrem.integration import Integral, integrate
from sklong._models.mtrem.links import Link


@dataclass(frozen=True)
class Rows:
    """Some of a block's rows, sorted by wave."""

    at: slice  # among the block's rows
    owner: Array  # (row,) position among the block's subjects
    group: Array  # (row,) position among the stage's groups; the rows of a group share α and σ
    sign: Array  # (response, row) 1 for an event, -1 for none, 0 for an empty cell
    later: bool  # they belong to the stage that has transitions

    @property
    def nbytes(self) -> int:
        arrays = (part for value in vars(self).values() for part in (value if isinstance(value, tuple) else [value]))
        return sum(getattr(array, "nbytes", 0) for array in arrays)

    @cached_property
    def groups(self) -> dict[int, slice]:
        """The rows of each group that has some here."""
        return {int(self.group[a]): slice(a, b) for a, b in pairwise(run_starts(self.group).tolist())}

    def by_group(self, left: Array, right: Array) -> Array:
        """From (response, a, row) and (response, b, row) to (group, a, b), for the groups that have rows here."""
        return np.array(
            [(left[:, :, at] @ right[:, :, at].transpose(0, 2, 1)).sum(axis=0) for at in self.groups.values()]
        )

    def group_totals(self, values: Array) -> Array:
        """From (..., row) to (group, ...), for the same groups."""
        return np.array([values[..., at].sum(axis=-1) for at in self.groups.values()])


@dataclass(frozen=True, kw_only=True)
class MTREMBlock(Block):
    """Whole subjects, with their rows sorted by wave."""

    waves: list[Rows]


@dataclass(frozen=True, kw_only=True)
class Stage(Equations):
    """The log-likelihood of some waves, as a function of all the model's parameters. Only `sums` has the penalty."""

    groups: tuple[int, ...]  # of waves; the first wave is group 0
    link: Link
    n_nodes: int
    loadings: Array  # (response,) positions among the parameters
    sigmas: Array  # (group,) the same
    own: Array  # (parameter,) True for those that this stage estimates
    # Ridge penalties per row: the parameters' positions, their matrix, and the group whose rows count (None for all).
    ridges: tuple[tuple[Array, Array, int | None], ...]
    rough: bool = False  # the Hessian may leave out the curvature of Δ, whose expectation is 0

    def predictor(self, rows: Any, params: Array) -> Array:
        """Of each cell given its earlier outcomes, (response, row)."""
        raise NotImplementedError

    def totals(self, rows: Any, weight: Array, params: Array) -> tuple[float, Array, Array]:
        """The log-likelihood of some rows, with its gradient and Hessian."""
        raise NotImplementedError

    def informations(self, block: MTREMBlock, params: Array, out: Array) -> None:
        """Add to `out` minus the derivative of each subject's scores for the stage's own parameters."""
        raise NotImplementedError

    def beyond_limit(self, block: MTREMBlock, params: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Where some γ has passed its limit: the group, its α's positions, and those cells' Z and weights."""
        raise NotImplementedError

    @property
    def later(self) -> bool:
        return self.groups[-1] > 0

    @property
    def name(self) -> str:
        return "the baseline model" if not self.later else "the follow-up model" if self.groups[0] else "the model"

    def sds(self, params: Array) -> Array:
        """λⱼσₜ, the random effect's standard deviation with its sign, by group and response."""
        return params[self.sigmas, None] * params[self.loadings]

    def waves(self, block: MTREMBlock) -> Iterator[tuple[Any, Array]]:
        """The stage's rows, with their weights."""
        weights = np.ones(len(block.rows)) if block.weight is None else block.weight
        return ((each, weights[each.at]) for each in block.waves if each.later == self.later)

    def integral(self, rows: Rows, predictor: Array, weight: Array, params: Array) -> Integral:
        sd = self.sds(params).T.take(rows.group, axis=1)
        return integrate(self.link, rows.sign, predictor, sd, weight, self.n_nodes)

    def sums(self, block: MTREMBlock, params: Array) -> Sums:
        """The information is minus the Hessian, which need not be positive definite away from the maximum."""
        cost, slope, information = self.penalty(block, params)
        objective, score, size = -cost, -slope, 0.0
        for rows, weight in self.waves(block):
            loglik, gradient, hessian = self.totals(rows, weight, params)
            objective, score, information = objective + loglik, score + gradient, information - hessian
            size += (np.abs(rows.sign) @ weight).sum()
        return Sums(score, information, size, objective)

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

        for _, at, z, weight in self.beyond_limit(block, params):
            add(z @ params[at], self.link.max_gamma, weight, at, z)
        loadings = params[self.loadings]
        for sigma in self.sigmas[np.abs(self.sds(params)).max(axis=1) > self.link.max_sd]:
            size = np.sum([(np.abs(waves.sign) @ weight).sum() for waves, weight in self.waves(block)])
            jacobian = np.column_stack([params[sigma] * np.eye(len(loadings)), loadings])
            by_sd = add(params[sigma] * loadings, self.link.max_sd, size, np.r_[self.loadings, sigma], jacobian)
            curvature[self.loadings, sigma] += by_sd
            curvature[sigma, self.loadings] += by_sd
        return cost, slope, curvature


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
