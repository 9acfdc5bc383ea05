"""An orthonormal basis for the covariates, which makes fits indifferent to units and finds collinear columns."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
COLLINEAR = 1e-11


@dataclass(frozen=True)
class Basis:
    """Working columns are ``(x - shift) @ rotation``; coefficients on x are ``back @ working coefficients``."""

    shift: Array  # (terms,)
    rotation: Array  # (terms, rank)
    kept: Array  # (terms,) False for a collinear column

    @property
    def rank(self) -> int:
        return self.rotation.shape[1]

    @property
    def back(self) -> Array:
        back = self.rotation.copy()
        back[:1] -= self.shift @ self.rotation  # the shift is zero unless the first column is the intercept
        return back

    def apply(self, x: Array) -> Array:
        """Working columns for an array whose last axis is terms."""
        return (x - self.shift) @ self.rotation


def basis_from_gram(gram: Array, shift: Array) -> Basis:
    """Gram-Schmidt, in column order, from the mean cross products of the shifted columns."""
    size = len(gram)
    rotation = np.zeros((size, size))
    kept = np.zeros(size, dtype=bool)
    for j in range(size):
        overlap = gram[j, :j] @ rotation[:j, :j]
        rest = gram[j, j] - overlap @ overlap
        if rest > max(COLLINEAR * gram[j, j], (1e-14 * shift[j]) ** 2):
            kept[j] = True
            rotation[:j, j] = -rotation[:j, :j] @ overlap
            rotation[j, j] = 1.0
            rotation[:, j] /= np.sqrt(rest)
    return Basis(shift, rotation[:, kept], kept)


def basis_of(x: Array, weight: Array | None, intercept: bool) -> Basis:
    """The basis of a (rows, terms) matrix whose first column is ones if `intercept`."""
    weight = np.ones(len(x)) if weight is None else weight
    share = weight / max(weight.sum(), 1e-300)
    shift = np.zeros(x.shape[1])
    if intercept:
        shift[1:] = share @ x[:, 1:]
    centred = (x - shift) * np.sqrt(share)[:, None]
    return basis_from_gram(centred.T @ centred, shift)
