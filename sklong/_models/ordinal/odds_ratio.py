"""One local odds ratio between any two waves of a response: the uniform structure of R's multgee.

The ratio comes once from the raw tables of each two waves. A subject's covariance at two waves is that of the table
with this ratio and its own fitted margins, so no pair can pass the bounds that the margins allow.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from sklong._arrays import Array
from sklong._models.ordinal.margins import Margin
from sklong._models.ordinal.padding import PaddedBlock
from sklong._models.ordinal.raking import largest_log_ratio, raked
from sklong._models.ordinal.serial import Blockwise, WorkingCorrelation
from sklong._models.ordinal.whitening import Whitening
from sklong._notes import note

LEAST = 0.01  # the least eigenvalue of a subject's correlation


def correlations(ratio: float, margin: Margin, rows: Array) -> Array:
    """Of the whitened residuals, (subject, position × component, the same). `rows` is (subject, position), or −1."""
    (n, length), d = rows.shape, len(margin.eta)
    later, earlier = np.tril_indices(length, -1)
    pair, who = np.nonzero(((rows[:, later] >= 0) & (rows[:, earlier] >= 0)).T)
    s, t = rows[who, later[pair]], rows[who, earlier[pair]]
    tables = raked(np.log(ratio), margin.mean.take(s, axis=1), margin.mean.take(t, axis=1))
    half = np.einsum("ajn,jln->aln", margin.scores.take(s, axis=2), tables)
    out = np.zeros((n, length, d, length, d))
    out[who, later[pair], :, earlier[pair]] = np.einsum("aln,bln->nab", half, margin.scores.take(t, axis=2))
    lower = out.reshape(n, length * d, -1)
    return lower + lower.transpose(0, 2, 1) + np.eye(length * d)


def repair(matrices: Array) -> Array:
    """Shrink towards the identity, in place, the matrices that are not safely positive definite. Says which."""
    identity = np.eye(matrices.shape[1])
    try:
        np.linalg.cholesky(matrices - LEAST * identity)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(matrices)[:, :1, None]
        bad = least[:, 0, 0] < LEAST
        matrices[bad] = identity + (matrices[bad] - identity) * (1 - np.clip(-least[bad], LEAST, 0.5)) / (
            1 - least[bad]
        )
        return bad
    return np.zeros(len(matrices), dtype=bool)


class LocalOddsRatio(Blockwise):
    fixed = True

    def pairs(self, block: PaddedBlock) -> tuple[Array, ...]:
        """The weighted table of each two waves."""
        indicators = block.y[0] == np.arange(self.sizes[0] + 1)[:, None]
        return (self.products(block, indicators * np.sqrt(block.weights))[0][np.tril_indices(self.n_slots, -1)],)

    def estimate(self, sums: tuple[Any, ...], pairs: tuple[Any, ...]) -> WorkingCorrelation:
        """Maximum likelihood in the log-linear model that has each table's own margins, and the association c j l."""
        varies = (np.count_nonzero(pairs[0].sum(axis=1), axis=1) > 1) & (
            np.count_nonzero(pairs[0].sum(axis=2), axis=1) > 1
        )
        if not varies.any():
            note("No two waves share subjects whose outcomes vary at both, so the local odds ratio is set to 1.")
            return WorkingCorrelation(1.0)
        tables = np.moveaxis(pairs[0][varies], 0, -1)
        totals, ranks = tables.sum(axis=(0, 1)), np.arange(len(tables))
        margins = tables.sum(axis=1) / totals, tables.sum(axis=0) / totals

        def score(c: float) -> float:
            return ranks @ (tables - raked(c, *margins) * totals).sum(axis=2) @ ranks / totals.sum()

        edge = np.copysign(largest_log_ratio(len(tables)), first := score(0.0))
        if abs(first) < 1e-14:
            return WorkingCorrelation(1.0)
        if score(edge) * np.sign(edge) > -1e-9:
            ratio = float(np.exp(edge))
            return WorkingCorrelation(ratio, faults=[f"the local odds ratio is held at its limit of {ratio:.3g}"])
        return WorkingCorrelation(float(np.exp(brentq(score, 0.0, edge, xtol=1e-13))))

    def matrices(self, ratio: float, block: PaddedBlock, white: Whitening) -> tuple[Array, Array]:
        """Each subject's correlation, and whether it was repaired."""
        found = correlations(ratio, white.margins[0], block.padded(np.arange(1, len(block.rows) + 1)).T - 1)
        return found, repair(found)

    def solve(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        out = np.linalg.solve(self.matrices(correlation.own, block, white)[0], block.by_subject(z))
        return out.reshape(len(out), block.width, -1, len(z))[block.person, block.slot].T
