"""Correlation between waves and between household members, as blocks on the whitened residuals."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import eigh

from sklong._arrays import Array
from sklong._engine.batching import slices
from sklong._linalg import REPAIRED, block_diagonal, cross_products, positive_definite
from sklong._models.ordinal.padding import PaddedBlock
from sklong._models.ordinal.whitening import Whitening
from sklong._notes import note


@dataclass(frozen=True)
class WorkingCorrelation:
    """A working correlation, and what was wrong with its raw estimate."""

    own: Any  # α, the block B, or under unstructured the whole matrix
    household: Any = None  # φ, or the block of two members at one wave
    faults: list[str] = field(default_factory=list)
    matrices: tuple[Array, Array | None] | None = None  # over all slots: of one subject, and of two members
    largest: float = 1.0  # under pooled, the largest squared loading that it allows for


@dataclass(frozen=True)
class Structure:
    """A way to estimate a working correlation R from sums over blocks, and to solve with it."""

    corr: str
    sizes: list[int]  # components per response
    n_slots: int  # the most waves that a subject or household spans
    n_members: int  # in the largest household
    lost: int  # degrees of freedom to take off
    fixed: ClassVar[bool] = False  # the estimate comes from `pairs` alone, and so does not move with the coefficients

    @property
    def least(self) -> float:
        """The least eigenvalue allowed. Blocks have many, and a small one would give its contrast all the weight."""
        return REPAIRED if sum(self.sizes) == 1 else 0.05

    def products(self, block: PaddedBlock, values: Array) -> Array:
        """Sums of products of (component, rows) values, over whatever pairs `estimate` needs.

        Under dropout, two waves of a subject have the later one's weight, and two members the product of theirs.
        """
        raise NotImplementedError

    def sums(self, block: PaddedBlock, white: Whitening) -> tuple[Any, ...]:
        return (self.products(block, white.residual * (white.seen * np.sqrt(block.weights))),)

    def pairs(self, block: PaddedBlock) -> tuple[Array, ...]:
        """The number and the weight of the pairs behind `products`."""
        seen = np.repeat(block.y >= 0, self.sizes, axis=0)
        return self.products(block, seen * np.sign(block.weights)), self.products(block, seen * np.sqrt(block.weights))

    def mean(self, products: Array, count: Array, weight: Array) -> Array:
        """Zero without pairs, and uncorrected with no more pairs than coefficients."""
        divisor = weight * np.where(count > self.lost, 1 - self.lost / np.maximum(count, 1), 1.0)
        return products / np.where((count > 1e-9) & (divisor > 0), divisor, np.inf)

    def estimate(self, sums: tuple[Any, ...], pairs: tuple[Any, ...]) -> WorkingCorrelation:
        raise NotImplementedError

    def solve(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        """R⁻¹ z for z of shape (column, component, rows)."""
        raise NotImplementedError

    def gram(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        """z R⁻¹ z', which may overwrite z."""
        gram = np.dot(z.reshape(len(z), -1), self.solve(correlation, block, white, z).reshape(len(z), -1).T)
        return (gram + gram.T) / 2


def lagged(blocks: Array, lag: Array) -> Array:
    """The matrices (..., waves × d, waves × d) with ``blocks[lag]`` where lag ≥ 0, and the transposes elsewhere."""
    table = np.concatenate([blocks, blocks[:0:-1].transpose(0, 2, 1)])
    size = lag.shape[-1] * blocks.shape[-1]
    return table[lag].swapaxes(-3, -2).reshape(*lag.shape[:-2], size, size)


def powers(block: Array, n: int) -> Array:
    """B⁰ to Bⁿ⁻¹."""
    out = np.eye(len(block))[None]
    while len(out) < n:
        out = np.concatenate([out, out @ (out[-1] @ block)])
    return out[:n]


def _inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    if values[-1] < 1e-20:  # an exact fit has no correlation to estimate
        return np.zeros_like(matrix)
    return (vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))) @ vectors.T


class Blockwise(Structure):
    """Exchangeable, ar1 and unstructured."""

    def products(self, block: PaddedBlock, values: Array) -> Array:
        """(own or two members, slot, slot, component, component)."""
        width, d = block.width, len(values)
        spread = weighted = block.padded(values).reshape(-1, len(block.subjects)).T
        if block.inverse is not None:
            weighted = block.padded(values * block.inverse).reshape(-1, len(block.subjects)).T
        own, slot = weighted.T @ spread, np.tile(np.arange(width), d)
        parts = [np.where(slot[:, None] >= slot, own, own.T)]
        if self.n_members > 1:
            totals = block.by_home(weighted)
            parts.append(totals.T @ totals - (own if weighted is spread else weighted.T @ weighted))
        out = np.zeros((len(parts), self.n_slots, self.n_slots, d, d))
        out[:, :width, :width] = np.reshape(parts, (-1, d, width, d, width)).transpose(0, 2, 4, 1, 3)
        return out

    def estimate(self, sums: tuple[Any, ...], pairs: tuple[Any, ...]) -> WorkingCorrelation:
        stacked, n, d = np.array([sums[0], *pairs]), self.n_slots, sum(self.sizes)
        lag = np.subtract.outer(np.arange(n), np.arange(n))
        scale = _inverse_root(self.mean(*stacked[:, 0, lag == 0].sum(axis=1)))

        def block(who: int, where: Array, twice: bool = False) -> Array:
            return scale @ self.mean(*stacked[:, who, where].sum(axis=1) / (1 + twice)) @ scale

        def free(who: int) -> Array:
            return (scale @ self.mean(*stacked[:, who]) @ scale).swapaxes(1, 2).reshape(n * d, n * d)

        needed = lag != 0 if self.corr == "unstructured" else lag == 1
        met = pairs[0][0][needed].any(axis=(1, 2))
        if not (met.all() if self.corr == "unstructured" else met.any()):
            note(f"Some of the waves that corr={self.corr!r} compares share no subject; their correlation is set to 0.")
        faults: list[str] = []
        if self.corr == "exchangeable":
            values, vectors = np.linalg.eigh(block(0, lag != 0, twice=True))
            own = (vectors * self._inside(values, -1 / max(n - 1, 1), faults)) @ vectors.T
            matrix = lagged(np.array([np.eye(d), own]), np.abs(np.sign(lag)))
        elif self.corr == "ar1":
            left, values, right = np.linalg.svd(block(0, lag == 1))
            own = (left * self._inside(values, -1.0, faults)) @ right
            matrix = lagged(powers(own, n), lag)
        else:
            own = matrix = self._definite(np.where(np.kron(lag == 0, np.ones((d, d))), np.eye(n * d), free(0)), faults)
        if self.n_members == 1:
            return WorkingCorrelation(own, None, faults, (matrix, None))

        together = block(1, lag == 0, twice=True)
        if self.corr == "exchangeable":
            shared = lagged(np.array([together, block(1, lag != 0, twice=True)]), np.abs(np.sign(lag)))
        else:
            shared = lagged(powers(own, n) @ together, lag) if self.corr == "ar1" else free(1)
        shared = self._attainable(shared, matrix, faults)
        return WorkingCorrelation(own, np.einsum("tatb->ab", shared.reshape(n, d, n, d)) / n, faults, (matrix, shared))

    def _inside(self, values: Array, low: float, faults: list[str]) -> Array:
        """Reflect values back into the range from `low` to 1."""
        edge = np.where(values > 0, 1.0, low)
        outside = values / edge > 1 - self.least
        if outside.any():
            worst = values[np.argmax(values / edge)]
            faults.append(f"a correlation between waves is {worst:.3g}, near or past its limits of {low:.3g} and 1")
        return np.where(outside, edge * (1 - np.clip(values / edge - 1, self.least, 0.5)), values)

    def _definite(self, matrix: Array, faults: list[str]) -> Array:
        """Reflect negative eigenvalues, and make the diagonal blocks the identity again."""
        if (least := np.linalg.eigvalsh(matrix)[0]) >= self.least:
            return matrix
        faults.append(f"the least eigenvalue of the correlation between waves is {least:.3g}")
        matrix, n, d = positive_definite(matrix, self.least), self.n_slots, sum(self.sizes)
        scale = block_diagonal([_inverse_root(own) for own in np.einsum("tatb->tab", matrix.reshape(n, d, n, d))])
        return scale @ matrix @ scale

    def _attainable(self, shared: Array, own: Array, faults: list[str]) -> Array:
        """The nearest correlation between members under which the largest household is positive definite."""
        values, vectors = eigh(shared, own)
        inside = np.clip(values, -0.9 / (self.n_members - 1), 0.9)
        if (inside == values).all():
            return shared
        faults.append(f"the correlation between members is too strong for a household of {self.n_members}")
        return (own @ vectors * inside) @ (own @ vectors).T

    def _inverses(self, correlation: WorkingCorrelation, block: PaddedBlock) -> Array:
        """For each pattern of seen cells, that of the part of R which members do not share."""
        assert correlation.matrices is not None
        seen = np.repeat(block.patterns[0], np.tile(self.sizes, block.width), axis=1)
        size, (own, shared) = seen.shape[1], correlation.matrices
        both = seen[:, :, None] & seen[:, None]
        alone = (own if shared is None else own - shared)[:size, :size]
        return np.linalg.inv(np.where(both, alone, np.eye(size))) * both

    def _one_inverse(self, correlation: WorkingCorrelation, block: PaddedBlock) -> Array | None:
        """R⁻¹ by component and then slot, if it is the same for all subjects and their rows need no padding."""
        alone = correlation.matrices is not None and correlation.matrices[1] is None
        if not (alone and len(block.patterns[0]) == 1 and block.full):
            return None
        (inverse,) = self._inverses(correlation, block)
        return inverse.reshape(2 * (block.width, sum(self.sizes))).transpose(1, 0, 3, 2).reshape(inverse.shape)

    def gram(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        if (inverse := self._one_inverse(correlation, block)) is None:
            return super().gram(correlation, block, white, z)
        values, vectors = np.linalg.eigh(inverse)
        root, columns = (vectors * np.sqrt(np.maximum(values, 0.0))).T, z.reshape(len(z), len(inverse), -1)
        for at in slices(len(z), 2**17 // columns[0].size):  # in place, as a second array would not fit the cache
            columns[at] = root @ columns[at]
        return cross_products(columns.reshape(len(z), -1))

    def solve(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        """One inverse per pattern of seen cells, and Woodbury's identity for the part that members share."""
        if (inverse := self._one_inverse(correlation, block)) is not None:
            return (inverse @ z.reshape(len(z), len(inverse), -1)).reshape(z.shape)
        assert correlation.matrices is not None
        inverse, codes, shared = self._inverses(correlation, block), block.patterns[1], correlation.matrices[1]
        size = inverse.shape[1]
        each = inverse[codes] if len(inverse) > 1 else inverse
        out = each @ block.by_subject(z)
        if shared is not None:
            (counts, kind), shared = block.home_patterns, shared[:size, :size]
            totals = (counts @ inverse.reshape(len(inverse), -1)).reshape(-1, size, size)
            gain = np.linalg.solve(np.eye(size) + shared @ totals, shared[None])
            out -= each @ (gain[kind] @ block.by_home(out))[block.home]
        return out.reshape(len(out), block.width, -1, len(z))[block.person, block.slot].T
