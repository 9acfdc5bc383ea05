"""Sandwich covariances of a marginal fit, and their small-sample corrections. All in the basis's coordinates."""

from dataclasses import replace

import numpy as np

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.blocks import Block, Blocks, LocalBlocks
from sklong._linalg import inverse_root
from sklong._models.gee import equations as eq
from sklong._models.gee.fit import Fit, Problem, fit_marginal
from sklong._structures.correlation import Correlation

FAY_GRAUBARD_BOUND = 0.75
DOMINANT = 0.9  # a subject's share of the information in one direction
_FULL_LEVERAGE = 1 - 1e-9


def information_root(fit: Fit) -> Array:
    """W with W W' the inverse information."""
    free = fit.solution.free
    return free @ inverse_root(free.T @ fit.solution.scoring.information @ free)


def influence(block: Block, model: eq.MeanModel, params: Array, corr: Correlation, root: Array, power: float) -> Array:
    """B⁻¹ D'V⁻¹ (I − H)^(−power) e for each subject, as (term, subject). Power 1 is the one-step deletion."""
    if not power:
        return root @ (root.T @ eq.subject_scores(block, model, params, corr))
    derivative, residual = eq.whitened(block, model, params, corr)
    z, e = derivative.T @ root, residual.T[:, :, None]  # (subject, position, term), so that H = z z'
    zt = z.transpose(0, 2, 1)
    if z.shape[1] < z.shape[2]:  # z' f(z z') = f(z'z) z', so work on the shorter side
        return root @ (zt @ _inflate(z @ zt, e, power))[:, :, 0].T
    return root @ _inflate(zt @ z, zt @ e, power)[:, :, 0].T


def _inflate(leverage: Array, values: Array, power: float) -> Array:
    """(I − leverage)^(−power) values. A direction that one subject alone determines has no residual, and gives 0."""
    shares, vectors = np.linalg.eigh(leverage)
    factor = np.where(shares < _FULL_LEVERAGE, (1 - np.minimum(shares, _FULL_LEVERAGE)) ** -power, 0.0)
    return vectors @ (factor[:, :, None] * (vectors.transpose(0, 2, 1) @ values))


def leverage(block: Block, model: eq.MeanModel, params: Array, corr: Correlation, root: Array) -> Array:
    """The trace of each subject's block of the hat matrix."""
    return ((eq.whitened(block, model, params, corr)[0].T @ root) ** 2).sum(axis=(1, 2))


def _dominated(block: Block, model: eq.MeanModel, params: Array, corr: Correlation, root: Array) -> tuple[Array]:
    z = eq.whitened(block, model, params, corr)[0].T @ root
    z = z[(z**2).sum(axis=(1, 2)) > DOMINANT]
    shares, vectors = np.linalg.eigh(z.transpose(0, 2, 1) @ z)
    return (np.einsum("npk,nk,nqk->pq", vectors, shares * (shares > DOMINANT), vectors),)


def dominated(blocks: Blocks, fit: Fit, covariance: Array) -> Array:
    """The part of the inverse information in directions that one subject all but determines.

    That subject's residual is near zero there, so the sandwich `covariance` is too; only then is a pass spent on it.
    """
    root = information_root(fit)
    whiten = root.T @ fit.solution.scoring.information
    if np.linalg.eigvalsh(whiten @ covariance @ whiten.T).min(initial=np.inf) >= 0.2 * fit.scale:
        return np.zeros_like(covariance)
    return root @ blocks.total(_dominated, *fit.at, root)[0] @ root.T


def _influence_sums(block: Block, *args: object) -> tuple[Array, Array, int]:
    parts = influence(block, *args)  # type: ignore[arg-type]
    return parts @ parts.T, parts.sum(axis=1), parts.shape[1]


def sandwich(blocks: Blocks, fit: Fit, power: float = 0.0) -> Array:
    """Power 0 is Liang and Zeger's, one half Kauermann and Carroll's, and 1 Mancl and DeRouen's."""
    return blocks.total(_influence_sums, *fit.at, information_root(fit), power)[0]


def one_step_jackknife(blocks: Blocks, fit: Fit) -> Array:
    products, total, n = blocks.total(_influence_sums, *fit.at, information_root(fit), 1.0)
    return (n - 1) / n * (products - np.outer(total, total) / n)


def _fay_graubard_sums(
    block: Block, model: eq.MeanModel, params: Array, corr: Correlation, bread: Array, back: Array
) -> tuple[Array]:
    derivative, residual = eq.whitened(block, model, params, corr)
    own = np.tensordot(np.linalg.inv(back).T, derivative, 1)  # the correction is defined on the user's own terms
    share = np.einsum("pmn,pmn->pn", own, np.tensordot(back @ bread, derivative, 1))
    scores = np.einsum("pmn,mn->pn", own, residual) / np.sqrt(1 - np.minimum(share, FAY_GRAUBARD_BOUND))
    parts = bread @ back.T @ scores
    return (parts @ parts.T,)


def fay_graubard(blocks: Blocks, fit: Fit, basis: Basis) -> Array:
    return blocks.total(_fay_graubard_sums, *fit.at, fit.solution.bread(), basis.back[basis.kept])[0]


def by_subject(blocks: LocalBlocks, parts: list[Array]) -> Array:
    """Per-block results whose last axis is subjects, as one array whose first axis is, in the panel's order."""
    joined = np.concatenate(parts, axis=-1).T
    out = np.empty_like(joined)
    out[np.concatenate([block.subjects for block in blocks.blocks])] = joined
    return out


def refit(blocks: LocalBlocks, problem: Problem, penalty: Array, fit: Fit, weight: Array) -> Fit:
    """The fit, correlation included, under other row weights."""
    reweighted = LocalBlocks([replace(block, weight=weight[block.rows]) for block in blocks.blocks])
    return fit_marginal(reweighted, problem, penalty, near=fit)
