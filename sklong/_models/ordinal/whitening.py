"""Whitening the residuals of all responses in a row by their covariance V."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from sklong._arrays import Array
from sklong._models.ordinal.association import Association, cut_covariance, pairs
from sklong._models.ordinal.margins import Margin

LEAST_WITHIN = 0.2  # the least eigenvalue of the correlation between responses


def spans(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


class Whitening:
    """Some rows' margins, and the symmetric inverse root of the correlation left once each response is whitened.

    A symmetric root makes the fit indifferent to the order of the responses. `y` is (response, rows), with −1 for an
    empty cell, whose components are zero in every result.
    """

    def __init__(self, margins: list[Margin], y: Array, association: Association | None, z: Array) -> None:
        self.margins, self.y = margins, y
        sizes = [len(margin.eta) for margin in margins]
        self.parts = spans(sizes)
        self.seen = np.repeat(y >= 0, sizes, axis=0)  # (component, rows)
        self.root: Array | None = None
        self.n_bounded = self.n_shrunk = 0
        if association is not None:
            values, vectors = np.linalg.eigh(self._between(association, z))
            shrink = (1 - LEAST_WITHIN) / np.maximum(-values[:, :1], 1 - LEAST_WITHIN)
            self.n_shrunk = int((shrink < 1).sum())
            vectors *= (1 + shrink * values)[:, None] ** -0.25
            self.root = vectors @ vectors.transpose(0, 2, 1)

    def _between(self, association: Association, z: Array) -> Array:
        """The lower triangle of the correlation less the identity, (rows, component, component)."""
        out = np.zeros((len(self.seen), *self.seen.shape))
        tails, jumps = [margin.tails for margin in self.margins], [margin.jumps for margin in self.margins]
        bounded = np.zeros(self.y.shape[1], dtype=bool)
        for pair, (j, k) in enumerate(pairs(len(self.margins))):
            covariance, held = cut_covariance(association, pair, tails[j], tails[k], z)
            both = (self.y[j] >= 0) & (self.y[k] >= 0)
            half = np.einsum("ain,ijn->ajn", jumps[j], covariance * both)
            out[self.parts[k], self.parts[j]] = np.einsum("bjn,ajn->ban", jumps[k], half)
            bounded |= held & both
        self.n_bounded = int(bounded.sum())
        return out.transpose(2, 0, 1)

    def mix(self, values: Array) -> Array:
        """Finish whitening (component, rows) values that are whitened within each response."""
        values = values * self.seen
        return values if self.root is None else np.einsum("nab,bn->an", self.root, values) * self.seen

    @cached_property
    def residual(self) -> Array:
        """(component, rows)."""
        return self.mix(np.vstack([margin.residual(y) for margin, y in zip(self.margins, self.y, strict=True)]))

    def changes(self, residual: Array) -> list[Array]:
        """Per response, the change of probabilities that whitened residuals stand for."""
        if self.root is not None:
            residual = np.linalg.solve(self.root, residual.T[:, :, None])[:, :, 0].T
        return [margin.change(residual[part]) for margin, part in zip(self.margins, self.parts, strict=True)]
