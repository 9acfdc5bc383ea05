"""Correlations within a cluster of subjects: nested, and block exchangeable (Li, Turner and Preisser, 2018).

A cluster's matrix is R = A + Z G Z'. A has one exchangeable block per subject, Z puts each row in its cell (its wave,
or under nested the one cell of the cluster), and G holds the correlation of different subjects by cell. By Woodbury's
identity R⁻¹z = A⁻¹(z − Z H Z'A⁻¹z), with H = (1 + G Z'A⁻¹Z)⁻¹ G, so time and memory are linear in a cluster's size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._structures.correlation import Correlation
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock
from sklong._structures.moments import ExchangeableMoments, by_wave, mean_products

LEAST = 0.1  # the share of its variance under A that a cluster's total keeps, however negative G is
Totals = list[tuple[Array, Array]]  # from each block: cells, and totals with those along the last axis


def cells_of(cell: Array) -> tuple[Array, Array]:
    """The distinct cells of a block's rows, and each row's position among them."""
    cells, code = np.unique(cell, return_inverse=True)
    return cells, code.reshape(cell.shape)


def cell_totals(block: WaveBlock, values: Array) -> Totals:
    """Totals by cell of (any, position, subject) values."""
    assert block.cells is not None
    cells, code = block.cells
    return [(cells, np.array([np.bincount(code.ravel(), each.ravel(), len(cells)) for each in values]))]


def gathered(parts: Totals, size: int) -> Array:
    out = np.zeros((len(parts[0][1]), size))
    for cells, totals in parts:
        out[:, cells] += totals
    return out


@dataclass(frozen=True)
class Nested(Correlation):
    alphas: dict[str, float]
    diagonal: float  # a subject's block of A is diagonal · I + own · J
    own: float
    gain: Array  # H, (cluster, cell, cell)

    def within(self, z: Array) -> Array:
        """A⁻¹z."""
        share = self.own / (self.diagonal + z.shape[-2] * self.own)
        return (z - share * z.sum(axis=-2, keepdims=True)) / self.diagonal

    def common(self, parts: Totals) -> Array:
        """H Z'A⁻¹z by cell, from the `cell_totals` of A⁻¹z."""
        n_clusters, width, _ = self.gain.shape
        totals = gathered(parts, n_clusters * width)
        return (self.gain @ totals.T.reshape(n_clusters, width, -1)).reshape(-1, len(totals)).T.copy()


@dataclass(frozen=True)
class NestedMoments(CorrelationEstimator):
    n_clusters: int
    width: int  # cells in a cluster
    by_wave: bool

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        """Subjects are weighted for dropout independently, so a pair of them takes the product of their weights."""
        values = residual if block.ipw is None else residual * block.ipw
        totals = values.sum(axis=0)
        scalars = [ExchangeableMoments().products(block, residual), totals @ totals, np.vdot(values, values)]
        return np.array(scalars), cell_totals(block, values[None])

    def _products(self, sums: tuple[Any, ...]) -> Array:
        """Over pairs within a subject, of two subjects in one cell, and of two subjects in different cells."""
        (own, subjects, rows), cells = sums[0], gathered(sums[1], self.n_clusters * self.width)[0]
        across = ((cells.reshape(-1, self.width).sum(axis=1) ** 2).sum() - subjects) / 2
        same = (cells @ cells - rows) / 2 if self.by_wave else 0.0
        return np.array([own, same, across - same])

    def _pairs(self, block: WaveBlock) -> tuple[Any, ...]:
        return *self.sums(block, block.present, None), *self.sums(block, block.present * np.sqrt(block.weights), None)

    def _attendance(self, block: WaveBlock) -> tuple[int, Array, Array]:
        """The subjects' length, their clusters, and each cluster's sum of Z'JZ over them."""
        assert block.cells is not None
        cells, code = block.cells
        clusters, at = np.unique(cells[code[0]] // self.width, return_inverse=True)
        ones = np.ones(code.shape)
        visits = by_wave(block, ones, self.width) if self.by_wave else ones.sum(axis=0, keepdims=True)
        products = np.zeros((len(clusters), self.width, self.width))
        for s, t in zip(*np.nonzero(np.tril(visits @ visits.T)), strict=True):
            products[:, s, t] = products[:, t, s] = np.bincount(at, visits[s] * visits[t], len(clusters))
        return len(code), clusters, products

    def prepare(self, blocks: Blocks) -> Any:
        pairs, attendance = blocks.total(self._pairs), dict[int, Array]()
        for length, clusters, products in blocks.collect(self._attendance):
            attendance.setdefault(length, np.zeros((self.n_clusters, self.width, self.width)))[clusters] += products
        count = self._products(pairs[:2])
        return count * (count > max(1e-13 * count.max(), 1e-6)), self._products(pairs[2:]), attendance

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        count, weight, attendance = counts
        subject, same, apart = mean_products(self._products(sums), count, weight, scale, lost)
        # A class with no pairs takes the value that leaves it out of the matrix.
        subject, same = subject if count[0] else apart, same if count[1] else apart
        raw = np.array([subject, same, apart])
        least = min(1 - same + (length - 1) * (subject - apart) for length in (0, max(attendance)))
        fault = None if least >= 1e-6 else f"it is {', '.join(f'{a:.3g}' for a in raw[count > 0])}"
        subject, same, apart = raw if fault is None else raw * (1 - np.clip(-least, 1e-3, 0.5)) / (1 - least)
        diagonal, own = 1 - same - subject + apart, subject - apart

        precision = np.zeros_like(attendance[max(attendance)])  # Z'A⁻¹Z
        for length, products in attendance.items():
            rows = products.sum(axis=2) / length
            precision += (rows[:, :, None] * np.eye(self.width) - own / (diagonal + length * own) * products) / diagonal
        between, share = (same - apart) * np.eye(self.width) + apart, 1.0
        if np.linalg.eigvalsh(between)[0] < 0:  # near its limit, the largest cluster would take all the weight
            share = (1 - LEAST) / max(-np.linalg.eigvals(between @ precision).real.min(), 1 - LEAST)
        between = share * between
        gain = np.linalg.solve(np.eye(self.width) + between @ precision, np.broadcast_to(between, precision.shape))
        names = (
            ("within_subject", "same_wave", "different_waves")
            if self.by_wave
            else ("within_subject", "", "between_subjects")
        )
        values = np.array([own + share * apart, share * same, share * apart]) / (1 - (1 - share) * same)
        alphas = {name: float(value) for name, value, n in zip(names, values, count, strict=True) if n}
        remark = "A negative correlation between subjects was shrunk to what the largest cluster allows."
        return CorrelationEstimate(Nested(alphas, diagonal, own, gain), fault, remark if share < 1 else None)
