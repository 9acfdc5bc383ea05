"""Whitening the residuals of all responses in a row by their covariance V (5.14)."""

from functools import cached_property
from itertools import combinations

import numpy as np

from sklong._arrays import Array, spans
from sklong._models.ordinal.association import Association, cut_covariance, pairs
from sklong._models.ordinal.margins import Margin

LEAST_WITHIN = 0.2  # the least eigenvalue of the correlation between responses


class Whitening:
    """Some rows' margins, and the symmetric inverse root of the correlation C left once each response is whitened.

    A symmetric root makes the fit indifferent to the order of the responses. `y` is (response, rows), with −1 for an
    empty cell, whose components are zero in every result. If `planned`, V spans that cell too, and its residual is 0.
    """

    def __init__(
        self, margins: list[Margin], y: Array, association: Association | None, z: Array, planned: bool = False
    ) -> None:
        self.margins, self.y, self.cells = margins, y, (y >= 0) | planned
        sizes = [len(margin.eta) for margin in margins]
        self.parts = spans(sizes)
        self.seen = np.repeat(y >= 0, sizes, axis=0)  # (component, rows)
        self.spanned = np.repeat(self.cells, sizes, axis=0) if planned else self.seen
        self.vectors: Array | None = None  # (any, component, rows) those eigenvectors of C whose value may not be 1
        self.n_bounded = self.n_shrunk = 0
        if association is not None:
            values, self.vectors = _eigenpairs(self._between(association, z), sizes)
            shrink = (1 - LEAST_WITHIN) / np.maximum(-values.min(axis=0), 1 - LEAST_WITHIN)
            self.n_shrunk = int(((shrink < 1) & self.seen.any(axis=0)).sum())
            self.roots = np.sqrt(1 + shrink * values)  # of the eigenvalues

    def _between(self, association: Association, z: Array) -> list[Array]:
        """For each pair of responses, its block of C: (component, component, rows)."""
        tails, jumps = [margin.tails for margin in self.margins], [margin.jumps for margin in self.margins]
        out, bounded = [], np.zeros(self.y.shape[1], dtype=bool)
        for pair, (j, k) in enumerate(pairs(len(self.margins))):
            covariance, held = cut_covariance(association, pair, tails[j], tails[k], z)
            both = self.cells[j] & self.cells[k]
            out.append(np.einsum("ajn,bjn->abn", np.einsum("ain,ijn->ajn", jumps[j], covariance * both), jumps[k]))
            bounded |= held & (self.y[j] >= 0) & (self.y[k] >= 0)
        self.n_bounded = int(bounded.sum())
        return out

    def mix(self, values: Array, inverse: bool = True) -> Array:
        """C^(−½), or C^½, times (component, rows) values that are whitened within each response."""
        values = values * self.spanned
        if self.vectors is None:
            return values
        along = np.einsum("ean,an->en", self.vectors, values) * ((1 / self.roots if inverse else self.roots) - 1)
        return (values + np.einsum("ean,en->an", self.vectors, along)) * self.spanned

    @cached_property
    def residual(self) -> Array:
        """V^(−½) (Y − μ), (component, rows)."""
        own = np.vstack([margin.residual(y) for margin, y in zip(self.margins, self.y, strict=True)])
        return self.mix(own if self.spanned is self.seen else own * self.seen)

    def slopes(self, j: int, factor: Array) -> Array:
        """`factor` times V^(−½) times the derivatives of μ by the predictors of response j."""
        own, part = self.margins[j].slopes * (factor * self.cells[j]), self.parts[j]
        if self.vectors is None:
            out = np.zeros((len(self.seen), *own.shape[1:]))
        else:
            along = np.einsum("ean,akn->ekn", self.vectors[:, part] * (1 / self.roots - 1)[:, None], own)
            out = np.einsum("ean,ekn->akn", self.vectors, along)
        out[part] += own
        return out

    def changes(self, residual: Array) -> list[Array]:
        """Per response, the change of probabilities that whitened residuals stand for."""
        residual = self.mix(residual, inverse=False)
        return [margin.change(residual[part]) for margin, part in zip(self.margins, self.parts, strict=True)]


def _eigenpairs(blocks: list[Array], sizes: list[int]) -> tuple[Array, Array]:
    """Eigenvalues (any, rows) and vectors (any, component, rows) of C − I, given its blocks above the diagonal."""
    n_rows, parts = blocks[0].shape[2], spans(sizes)
    if len(sizes) == 2 and min(sizes) <= 6 and n_rows >= 16 * min(sizes) ** 2:
        # Each singular triple (s, u, v) of the one block gives the values ±s, with the vectors (u, ±v) / √2.
        flip = sizes[0] > sizes[1]
        values, left, right = _jacobi_svd(blocks[0].swapaxes(0, 1) if flip else blocks[0])
        vectors = np.empty((2, len(values), sum(sizes), n_rows))
        vectors[:, :, parts[flip]], vectors[0, :, parts[not flip]], vectors[1, :, parts[not flip]] = left, right, -right
        vectors *= 0.5**0.5
        return np.vstack([values, -values]), vectors.reshape(-1, sum(sizes), n_rows)
    upper = np.zeros((sum(sizes), sum(sizes), n_rows))
    for block, (j, k) in zip(blocks, pairs(len(sizes)), strict=True):
        upper[parts[j], parts[k]] = block
    values, vectors = np.linalg.eigh(upper.T)
    return np.ascontiguousarray(values.T), np.ascontiguousarray(vectors.T)


def _jacobi_svd(matrices: Array) -> tuple[Array, Array, Array]:
    """Singular values (m, rows) and vectors (m, m, rows) and (m, k, rows) of (m, k, rows) correlations, m ≤ k.

    One-sided Jacobi rotations, made in all rows at once, are several times quicker than a LAPACK call for each.
    """
    m, k, n_rows = matrices.shape
    work = np.concatenate([matrices, np.broadcast_to(np.eye(m)[:, :, None], (m, m, n_rows))], axis=1)
    for _ in range(30):
        settled = True
        for a, b in combinations(work, 2):
            cross = 2 * np.einsum("kn,kn->n", a[:k], b[:k])
            if not np.abs(cross).max() > 1e-14:
                continue
            settled, gap = False, np.einsum("kn,kn->n", b[:k], b[:k]) - np.einsum("kn,kn->n", a[:k], a[:k])
            tangent = cross / (gap + np.copysign(np.sqrt(gap**2 + cross**2) + 1e-30, gap))
            cosine, turned = 1 / np.sqrt(1 + tangent**2), tangent * a
            a -= tangent * b
            b += turned
            a *= cosine
            b *= cosine
        if settled:
            break
    values = np.sqrt(np.einsum("mkn,mkn->mn", work[:, :k], work[:, :k]))
    return values, work[:, k:], work[:, :k] / np.maximum(values, 1e-100)[:, None]
