"""A block's observed information in closed form, in the notation of `integration`. The parameters are β and θ."""

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._models.mixed.blocks import MixedBlock
from sklong._models.mixed.cholesky import solved, triangle
from sklong._models.mixed.families import Outcome
from sklong._models.mixed.integration import CELLS, Mode, at_nodes
from sklong._models.mixed.nodes import grid


def _products(left: Array, right: Array) -> Array:
    """Sums over all axes but the first."""
    return np.dot(left.reshape(len(left), -1), right.reshape(len(right), -1).T)


def of_laplace(block: MixedBlock, a: Array, mode: Mode) -> Array:
    """Exactly minus the second derivatives of g(û) − log |H| / 2."""
    (rows, columns), own, weight = triangle(len(a)), slice(len(block.x), None), block.share
    w, root, z = mode.variance, mode.root, block.z[rows]  # a parameter of θ moves one entry of a by its z
    slope = w * mode.skew
    white = np.einsum("itn,ijn->jtn", a, root)  # R'a
    bent, leverage = np.einsum("ijn,jtn->itn", root, white), (white**2).sum(axis=0)

    # The total derivatives of û, of the predictor there, and of H between R' and R.
    by_eta = np.concatenate([block.x, z * mode.u[columns, None]])
    by_u = -np.einsum("ptn,jtn->pjn", by_eta, a * w)
    by_u[len(block.x) + np.arange(len(z)), columns] += (z * mode.residual).sum(axis=1)
    by_u = solved(root, by_u)
    by_eta += np.einsum("pjn,jtn->ptn", by_u, a)
    by_h = np.einsum("ptn,ijtn->pijn", by_eta, white[:, None] * (white * slope))
    half = root[columns, :, None] * np.einsum("ktn,jtn->kjn", z, white * w)[:, None]
    by_h[own] += half + half.transpose(0, 2, 1, 3)

    # The second derivative of û enters only through `v`.
    v = -np.einsum("itn,tn->in", bent, slope * leverage) / 2
    along = np.einsum("itn,in->tn", a, v)
    second = w * (3 * mode.skew**2 - 1) / 2  # d²w/dη², in both families
    information = _products(by_eta * ((w + second * leverage / 2 + slope * along) * weight), by_eta)
    information += _products(by_u * weight, by_u) - _products(by_h * weight, by_h) / 2
    pull = (z * (mode.residual - slope * leverage / 2 - w * along)).sum(axis=1) * weight
    cross = _products(z * (slope * bent + w * v[:, None])[columns] * weight, by_eta)
    cross -= np.einsum("kn,pkn->kp", pull, by_u[:, columns])
    information[own] += cross
    information[:, own] += cross.T
    inverse = np.einsum("ikn,jkn->ijn", root, root)[columns[:, None], columns]
    information[own, own] += (np.einsum("ktn,ltn->kln", z * w, z) * inverse) @ weight
    return information


def of_posterior(outcome: Outcome, block: MixedBlock, a: Array, mode: Mode, n_nodes: int) -> Array:
    """The posterior mean of the information given u, less the posterior variance of the score given u (Louis, 1982).

    That is the information of the exact likelihood, so it suits a quadrature with enough nodes.
    """
    (nodes, log_weights), (rows, columns), own = grid(n_nodes, len(a)), triangle(len(a)), slice(len(block.x), None)
    information = np.zeros((len(block.x) + len(rows),) * 2)
    for at in slices(len(block.subjects), 2 * CELLS // (len(nodes) * len(block.y))):
        x, z, y, here = block.x[..., at], block.z[rows, :, at], block.y[:, at], mode.of(at)
        ((_, gain, residual),) = at_nodes(outcome, y, a[..., at], here, n_nodes, len(nodes))
        mass = np.exp(gain + log_weights[:, None])
        mass /= np.maximum(mass.sum(axis=0), 1e-300)
        u = (here.u[:, None] + np.einsum("ijn,kj->ikn", here.root, nodes))[columns]
        scores = np.einsum("ptn,ktn->pkn", np.concatenate([x, z]), residual)
        scores[own] *= u
        scores -= np.einsum("pkn,kn->pn", scores, mass)[:, None]
        mass *= block.share[at]
        scores *= np.sqrt(mass)
        information -= _products(scores, scores)
        w = outcome.variance(y, residual) * mass[:, None]
        information[: len(x), : len(x)] += _products(x * w.sum(axis=0), x)
        cross = _products(z * np.einsum("ktn,jkn->jtn", w, u), x)
        information[own, : len(x)] += cross
        information[: len(x), own] += cross.T
        information[own, own] += np.einsum("ijkn,ikn,jkn->ij", np.einsum("ijtn,ktn->ijkn", z[:, None] * z, w), u, u)
    return information
