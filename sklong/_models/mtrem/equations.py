"""Asar and Ilk's (2015) first-order marginalised transition random effects model, with their equation numbers.

For subject i, wave t > 1 and response j, with γ = αₜZ and a standard normal z that the responses of a wave share:

    P(Y = 1 | X)                 = Φ(Xβ)               (4)
    P(Y = 1 | X, previous y)     = Φ(Δ + γy)           (5)
    P(Y = 1 | X, previous y, z)  = Φ(Δ* + λⱼσₜz)       (6)

Δ solves the marginal constraint, (10) and (11), and Δ* = √(1 + λⱼ²σₜ²) (Δ + γy), (17). The first wave has no
transition and its own β* and λ*, (7), (8) and (19). The likelihood (20) is the baseline's, (21), times that of the
later waves, (22). These two stages are maximised in turn, the second at the first's β*.

In the code `predictor` is Δ + γy, and `sd` is λⱼσₜ. The baseline's equations serve either link; `general.py` has the
later waves of the other forms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sklong._arrays import Array, spans
from sklong._models.mtrem import constraint
from sklong._models.mtrem.integration import Integral
from sklong._models.mtrem.stage import MTREMBlock, Rows, Stage


@dataclass(frozen=True)
class Waves(Rows):
    """A block's rows at the first wave, at the second, or at all later ones."""

    previous: Array  # (response, row) True after an event
    parts: tuple[str, ...]  # the coefficients that each design multiplies
    designs: tuple[Array, ...]  # (response, column, row): X and, after the first wave, the previous wave's X and Z


class _Terms(NamedTuple):
    """The weighted log-likelihood of some rows, by its intermediate variables."""

    integral: Integral  # by the predictors and the sds
    first: Array  # (design, response, row) the predictor's derivatives by each design's own
    second: Array | None  # (design, design, response, row)


@dataclass(frozen=True, kw_only=True)
class FirstOrder(Stage):
    """The log-likelihood (21) or (22)."""

    constraint: str
    # By part, its positions among the parameters as (group, column). An α with fewer columns than Z is padded with -1.
    positions: dict[str, Array]
    _known_columns: dict[tuple[str, ...], tuple[Array, list[slice], slice]] = field(default_factory=dict, repr=False)

    def gamma(self, waves: Waves, params: Array) -> Array:
        alpha = np.append(params, 0.0)[self.positions["transition"]]
        return np.einsum("jan,an->jn", waves.designs[2], alpha.T.take(waves.group, axis=1))

    def predictor(self, rows: Waves, params: Array) -> Array:
        return self._predictor(rows, params, 0)[0]

    def _predictor(self, waves: Waves, params: Array, n_derivatives: int) -> tuple[Array, Array, Array | None]:
        """Each cell's predictor in (5) or (7), and so many derivatives by the designs' predictors."""
        marginal = [
            params[self.positions[part][0]] @ x for part, x in zip(waves.parts, waves.designs[:2], strict=False)
        ]
        if not self.later:
            return marginal[0], np.ones((1, *waves.sign.shape)), None
        (now, before), gamma, second_wave = marginal, self.gamma(waves, params), np.array(waves.parts[1] == "baseline")
        delta = constraint.intercept(self.constraint, now, before, gamma, second_wave)
        if not n_derivatives:
            return delta + gamma * waves.previous, np.zeros(0), None
        if self.constraint == "exact":
            first, second = constraint.exact_derivatives(now, before, gamma, delta, n_derivatives > 1)
        else:
            first, second = constraint.linearized_derivatives(before, gamma, second_wave)
        first[2] += waves.previous
        return delta + gamma * waves.previous, first, second

    def _terms(self, waves: Waves, weight: Array, params: Array, twice: bool = True) -> _Terms:
        predictor, first, second = self._predictor(waves, params, 1 + (twice and not self.rough))
        return _Terms(self.integral(waves, predictor, weight, params), first, second)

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

    def _derivatives(self, waves: Waves, terms: _Terms, params: Array, per_row: bool) -> tuple[Array, Array]:
        """The gradient and Hessian by `_columns`, per row or else per group."""
        product, total = (_by_row, _rows_first) if per_row else (waves.by_group, waves.group_totals)
        found, (columns, slices, dependence) = terms.integral, self._columns(waves)
        (k, n), size = waves.sign.shape, columns.shape[1]
        chain, width = partial(self._by_dependence, waves=waves, params=params), dependence.start

        jacobian = np.zeros((k, width, n))
        for design, at, slope in zip(waves.designs, slices, terms.first, strict=True):
            jacobian[:, at] += design * slope[:, None]
        right = np.empty((k, size + 1, n))  # the Hessian's factors, and last the gradient's
        np.einsum("jln,lan->jan", found.predictors, jacobian, out=right[:, :width])
        right[:, width:-1], right[:, -1] = chain(found.mixed), found.by_predictor
        twice = chain(chain(found.sds).transpose(1, 0, 2))
        twice[:-1, -1] += found.by_sd
        twice[-1, :-1] += found.by_sd

        upper = product(jacobian, right)
        gradient = np.hstack([upper[:, :, -1], total(chain(found.by_sd[None])[0])])
        hessian = np.empty((len(gradient), size, size))
        hessian[:, :width], hessian[:, width:, width:] = upper[:, :, :-1], total(twice)
        hessian[:, width:, :width] = upper[:, :, width:-1].transpose(0, 2, 1)
        if terms.second is not None:  # the curvature of Δ
            curvature = found.by_predictor * terms.second
            for u, v in combinations_with_replacement(range(3), 2):
                part = product(waves.designs[u], waves.designs[v] * curvature[u, v][:, None])
                hessian[:, slices[u], slices[v]] += part
                if u != v:
                    hessian[:, slices[v], slices[u]] += part.transpose(0, 2, 1)
        return gradient, hessian

    def totals(self, rows: Waves, weight: Array, params: Array) -> tuple[float, Array, Array]:
        terms, columns = self._terms(rows, weight, params), self._columns(rows)[0][list(rows.groups)]
        by_group = self._derivatives(rows, terms, params, per_row=False)
        gradient, hessian = np.zeros(len(params)), np.zeros((len(params), len(params)))
        np.add.at(gradient, columns, by_group[0])  # the padding adds zeros
        np.add.at(hessian, (columns[:, :, None], columns[:, None]), by_group[1])
        return terms.integral.loglik, gradient, hessian

    def scores(self, block: MTREMBlock, params: Array) -> Array:
        out = np.zeros((len(block.subjects), len(params)))
        for waves, weight in self.waves(block):
            found, first, _ = self._terms(waves, weight, params, twice=False)
            by_part = [
                np.einsum("jan,jn->an", x, d * found.by_predictor) for x, d in zip(waves.designs, first, strict=True)
            ]
            gradient = np.vstack([*by_part, self._by_dependence(found.by_sd[None], waves, params)[0]])
            columns = np.hstack([self.positions[part] for part in (*waves.parts, "loading", "sigma")]) % len(params)
            cells = waves.owner * len(params) + columns.T.take(waves.group, axis=1)
            out += np.bincount(cells.ravel(), gradient.ravel(), out.size).reshape(out.shape)
        return out

    def informations(self, block: MTREMBlock, params: Array, out: Array) -> None:
        for waves, weight in self.waves(block):
            hessian = self._derivatives(waves, self._terms(waves, weight, params), params, per_row=True)[1]
            columns = self._columns(waves)[0][waves.group] % len(params)
            hessian *= self.own[columns][:, :, None]
            cells = ((waves.owner[:, None] * len(params) + columns) * len(params))[:, :, None] + columns[:, None]
            np.subtract.at(out.reshape(-1), cells.ravel(), hessian.ravel())

    def beyond_limit(self, block: MTREMBlock, params: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        for waves, weight in self.waves(block) if self.later else ():
            responses, rows = np.nonzero(np.abs(self.gamma(waves, params)) > self.link.max_gamma)
            for group in np.unique(waves.group[rows]) if len(rows) else ():
                at = waves.group[rows] == group
                z = waves.designs[2][responses[at], :, rows[at]]
                yield self.groups[group], self.positions["transition"][group], z, weight[rows[at]]


def _by_row(left: Array, right: Array) -> Array:
    return np.ascontiguousarray(left.transpose(2, 1, 0)) @ np.ascontiguousarray(right.transpose(2, 0, 1))


def _rows_first(values: Array) -> Array:
    return np.moveaxis(values, -1, 0)
