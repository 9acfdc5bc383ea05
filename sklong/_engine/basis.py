"""An orthonormal basis for the covariates, which makes fits indifferent to units and finds collinear columns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks, LocalBlocks
from sklong._linalg import cross_products

# A column is collinear when the earlier ones explain all but this share of its sum of squares.
COLLINEAR = 1e-11
Columns = Callable[[Any], Iterable[tuple[Array, Array | None]]]


@dataclass(frozen=True)
class Basis:
    """Working columns are ``(x - shift) @ rotation``; coefficients on x are ``back @ working coefficients``."""

    shift: Array  # (terms,)
    rotation: Array  # (terms, rank)
    kept: Array  # (terms,) False for a collinear column
    null: Array  # (terms, collinear) combinations of the user's columns that are zero in every row
    ridge: Array  # (rank, rank) the penalty l2 on the coefficients but the intercept, per unit of weight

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


def basis_from_gram(gram: Array, shift: Array, intercept: bool, l2: float = 0.0) -> Basis:
    """Gram-Schmidt, in column order, from the mean cross products of the shifted columns."""
    size = len(gram)
    penalised = l2 * (np.arange(size) >= intercept)
    gram, rotation, null = gram + np.diag(penalised), np.zeros((size, size)), np.eye(size)
    kept, spread = np.zeros(size, dtype=bool), np.sqrt(np.diag(gram))
    for j in range(size):
        overlap = gram[j, :j] @ rotation[:j, :j]
        rest = gram[j, j] - overlap @ overlap
        null[:j, j] = -rotation[:j, :j] @ overlap
        if rest > max(COLLINEAR * gram[j, j], (1e-14 * shift[j]) ** 2):
            kept[j], rotation[:, j] = True, null[:, j] / np.sqrt(rest)
        else:
            null[:j, j] *= np.abs(null[:j, j]) * spread[:j] > 1e-6 * spread[j] + 1e-13 * abs(shift[j])
    rotation, null = rotation[:, kept], null[:, ~kept]
    if intercept:
        constant = null[0] - shift @ null
        null[0] = constant * (np.abs(constant) > 1e-9 * (np.abs(shift) + spread) @ np.abs(null))
    return Basis(shift, rotation, kept, null, (rotation.T * penalised) @ rotation)


def basis_of(x: Array, weight: Array | None, intercept: bool, l2: float = 0.0) -> Basis:
    """The basis of a (rows, terms) matrix whose first column is ones if `intercept`."""
    return bases_over(LocalBlocks([(x.T, weight)]), lambda columns: [columns], [intercept], l2)[0]


def bases_over(blocks: Blocks, columns: Columns, intercepts: Sequence[bool], l2: float = 0.0) -> list[Basis]:
    """A basis for each set of covariates that ``columns(block)`` lists, as (terms, rows) with row weights or None."""
    sums = blocks.total(_totals, columns)
    weights = [max(weight, 1e-300) for weight in sums[1::2]]
    shifts = [
        total / weight * (intercept * np.arange(len(total)) > 0)
        for total, weight, intercept in zip(sums[::2], weights, intercepts, strict=True)
    ]
    found = zip(blocks.total(_centred_grams, columns, shifts), weights, shifts, intercepts, strict=True)
    return [basis_from_gram(gram / weight, shift, intercept, l2) for gram, weight, shift, intercept in found]


def _totals(block: Any, columns: Columns) -> tuple[Any, ...]:
    sets = ((x, np.ones(x.shape[1]) if weight is None else weight) for x, weight in columns(block))
    return tuple(part for x, weight in sets for part in (x @ weight, weight.sum()))


def _centred_grams(block: Any, columns: Columns, shifts: list[Array]) -> tuple[Array, ...]:
    grams = []
    for (x, weight), shift in zip(columns(block), shifts, strict=True):
        centred = x - shift[:, None]
        if weight is not None:
            centred *= np.sqrt(weight)
        grams.append(cross_products(centred))
    return tuple(grams)
