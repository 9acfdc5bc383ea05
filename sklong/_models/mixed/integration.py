"""A subject's likelihood by adaptive Gauss-Hermite quadrature, and its exact derivatives.

Row t has the predictor η_t + a_t'u, with u standard normal. The log-likelihood less u'u / 2 is g(u), with mode û and
curvature H = I + Σ w a a' there, and RR' = H⁻¹. For the standard normal's nodes s and weights ω, the log-likelihood is

    log |R| + log Σ ω exp(g(û + Rs) + s's / 2).

One node gives Laplace's approximation. The derivatives allow for the nodes' moving with û and R, so they are those of
the approximation itself, however few the nodes. Arrays end in the subjects' axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._models.mixed.cholesky import inverse_roots, solved, triangle
from sklong._models.mixed.families import Outcome
from sklong._models.mixed.nodes import grid

MAX_NODES = 300  # per effect; the weights of more would underflow
MAX_GRID = 10_000  # nodes in all
CELLS = 2**18  # nodes times rows held at once
_MAX_STEPS = 1000


@dataclass(frozen=True)
class Mode:
    u: Array  # (effect, subject)
    root: Array  # R
    eta: Array  # the predictor at û, then `Outcome.derivatives` there
    residual: Array
    variance: Array
    skew: Array

    def of(self, subjects: slice) -> "Mode":
        return Mode(*(value[..., subjects] for value in vars(self).values()))


def find_mode(outcome: Outcome, y: Array, eta: Array, a: Array, start: Array | None = None, tol: float = 1e-6) -> Mode:
    """Newton's method, until a step moves no predictor by `tol`. No subject's result depends on another's.

    As |dw/dη| ≤ w, a step that raises some w by a factor of at most exp(d) gains when cut to log(1 + d) / d of itself.
    """
    u = np.zeros((len(a), y.shape[1])) if start is None else start
    identity, moving = np.eye(len(a))[:, :, None], np.ones(y.shape[1], dtype=bool)
    for _ in range(_MAX_STEPS):
        here = eta + np.einsum("jtn,jn->tn", a, u)
        residual, variance, skew = outcome.derivatives(y, here)
        root = inverse_roots(identity + np.einsum("itn,jtn->ijn", a * variance, a))
        if not moving.any():
            break
        step = solved(root, np.einsum("jtn,tn->jn", a, residual) - u)
        change = np.einsum("jtn,jn->tn", a, step)
        rise = np.maximum((change * np.sign(skew)).max(axis=0), 1e-300)
        u = u + step * (moving * np.where(rise > 0.1, np.log1p(rise) / rise, 1.0))
        moving &= np.abs(change).max(axis=0) > tol
    return Mode(u, root, here, residual, variance, skew)


def at_nodes(
    outcome: Outcome, y: Array, a: Array, mode: Mode, n_nodes: int, size: int
) -> Iterator[tuple[slice, Array, Array]]:
    """For about `size` nodes at a time: which they are, g(û + Rs) − g(û) + s's / 2, and the residuals.

    Those are (node, subject) and (node, position, subject).
    """
    nodes, root, (i, j) = grid(n_nodes, len(a))[0], mode.root, triangle(len(a))
    # The prior's part is a quadratic in s.
    bend = (np.einsum("kin,kjn->ijn", root, root) - np.eye(len(a))[:, :, None])[i, j]
    coefficients = np.vstack([np.einsum("ijn,in->jn", root, mode.u), bend])
    terms = np.hstack([nodes, nodes[:, i] * nodes[:, j] / (1 + (i == j))])
    for at, gain, residual in outcome.on_grid(y, mode.eta, np.einsum("itn,ijn->jtn", a, root), n_nodes, size):
        yield at, gain - np.einsum("km,mn->kn", terms[at], coefficients), residual


def _moments(outcome: Outcome, y: Array, a: Array, mode: Mode, n_nodes: int) -> tuple[Array, Array, Array]:
    """With v = (1, s): the quadrature's sum, and the posterior means of vv' and of v times the residuals."""
    nodes, log_weights = grid(n_nodes, len(a))
    powers = np.column_stack([np.ones(len(nodes)), nodes])
    squares, residuals = np.zeros((len(a) + 1, len(a) + 1, y.shape[1])), np.zeros((len(a) + 1, *y.shape))
    for at, gain, residual in at_nodes(outcome, y, a, mode, n_nodes, max(CELLS // y.size, 4)):
        mass = np.exp(gain + log_weights[at, None])  # no more than about 1, as û is the maximum
        residual *= mass[:, None]
        squares += np.tensordot(powers[at].T[:, None] * powers[at].T, mass, 1)
        residuals += np.tensordot(powers[at].T, residual, 1)
    total = np.maximum(squares[0, 0], 1e-300)
    return total, squares / total, residuals / total


def integrate(outcome: Outcome, y: Array, a: Array, mode: Mode, n_nodes: int) -> tuple[Array, Array, Array]:
    """The log-likelihood less that of the rows at û, and the derivatives of the whole by each η_t and each a_t."""
    u, root, size = mode.u, mode.root, len(a)
    rest = np.log(root[np.diag_indices(size)]).sum(axis=0) - (u**2).sum(axis=0) / 2
    # `slope` is the posterior mean of g'(u). With `bend` as B, a change of H adds −tr(B dH) / 2.
    if n_nodes == 1:
        by_eta, by_a, slope, bend = mode.residual, 0.0, -u, np.einsum("ikn,jkn->ijn", root, root)
    else:
        total, squares, residuals = _moments(outcome, y, a, mode, n_nodes)
        rest, by_eta = rest + np.log(total), residuals[0]
        by_a = np.einsum("ijn,jtn->itn", root, residuals[1:])
        prior = u[:, None] * squares[0] + np.einsum("ijn,jvn->ivn", root, squares[1:])  # the mean of uv'
        inner = np.einsum("ikn,ijn->kjn", root, np.einsum("itn,jtn->ijn", a, residuals[1:]) - prior[:, 1:])
        upper = np.triu(np.ones((size, size), dtype=bool))[:, :, None]
        inner = np.where(upper, inner, inner.transpose(1, 0, 2)) + np.eye(size)[:, :, None]
        slope, bend = -prior[:, 0], np.einsum("iln,jln->ijn", np.einsum("ikn,kln->iln", root, inner), root)
    bent = np.einsum("ijn,jtn->itn", bend, a) * mode.variance
    by_eta = by_eta - mode.skew * np.einsum("itn,itn->tn", a, bent) / 2
    through_mode = solved(root, slope + np.einsum("itn,tn->in", a, by_eta))
    by_eta -= mode.variance * np.einsum("itn,in->tn", a, through_mode)
    return rest, by_eta, by_a + by_eta * u[:, None] + mode.residual * through_mode[:, None] - bent
