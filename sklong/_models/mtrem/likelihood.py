"""The log-likelihood of the baseline or of the later waves, with analytic first and second derivatives.

A stage's parameters run: coefficients, a loading per response, a scale per group of waves. A response's `spread` at a
wave, λσ in the paper, is its loading times the wave's scale. Each row is integrated over its own random effect.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sklong._arrays import Array
from sklong._models.mtrem import constraint
from sklong._models.mtrem.numerics import probit_terms
from sklong._structures.quadrature import normal_nodes

# Where the likelihood rises for ever, a penalty holds the fit near these limits. Within them there is no penalty.
MAX_SPREAD = 5.0  # a latent correlation of 0.96
MAX_GAMMA = 7.0  # a change of state once in 4,000 steps; beyond it the exact constraint is all but a kink


@dataclass(frozen=True)
class Block:
    """Rows that share their transition coefficients and scale."""

    subject: Array  # (rows,)
    weight: Array  # (rows,)
    sign: Array  # (rows, responses) 1 for an event, -1 for none, 0 for an empty cell
    designs: list[Array]  # (rows, responses, columns) of the marginal predictor; later also of the one before, and of γ
    previous: Array  # (rows, responses) True after an event
    after_baseline: Array  # (rows, 1)


@dataclass(frozen=True)
class Group:
    """One wave, or all the pooled ones."""

    blocks: list[Block]
    columns: Array  # the stage's coefficients that these rows depend on
    slices: list[slice]  # the part of `columns` that each design multiplies


@dataclass(frozen=True)
class Stage:
    groups: list[Group]
    n_coefficients: int
    n_responses: int
    constraint: str
    unit: float  # the weighted number of outcomes

    @property
    def loadings(self) -> slice:
        return slice(self.n_coefficients, self.n_coefficients + self.n_responses)

    @property
    def scales(self) -> slice:
        return slice(self.loadings.stop, self.size)

    @property
    def size(self) -> int:
        return self.n_coefficients + self.n_responses + len(self.groups)

    def spreads(self, params: Array) -> Array:
        """By group and response."""
        return np.outer(params[self.scales], params[self.loadings])


@dataclass(frozen=True)
class Evaluation:
    loglik: float
    objective: float  # less the penalty, as are the derivatives
    gradient: Array
    hessian: Array


def level_two(block: Block, group: Group, coefficients: Array, kind: str) -> tuple[Array, Array, Array | None]:
    """The probit of each cell given the previous outcome, and its derivatives by the predictor of each design."""
    predictors = [design @ coefficients[at] for design, at in zip(block.designs, group.slices, strict=True)]
    if len(predictors) == 1:
        return predictors[0], np.ones((1, *block.sign.shape)), None
    now, before, gamma = predictors
    delta = constraint.intercept(kind, now, before, gamma, block.after_baseline)
    if kind == "exact":
        first, second = constraint.exact_derivatives(now, before, gamma, delta)
    else:
        first, second = constraint.linearized_derivatives(before, gamma, block.after_baseline)
    first[2] += block.previous
    return delta + gamma * block.previous, first, second


def integrate(sign: Array, probit: Array, spread: Array, n_nodes: int) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, with its gradient and Hessian by the row's probits and then by the spreads."""
    nodes, weights = normal_nodes(n_nodes)
    nodes, weights = nodes[weights > 1e-18], weights[weights > 1e-18]
    stretch = np.sqrt(1 + spread**2)
    tilt = spread / stretch
    value, slope, curve = probit_terms(sign[:, :, None], (stretch * probit)[:, :, None] + spread[:, None] * nodes)
    joint = value.sum(axis=1) + np.log(weights)
    peak = joint.max(axis=1, keepdims=True)
    posterior = np.exp(joint - peak)
    total = posterior.sum(axis=1, keepdims=True)
    posterior = (posterior / total)[:, None]
    loglik = (peak + np.log(total))[:, 0] + np.log(2) * (sign == 0).sum(axis=1)

    by_spread = (tilt * probit)[:, :, None] + nodes
    scores = np.concatenate([slope * stretch[:, None], slope * by_spread], axis=1)
    gradient = np.einsum("njq,nq->nj", scores, posterior[:, 0])
    scores -= gradient[:, :, None]
    hessian = (scores * posterior) @ scores.transpose(0, 2, 1)

    own, other = np.arange(len(spread)), len(spread) + np.arange(len(spread))
    mean_slope = gradient[:, own] / stretch
    curve *= posterior
    mixed = stretch * np.einsum("njq,njq->nj", curve, by_spread) + tilt * mean_slope
    hessian[:, own, own] += stretch**2 * np.einsum("njq->nj", curve)
    hessian[:, own, other] += mixed
    hessian[:, other, own] += mixed
    hessian[:, other, other] += np.einsum("njq,njq,njq->nj", curve, by_spread, by_spread)
    hessian[:, other, other] += probit / stretch**3 * mean_slope
    return loglik, gradient, hessian


def _block_terms(
    block: Block, group: Group, coefficients: Array, spread: Array, kind: str, n_nodes: int
) -> tuple[float, Array, Array]:
    """The weighted log-likelihood, each row's weighted score, and the Hessian: by coefficients, then by spreads."""
    probit, first, second = level_two(block, group, coefficients, kind)
    loglik, gradient, inner = integrate(block.sign, probit, spread, n_nodes)
    gradient *= block.weight[:, None]
    inner *= block.weight[:, None, None]
    (n, k), p = probit.shape, len(coefficients)
    jacobian = np.zeros((n, 2 * k, p + k))
    jacobian[:, k:, p:] = np.eye(k)
    for design, at, slope in zip(block.designs, group.slices, first, strict=True):
        jacobian[:, :k, at] += design * slope[:, :, None]
    hessian = jacobian.reshape(-1, p + k).T @ (inner @ jacobian).reshape(-1, p + k)
    if second is not None:
        flat = [design.reshape(n * k, design.shape[2]) for design in block.designs]
        for u, v in combinations_with_replacement(range(3), 2):
            part = flat[u].T @ (flat[v] * (gradient[:, :k] * second[u, v]).reshape(-1, 1))
            hessian[group.slices[u], group.slices[v]] += part
            if u != v:
                hessian[group.slices[v], group.slices[u]] += part.T
    return float(block.weight @ loglik), np.einsum("nj,njp->np", gradient, jacobian), hessian


def beyond_limit(group: Group, coefficients: Array) -> Iterator[tuple[Array, Array]]:
    """The transition columns and the weights of cells whose γ has passed its limit, block by block."""
    for block in group.blocks if len(group.slices) > 1 else ():
        rows, responses = np.nonzero(np.abs(block.designs[2] @ coefficients[group.slices[2]]) > MAX_GAMMA)
        if len(rows):
            yield block.designs[2][rows, responses], block.weight[rows]


def _penalties(group: Group, coefficients: Array, spread: Array, unit: float) -> tuple[float, Array, Array]:
    """The cubed excesses over the limits, and the derivatives of their negative by coefficients and spreads."""
    local = np.r_[coefficients, spread]
    terms = [(slice(len(coefficients), None), MAX_SPREAD, np.eye(len(spread)), np.full(len(spread), unit))]
    terms += [(group.slices[2], MAX_GAMMA, *cells) for cells in beyond_limit(group, coefficients)]
    cost, slope, curve = 0.0, np.zeros(len(local)), np.zeros((len(local), len(local)))
    for at, limit, columns, weight in terms:
        values = columns @ local[at]
        excess = np.maximum(np.abs(values) - limit, 0)
        cost += weight @ excess**3
        slope[at] -= 3 * (weight * excess**2 * np.sign(values)) @ columns
        curve[at, at] -= 6 * (columns.T * (weight * excess)) @ columns
    return cost, slope, curve


def evaluate(stage: Stage, params: Array, n_nodes: int, subject_scores: Array | None = None) -> Evaluation:
    """Sum over the stage's rows. Each subject's weighted score is added to `subject_scores`, if that is given."""
    loglik, penalty = 0.0, 0.0
    gradient, hessian = np.zeros(stage.size), np.zeros((stage.size, stage.size))
    loadings, k = params[stage.loadings], stage.n_responses
    for position, group in enumerate(stage.groups, stage.scales.start):
        p, spread = len(group.columns), loadings * params[position]
        at = np.r_[group.columns, stage.loadings, position]
        chain = np.eye(p + k, p + k + 1)  # from the spreads to the loadings and the scale
        chain[p:, p:-1] *= params[position]
        chain[p:, -1] = loadings

        cost, slope, curve = _penalties(group, params[group.columns], spread, stage.unit)
        penalty += cost
        for block in group.blocks:
            value, scores, more = _block_terms(block, group, params[group.columns], spread, stage.constraint, n_nodes)
            loglik, slope, curve = loglik + value, slope + scores.sum(axis=0), curve + more
            if subject_scores is not None:
                np.add.at(subject_scores, (block.subject[:, None], at), scores @ chain)

        curve = chain.T @ curve @ chain
        curve[p:-1, -1] += slope[p:]
        curve[-1, p:-1] += slope[p:]
        gradient[at] += slope @ chain
        hessian[np.ix_(at, at)] += curve
    return Evaluation(loglik, loglik - penalty, gradient, hessian)
