"""The correlation of two responses within a wave, each cut in two at every threshold (the paper's section 5.3)."""

from collections.abc import Callable, Iterable
from itertools import combinations
from typing import TypedDict

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklong._arrays import Array
from sklong._engine.basis import basis_of
from sklong._engine.blocks import add_up
from sklong._engine.solver import Scoring, solve
from sklong._models.ordinal.margins import Margin

RIDGE = 1e-6  # keeps η finite where the best correlation is 0, which the logistic form cannot reach

Tails = tuple[Array, Array]
Piece = tuple[list[Margin], Array, Array]  # some rows' margins, outcomes (response, rows) and weights


class Association(TypedDict):
    """Plain data: it is part of the stored format."""

    kind: str  # "constant", "covariates" or "mixed"
    tables: list[Array]  # per pair of responses, ρ by (cut, cut)
    coef: Array  # η on the association terms: a row per pair (covariates), or one row (mixed)
    variance: float  # σ² (mixed)
    converged: bool


def pairs(n_responses: int) -> list[tuple[int, int]]:
    return list(combinations(range(n_responses), 2))


def curvature(first: Tails, second: Tails) -> tuple[Array, Array]:
    """c and d, where cρ − d is half the second derivative of the correlation (5.51) by the multiplier ε, at ε = 1."""
    a, b = np.minimum(first[0] / first[1], 1e30)[:, None], np.minimum(second[0] / second[1], 1e30)
    return (a + b) ** 2 / 8 + (a**2 + b**2) / 4, np.sqrt(a * b) * (a + b) / 2


def cut_covariance(association: Association, pair: int, first: Tails, second: Tails, z: Array) -> tuple[Array, Array]:
    """Covariances (cut, cut, rows) of a pair's indicators Y ≤ j, and the rows where the bounds (5.32) held one back."""
    rho = association["tables"][pair][:, :, None]
    if association["kind"] == "covariates":
        rho = expit(z @ association["coef"][pair])
    elif association["variance"]:
        c, d = curvature(first, second)
        rho = rho + association["variance"] * expit(z @ association["coef"][0]) * (c * rho - d)
    (p, q), (r, s) = (tail[:, None] for tail in first), second
    free = rho * np.sqrt(p * q) * np.sqrt(r * s)
    bounded = np.clip(free, -np.minimum(p * r, q * s), np.minimum(p * s, q * r))
    return bounded, (bounded != free).any(axis=(0, 1))


def _products(piece: Piece) -> Iterable[tuple[Array, Array, Tails, Tails]]:
    """For each pair: products of the standardised indicators, the weight where both are seen, and both tails."""
    margins, y, weight = piece
    tails = [margin.tails for margin in margins]
    residuals = [
        np.where(codes <= np.arange(len(p))[:, None], q, -p) / np.sqrt(p * q)
        for codes, (p, q) in zip(y, tails, strict=True)
    ]
    for j, k in pairs(len(margins)):
        yield residuals[j][:, None] * residuals[k], weight * (y[j] >= 0) * (y[k] >= 0), tails[j], tails[k]


def estimate_association(kind: str, pieces: Callable[[], Iterable[Piece]], z: Array) -> Association:
    """`pieces` runs through the rows in the order of z, whose first column is ones."""
    sums: tuple[Array, ...] = ()
    by_row = []
    for piece in pieces():
        products, weights, _, _ = zip(*_products(piece), strict=True)
        totals = (part @ weight for part, weight in zip(products, weights, strict=True))
        sums = add_up([sums, (np.sum(weights, axis=1), *totals)])
        if kind == "covariates":
            by_row.append(np.stack([[part.mean(axis=(0, 1)) for part in products], weights], axis=1))
    tables = [np.clip(total / max(weight, 1e-300), -1, 1) for weight, total in zip(sums[0], sums[1:], strict=True)]
    found = Association(kind=kind, tables=tables, coef=np.zeros((0, z.shape[1])), variance=0.0, converged=True)
    if kind == "covariates":
        fits = [_logistic_curve(z, *pair) for pair in np.concatenate(by_row, axis=2)]
        found["coef"], found["converged"] = np.array([fit[0] for fit in fits]), all(fit[1] for fit in fits)
    elif kind == "mixed":
        found["coef"] = np.zeros((1, z.shape[1]))
        level, tables = _common_variance(add_up(map(_mixed_grams, pieces())))
        if level:
            cross, squares = np.hstack([_mixed_sums(piece, tables) for piece in pieces()])
            found["tables"] = tables
            found["variance"], found["coef"], found["converged"] = _variance_curve(z, level, cross, squares)
    return found


def _mixed_terms(piece: Piece) -> Iterable[tuple[Array, Array, Array, Array]]:
    """For each pair: the products, the curvature's c and d, and weights.

    The curvature grows as the squared odds, where the expansion (5.52) fails, so such rows count for little.
    """
    for products, weight, first, second in _products(piece):
        c, d = curvature(first, second)
        yield products, c, d, weight / (1 + c**2)


def _mixed_grams(piece: Piece) -> tuple[Array, ...]:
    """For each pair, (cut, cut, 4, 4) cross products of 1, c, the products and d."""
    stacks = ((np.stack([np.ones_like(c), c, products, d], axis=2), w) for products, c, d, w in _mixed_terms(piece))
    return tuple((stack * w[:, :, None]) @ stack.swapaxes(2, 3) for stack, w in stacks)


def _common_variance(grams: tuple[Array, ...]) -> tuple[float, list[Array]]:
    """The least squares fit of ρ + v (cρ − d) to the products: one v from 0 to 1, and the tables of ρ."""

    def best(gram: Array, v: float) -> Array:
        left, right = np.array([1, v, 0, 0]), np.array([0, 0, 1, v])
        return np.clip(gram @ right @ left / np.maximum(gram @ left @ left, 1e-300), -1, 1)

    def score(v: float) -> float:
        total = 0.0
        for gram in grams:
            rho = best(gram, v)[:, :, None]
            residual, bend = [0, 0, 1, v] - rho * [1, v, 0, 0], rho * [0, 1, 0, 0] - [0, 0, 0, 1]
            total += np.einsum("jka,jkab,jkb->", residual, gram, bend)
        return total

    # Where the probabilities do not vary, ρ absorbs any v and the score is zero but for rounding.
    rises = score(0.0) > 1e-9 * sum(gram[:, :, 0, 0].sum() for gram in grams)
    v = 0.0 if not rises else 1.0 if score(1.0) >= 0 else brentq(score, 0.0, 1.0, xtol=1e-14)
    return v, [best(gram, v) for gram in grams]


def _mixed_sums(piece: Piece, tables: list[Array]) -> Array:
    """Each row's sums for the regression of the products, less ρ, on the curvature."""
    sums = np.zeros((2, len(piece[2])))
    for table, (products, c, d, weight) in zip(tables, _mixed_terms(piece), strict=True):
        rho = table[:, :, None]
        bend = c * rho - d
        sums += [(weight * bend * (products - rho)).sum(axis=(0, 1)), (weight * bend**2).sum(axis=(0, 1))]
    return sums


def _logistic_curve(z: Array, target: Array, weight: Array) -> tuple[Array, bool]:
    """η in ρ = expit(z'η)."""
    if not weight.any():
        return np.eye(z.shape[1])[0] * logit(RIDGE), True
    basis = basis_of(z, weight, intercept=True)
    columns, share = basis.apply(z), weight / weight.sum()

    def curve(params: Array) -> tuple[Array, Array, Array]:
        rho = expit(columns @ params)
        return rho, rho * (1 - rho), 1 - 2 * rho

    start = np.eye(basis.rank)[0] * logit(np.clip(share @ target, 0.01, 0.99))
    params, converged = _least_squares(curve, columns, start, share * target, share)
    return basis.back @ params, converged


def _variance_curve(z: Array, level: float, cross: Array, squares: Array) -> tuple[float, Array, bool]:
    """σ² and η in the variance σ² expit(z'η), from its common `level`. At the mean of z, z'η is 0."""
    basis = basis_of(z, squares, intercept=True)
    if basis.rank <= 1 or not cross.sum() > 0:
        return 2 * level, np.zeros((1, z.shape[1])), True
    columns, share, pull = basis.apply(z)[:, 1:], squares / squares.sum(), cross / cross.sum()

    def height(b: Array) -> float:
        return max(pull @ b / (share @ b**2), 0.0)

    def curve(params: Array) -> tuple[Array, Array, Array]:
        b = expit(columns @ params)
        return height(b) * b, height(b) * b * (1 - b), 1 - 2 * b

    params, converged = _least_squares(curve, columns, np.zeros(basis.rank - 1), pull, share)
    return level * height(expit(columns @ params)), (basis.back[:, 1:] @ params)[None], converged


def _least_squares(
    curve: Callable[[Array], tuple[Array, Array, Array]],
    columns: Array,
    start: Array,
    pull: Array,
    share: Array,
) -> tuple[Array, bool]:
    """Fit a curve to the targets ``pull / share``. It gives values, slopes, and second derivatives over slopes."""
    penalty = RIDGE * np.eye(len(start))

    def equations(params: Array) -> Scoring:
        value, slope, bend = curve(params)
        residual = pull - share * value
        observed = (columns.T * (share * slope**2 - residual * slope * bend)) @ columns + penalty
        values, vectors = np.linalg.eigh(observed)
        information = (vectors * np.maximum(np.abs(values), RIDGE)) @ vectors.T
        objective = pull @ value - (share @ value**2 + params @ penalty @ params) / 2
        return Scoring((residual * slope) @ columns - penalty @ params, information, 1.0, objective)

    solution = solve(equations, start, max_iter=500, tol=1e-10)
    return solution.params, solution.converged
