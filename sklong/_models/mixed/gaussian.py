"""The linear mixed model, in closed form.

A subject's outcomes are normal with mean Xβ and covariance σ²V, where V = I + AA' and A = ZL: here L is relative to σ.
The parameters are β, θ and log σ². For any column c, let û = (I + A'A)⁻¹A'c. Then V⁻¹c = c − Aû, and c'V⁻¹c sums the
squares of that and of û, so no matrix is larger than the number of effects. REML adds −log |Σ X'V⁻¹X / σ²| / 2.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.equations import Equations
from sklong._models.mixed.blocks import MixedBlock
from sklong._models.mixed.cholesky import inverse_roots, jacobian, loadings, solved, triangle


class Whitener:
    """V for the subjects of a block."""

    def __init__(self, block: MixedBlock, theta: Array) -> None:
        self.a = loadings(theta, block.z)
        self.root = inverse_roots(np.eye(len(self.a))[:, :, None] + np.einsum("itn,jtn->ijn", self.a, self.a))

    def __call__(self, columns: Array) -> Array:
        """V⁻¹c above û, for each c in (column, position, subject)."""
        modes = solved(self.root, np.einsum("jtn,ptn->pjn", self.a, columns))
        return np.concatenate([columns - np.einsum("jtn,pjn->ptn", self.a, modes), modes], axis=1)

    def log_determinant(self) -> Array:
        return -2 * np.log(self.root[np.diag_indices(len(self.a))]).sum(axis=0)


def normal_equations(block: MixedBlock, theta: Array) -> tuple[Array, float]:
    """The products under V⁻¹ of the columns of X and y, and log |V|."""
    whiten = Whitener(block, theta)
    white = whiten(np.concatenate([block.x, (block.y - block.offset)[None]])) * np.sqrt(block.share)
    flat = white.reshape(len(white), -1)
    return flat @ flat.T, float(whiten.log_determinant() @ block.share)


@dataclass(frozen=True)
class Linear(Equations):
    """The likelihood's score, with its expected information."""

    restricted: Array | None  # under REML, W with WW' the inverse of Σ X'V⁻¹X

    def parts(self, block: MixedBlock, beta: Array, theta: Array) -> tuple[Array, Array, Array, Array, Array]:
        """By subject: V⁻¹r, r'V⁻¹r and its share of β's degrees of freedom; then s and t, for θ's score s / σ² + t."""
        whiten, length, lower = Whitener(block, theta), len(block.y), triangle(len(block.z))

        def squares(white: Array) -> tuple[Array, Array]:
            by_z = np.einsum("itn,ptn->pin", block.z, white[:, :length])
            return np.einsum("pmn,pmn->n", white, white), np.einsum("pin,pjn->ijn", by_z, white[:, length:])[lower]

        residual = whiten((block.y - block.predictor(beta))[None])
        sum_of_squares, by_residual = squares(residual)
        rest = -solved(whiten.root, np.einsum("itn,jtn->ijn", block.z, whiten.a))[lower]
        leverage = np.zeros(len(block.subjects))
        if self.restricted is not None:
            leverage, by_design = squares(whiten(np.tensordot(self.restricted.T, block.x, 1)))
            rest = rest + by_design
        return residual[0, :length], sum_of_squares, leverage, by_residual, rest

    def profile_sums(self, block: MixedBlock, beta: Array, theta: Array) -> tuple[Any, ...]:
        _, squares, _, by_residual, rest = self.parts(block, beta, theta)
        return squares @ block.share, by_residual @ block.share, rest @ block.share

    def scores(self, block: MixedBlock, params: Array) -> Array:
        beta, theta, scale = params[: len(block.x)], params[len(block.x) : -1], np.exp(params[-1])
        residual, squares, leverage, by_residual, rest = self.parts(block, beta, theta)
        by_beta = np.einsum("ptn,tn->pn", block.x, residual) / scale
        by_scale = (squares / scale - block.seen.sum(axis=0) + leverage) / 2
        return (np.vstack([by_beta, by_residual / scale + rest, by_scale]) * block.share).T

    def _of_variances(self, block: MixedBlock, theta: Array) -> Array:
        """Each subject's information on θ and log σ², (parameter, parameter, subject)."""
        white = Whitener(block, theta)(block.z)
        turned = np.einsum("kij,jln->kiln", jacobian(theta), np.einsum("imn,jmn->ijn", white, white))
        out = np.empty((len(theta) + 1, len(theta) + 1, len(block.subjects)))
        out[:-1, :-1], out[-1, -1] = np.einsum("kijn,ljin->kln", turned, turned), block.seen.sum(axis=0)
        out[-1, :-1] = out[:-1, -1] = np.einsum("kiin->kn", turned)
        return out / 2

    def variance_information(self, block: MixedBlock, theta: Array) -> tuple[Array]:
        return (self._of_variances(block, theta) @ block.share,)

    def information_factors(self, block: MixedBlock, params: Array) -> tuple[Array, Array]:
        n_terms, theta = len(block.x), params[len(block.x) : -1]
        white = Whitener(block, theta)(block.x) * np.exp(-params[-1] / 2)
        length, size = white.shape[1], len(theta) + 1
        left, right = np.zeros((2, len(params), length + size, len(block.subjects)))
        left[:n_terms, :length] = right[:n_terms, :length] = white
        left[n_terms:, length:], right[n_terms:, length:] = np.eye(size)[:, :, None], self._of_variances(block, theta)
        return left.T, (right * block.share).T
