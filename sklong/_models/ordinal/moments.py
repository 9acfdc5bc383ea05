"""Estimating the association between responses from products of their residuals under independence."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from sklong._arrays import Array
from sklong._engine.basis import Basis, bases_over
from sklong._engine.blocks import Blocks
from sklong._engine.solver import Scoring, solve
from sklong._linalg import positive_definite
from sklong._models.ordinal.association import Association, Tails, curvature, pairs
from sklong._models.ordinal.equations import OrdinalBlock
from sklong._models.ordinal.margins import Margin

RIDGE = 1e-6  # keeps η finite where the best correlation is 0, which the logistic form cannot reach
Margins = Callable[[OrdinalBlock], list[Margin]]


def estimate_association(kind: str, blocks: Blocks, margins: Margins) -> Association:
    weights, *totals = blocks.total(_product_sums, margins)
    tables = [np.clip(total / max(weight, 1e-300), -1, 1) for weight, total in zip(weights, totals, strict=True)]
    n_terms = blocks.collect(_n_terms)[0]
    found = Association(kind=kind, tables=tables, coef=np.zeros((0, n_terms)), variance=0.0, converged=True)
    if kind == "covariates":
        blocks.rewrite(_with_mean_products, margins)
        fits = [_logistic_curve(blocks, pair, n_terms) for pair in range(len(tables))]
        found["coef"], found["converged"] = np.array([fit[0] for fit in fits]), all(fit[1] for fit in fits)
    elif kind == "mixed":
        found["coef"] = np.zeros((1, n_terms))
        level, tables = _common_variance(blocks.total(_mixed_grams, margins))
        if level:
            blocks.rewrite(_with_mixed_targets, margins, tables)
            found["tables"] = tables
            found["variance"], found["coef"], found["converged"] = _variance_curve(blocks, level, n_terms)
    blocks.rewrite(partial(replace, targets=None))
    return found


def _n_terms(block: OrdinalBlock) -> int:
    return block.z.shape[1]


def _products(block: OrdinalBlock, margins: Margins) -> Iterable[tuple[Array, Array, Tails, Tails]]:
    """For each pair: products of the standardised indicators, the weight where both are seen, and both tails."""
    y, tails = block.y, [margin.tails for margin in margins(block)]
    residuals = [
        np.where(codes <= np.arange(len(p))[:, None], q, -p) / np.sqrt(p * q)
        for codes, (p, q) in zip(y, tails, strict=True)
    ]
    for j, k in pairs(len(y)):
        weight = block.net_weights * (y[j] >= 0) * (y[k] >= 0)
        yield residuals[j][:, None] * residuals[k], weight, tails[j], tails[k]


def _product_sums(block: OrdinalBlock, margins: Margins) -> tuple[Array, ...]:
    """For (5.31): each pair's weight, then its weighted products."""
    weights, totals = zip(*((w.sum(), products @ w) for products, w, _, _ in _products(block, margins)), strict=True)
    return np.array(weights), *totals


def _with_mean_products(block: OrdinalBlock, margins: Margins) -> OrdinalBlock:
    targets = [(products.mean(axis=(0, 1)) * w, w) for products, w, _, _ in _products(block, margins)]
    return replace(block, targets=np.array(targets))


def _mixed_terms(block: OrdinalBlock, margins: Margins) -> Iterable[tuple[Array, Array, Array, Array]]:
    """For each pair: the products, the curvature's c and d, and weights.

    The curvature grows as the squared odds, where the expansion (5.52) fails, so such rows count for little.
    """
    for products, weight, first, second in _products(block, margins):
        c, d = curvature(first, second)
        yield products, c, d, weight / (1 + c**2)


def _mixed_grams(block: OrdinalBlock, margins: Margins) -> tuple[Array, ...]:
    """For each pair, (cut, cut, 4, 4) cross products of 1, c, the products and d."""
    stacks = ((np.stack([np.ones_like(c), c, y, d], axis=2), w) for y, c, d, w in _mixed_terms(block, margins))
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
            residual, slope = [0, 0, 1, v] - rho * [1, v, 0, 0], rho * [0, 1, 0, 0] - [0, 0, 0, 1]
            total += np.einsum("jka,jkab,jkb->", residual, gram, slope)
        return total

    # Where the probabilities do not vary, ρ absorbs any v and the score is zero but for rounding.
    rises = score(0.0) > 1e-9 * sum(gram[:, :, 0, 0].sum() for gram in grams)
    v = 0.0 if not rises else 1.0 if score(1.0) >= 0 else brentq(score, 0.0, 1.0, xtol=1e-14)
    return v, [best(gram, v) for gram in grams]


def _with_mixed_targets(block: OrdinalBlock, margins: Margins, tables: list[Array]) -> OrdinalBlock:
    """Each row's sums for the regression of the products, less ρ, on the curvature."""
    sums = np.zeros((2, len(block.rows)))
    for table, (products, c, d, weight) in zip(tables, _mixed_terms(block, margins), strict=True):
        rho = table[:, :, None]
        slope = c * rho - d
        sums += [(weight * slope * (products - rho)).sum(axis=(0, 1)), (weight * slope**2).sum(axis=(0, 1))]
    return replace(block, targets=sums[None])


def _logistic_curve(blocks: Blocks, pair: int, n_terms: int) -> tuple[Array, bool]:
    """η in ρ = expit(z'η) (5.36)."""
    (totals,) = blocks.total(_target_totals, pair)
    if not totals[1]:
        return np.eye(n_terms)[0] * logit(RIDGE), True
    (basis,) = bases_over(blocks, partial(_columns, pair), [True])
    start = np.eye(basis.rank)[0] * logit(np.clip(totals[0] / totals[1], 0.01, 0.99))
    params, _, converged = _least_squares(blocks, pair, basis, start, totals[[1, 1]], free_height=False)
    return basis.back @ params, converged


def _variance_curve(blocks: Blocks, level: float, n_terms: int) -> tuple[float, Array, bool]:
    """σ² and η in the variance σ² expit(z'η), from its common `level`. At the mean of z, z'η is 0."""
    (totals,), (basis,) = blocks.total(_target_totals, 0), bases_over(blocks, partial(_columns, 0), [True])
    if basis.rank <= 1 or not totals[0] > 0:
        return 2 * level, np.zeros((1, n_terms)), True
    basis = replace(basis, rotation=basis.rotation[:, 1:])
    params, height, converged = _least_squares(blocks, 0, basis, np.zeros(basis.rank), totals, free_height=True)
    return level * height, (basis.back @ params)[None], converged


def _targets(block: OrdinalBlock, curve: int) -> Array:
    assert block.targets is not None
    return block.targets[curve]


def _target_totals(block: OrdinalBlock, curve: int) -> tuple[Array]:
    return (_targets(block, curve).sum(axis=1),)


def _columns(curve: int, block: OrdinalBlock) -> list[tuple[Array, Array | None]]:
    return [(block.z.T, _targets(block, curve)[1])]


def _curve_sums(block: OrdinalBlock, curve: int, basis: Basis, params: Array) -> tuple[Any, ...]:
    """With b = expit(z'η): the sums of the weighted target times b and of the weight times b² / 2, and derivatives."""
    columns, (target, weight) = basis.apply(block.z), _targets(block, curve)
    b = expit(columns @ params)
    first, second = b * (1 - b), b * (1 - b) * (1 - 2 * b)
    gradients = np.array([target * first, weight * b * first]) @ columns
    hessians = np.array([(columns.T * row) @ columns for row in (target * second, weight * (first**2 + b * second))])
    return np.array([target @ b, weight @ b**2 / 2]), gradients, hessians


def _least_squares(
    blocks: Blocks, curve: int, basis: Basis, start: Array, divisors: Array, free_height: bool
) -> tuple[Array, float, bool]:
    """Fit h expit(z'η) to the targets, with h at 1 or at its best value. `divisors` scale the targets and weights."""
    penalty = RIDGE * np.eye(len(start))

    def equations(params: Array) -> Scoring:
        values, gradients, hessians = blocks.total(_curve_sums, curve, basis, params)
        cross, half_squares = values / divisors
        height = max(cross / (2 * half_squares), 0.0) if free_height else 1.0
        factors = np.array([height, -(height**2)]) / divisors
        information = positive_definite(penalty - np.tensordot(factors, hessians, 1), RIDGE)
        objective = factors @ values - params @ penalty @ params / 2
        return Scoring(factors @ gradients - penalty @ params, information, 1.0, objective, height)

    solution = solve(equations, start, max_iter=500, tol=1e-10)
    return solution.params, solution.scoring.detail, solution.converged
