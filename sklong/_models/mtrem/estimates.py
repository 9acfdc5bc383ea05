"""The fitted stages in the paper's parameters, with a covariance that allows for the estimated baseline.

Reported parameters run: baseline, marginal and transition coefficients, each stage's loadings λ, each wave's σ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from sklong._arrays import Array
from sklong._linalg import inverse, inverse_root
from sklong._models.mtrem.fit import Fit
from sklong._models.mtrem.layout import Layout
from sklong._models.mtrem.likelihood import MAX_SPREAD, beyond_limit, evaluate

NIL = 1e-4  # a smaller spread is a latent correlation below 1e-8, and counts as 0


@dataclass(frozen=True)
class Dependence:
    """One stage's λ and then its σ."""

    values: Array
    jacobian: Array  # by the stage's parameters
    estimated: Array  # has a standard error
    anchor: int  # the response whose λ is 1
    nil: Array  # (groups,) σ is 0
    limited: Array  # (groups, responses) the spread is at its limit
    held: Array  # the stage's parameters that sit at a boundary


def dependence(fit: Fit) -> Dependence:
    stage, k = fit.stage, fit.stage.n_responses
    loadings, scales = fit.params[stage.loadings], fit.params[stage.scales]
    spreads = np.abs(stage.spreads(fit.params))
    nil, limited = spreads.max(axis=1) < NIL, spreads > MAX_SPREAD
    bound = limited.any(axis=1)
    # Two large spreads at a wave are its σ running away, which leaves the other waves to place the loadings. One alone
    # is a loading running away, and then every number of the stage depends on the limit.
    placed = (~bound & ~nil).any() and ((spreads[bound] > MAX_SPREAD / 2).sum(axis=1) > 1).all()
    anchor = int(np.argmax(spreads.max(axis=0) >= NIL))
    values, jacobian = np.r_[np.ones(k), np.zeros(len(scales))], np.zeros((k + len(scales), stage.size))
    estimated = np.r_[fit.linked & (fit.linked.sum() > 2), ~nil & ~bound] & placed & fit.identified
    estimated[anchor] = False
    if not nil.all():
        unit = loadings[anchor]
        values = np.r_[loadings / unit + 0.0, np.abs(unit * scales) * ~nil]
        jacobian[:k, stage.loadings] = np.eye(k) / unit
        jacobian[k:, stage.scales] = np.diag(np.abs(unit) * np.sign(scales))
        jacobian[:, stage.loadings.start + anchor] += np.r_[-values[:k], values[k:]] / unit
    held = np.r_[np.zeros(stage.n_coefficients, dtype=bool), np.full(k, nil.all()), nil]
    return Dependence(values, jacobian * estimated[:, None], estimated, anchor, nil, limited, held)


@dataclass(frozen=True)
class Estimates:
    params: Array
    kept: Array  # has a standard error
    back: Array  # (params, working): derivatives by both stages' parameters, laid end to end
    parts: list[Dependence]
    limited: Array  # (later groups,) γ is at its limit


def estimates(layout: Layout, fits: list[Fit]) -> Estimates:
    parts, k = [dependence(fit) for fit in fits], fits[0].stage.n_responses
    last = fits[-1]
    to_terms = block_diag(*(basis.back for basis in layout.bases))
    # The baseline's coefficients are read from its own stage, and not from the later stage's copy.
    given = fits[0].stage.n_coefficients
    offset = sum(fit.stage.size for fit in fits[:-1])
    back = np.zeros((len(to_terms), offset + last.stage.size))
    back[:, np.r_[:given, offset + given : offset + last.stage.n_coefficients]] = to_terms

    def in_order(arrays: list[Array]) -> Array:
        return np.concatenate([array[:k] for array in arrays] + [array[k:] for array in arrays])

    jacobians = np.split(block_diag(*(part.jacobian for part in parts)), [len(parts[0].values)])[: len(parts)]
    limited = [any(beyond_limit(group, last.params[group.columns])) for fit in fits[1:] for group in fit.stage.groups]
    kept = [basis.kept for basis in layout.bases[:2]]
    kept += [basis.kept & (not held) for basis, held in zip(layout.bases[2:], limited, strict=True)]
    return Estimates(
        np.r_[to_terms @ last.params[: last.stage.n_coefficients], in_order([part.values for part in parts])],
        np.concatenate([*kept, in_order([part.estimated for part in parts])]),
        np.vstack([back, in_order(jacobians)]),
        parts,
        np.array(limited, dtype=bool),
    )


@dataclass(frozen=True)
class Uncertainty:
    """In the working parameters of both stages."""

    loglik: float
    sandwich: Array
    empirical: Array | None  # the inverse empirical information; None if that is singular
    observed: Array  # the inverse observed information of each stage


def uncertainty(fits: list[Fit], parts: list[Dependence], weight: Array) -> Uncertainty:
    """Treat the two stages' scores as one set of estimating equations. `weight` has one entry per subject."""
    loglik, singular = 0.0, False
    scores, observed, empirical = [], [], []
    for fit, part in zip(fits, parts, strict=True):
        scores.append(np.zeros((len(weight), fit.stage.size)))
        with np.errstate(all="ignore"):
            found = evaluate(fit.stage, fit.params, fit.n_nodes, scores[-1])
        loglik += found.loglik
        free = np.linalg.qr(fit.solution.free)[0]
        if part.held.any() and np.abs(free[part.held]).max(initial=0.0) > 1e-6:
            free = free @ null_space(free[part.held], 1e-6)
        root = free @ inverse_root(free.T @ fit.solution.scoring.information @ free)
        whitened = scores[-1] @ root / np.sqrt(weight)[:, None]
        products = whitened.T @ whitened
        singular |= len(weight) <= fit.solution.free.shape[1] or bool(
            np.linalg.eigvalsh(products).min(initial=1.0) < 1e-8
        )
        observed.append(root @ root.T)
        empirical.append(root @ inverse(products) @ root.T)

    def carried(breads: list[Array]) -> Array:
        """The map from each stage's own error to the estimates' errors."""
        carry = np.eye(sum(map(len, breads)))
        if len(breads) > 1:
            given = fits[0].stage.n_coefficients
            carry[len(breads[0]) :, :given] = breads[1] @ found.hessian[:, :given]
        return carry

    influence = np.hstack(scores) @ (carried(observed) @ block_diag(*observed)).T
    # Under the model the later scores have mean zero given the baseline, so the two errors are uncorrelated.
    by_model = carried(empirical) @ block_diag(*empirical) @ carried(empirical).T
    return Uncertainty(loglik, influence.T @ influence, None if singular else by_model, block_diag(*observed))
