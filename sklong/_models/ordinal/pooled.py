"""The paper's structure (5.5): any two category indicators have correlation α at different waves, and φ at one wave
in two members of a household.

Between the whitened residuals of two rows that is α or φ times g g', where g is each row's `loading`.
"""

from typing import Any

import numpy as np

from sklong._arrays import Array, run_starts, sum_by
from sklong._models.ordinal.margins import Margin
from sklong._models.ordinal.padding import PaddedBlock
from sklong._models.ordinal.serial import Structure, WorkingCorrelation
from sklong._models.ordinal.whitening import Whitening


def _spread(margin: Margin) -> Array:
    """Standard deviations of the indicators of all categories but the last."""
    below, above = margin.tails
    return np.sqrt(margin.mean[:-1] * (above + np.vstack([np.zeros_like(below[:1]), below[:-1]])))


def loading(white: Whitening) -> Array:
    """The indicators' standard deviations, whitened: (component, rows)."""
    parts = [np.einsum("kjn,jn->kn", m.scores[:, :-1] - m.scores[:, -1:], _spread(m)) for m in white.margins]
    return white.mix(np.vstack(parts))


def capped(g: Array, strength: float) -> Array:
    """Shorten the loadings for which `strength` times g'g is above 1."""
    return g / np.sqrt(np.maximum(strength * (g**2).sum(axis=0), 1.0))


class Pooled(Structure):
    def products(self, block: PaddedBlock, values: Array) -> Array:
        """Per component on average: squares, products between a subject's waves, and between members at a wave."""
        assert block.visit is not None
        weighted, spread = values if block.inverse is None else values * block.inverse, block.padded(values)
        between_waves = np.vdot(block.padded(weighted)[:, 1:], np.cumsum(spread[:, :-1], axis=1))
        totals = sum_by(block.visit, weighted.T, block.visit.max() + 1)
        between_members = ((totals**2).sum() - (weighted**2).sum()) / 2
        return np.array([(weighted * values).sum(), between_waves, between_members]) / len(values)

    def sums(self, block: PaddedBlock, white: Whitening) -> tuple[Any, ...]:
        residuals = [
            ((y == np.arange(len(margin.eta))[:, None]) - margin.mean[:-1]) / _spread(margin)
            for margin, y in zip(white.margins, block.y, strict=True)
        ]
        largest = (loading(white) ** 2).sum(axis=0).max(where=block.weights > 0, initial=1.0)
        return self.products(block, np.vstack(residuals) * white.seen * np.sqrt(block.weights)), [largest]

    def estimate(self, sums: tuple[Any, ...], pairs: tuple[Any, ...]) -> WorkingCorrelation:
        """(5.58), then shrunk until the matrix is positive definite for the largest household and loading."""
        scale, *moments = self.mean(sums[0], *pairs)
        raw = np.array(moments) / scale if scale > 1e-20 else np.zeros(2)
        limit, n = (1 - self.least) / max(sums[1]), self.n_members
        phi = float(np.clip(raw[1], -limit / (n - 1), limit)) if n > 1 else 0.0
        room = max(limit + (n - 1) * phi, 0.0) / n
        alpha = float(np.clip(raw[0], -room / max(self.n_slots - 1, 1), room))
        faults = [
            f"{name} is {before:.3g}, and was shrunk to {after:.3g}"
            for name, before, after in list(zip(("alpha", "phi"), raw, (alpha, phi), strict=True))[: 1 + (n > 1)]
            if before != after
        ]
        return WorkingCorrelation(alpha, phi if n > 1 else None, faults, largest=max(sums[1]))

    def solve(self, correlation: WorkingCorrelation, block: PaddedBlock, white: Whitening, z: Array) -> Array:
        """Sherman and Morrison's formula for the row, the household's wave and the household in turn."""
        assert block.visit is not None
        alpha, phi = correlation.own, correlation.household or 0.0
        g = capped(loading(white), 1 / correlation.largest)  # rows of weight 0, or a held estimate, may pass it
        length = (g**2).sum(axis=0)[:, None]
        rows = np.hstack([length, np.einsum("dn,pdn->np", g, z)]) / (1 - phi * length)
        visits = sum_by(block.visit, rows, block.visit.max() + 1)
        visits /= 1 + (phi - alpha) * visits[:, :1]
        home = np.empty(len(visits), dtype=np.intp)
        home[block.visit] = block.home[block.person]
        homes = np.add.reduceat(visits, run_starts(home)[:-1], axis=0)
        across = (alpha * homes[:, 1:] / (1 + alpha * homes[:, :1]))[home]
        common = (across + (phi - alpha) * (visits[:, 1:] - visits[:, :1] * across))[block.visit]
        return z - g * np.ascontiguousarray((common - phi * (rows[:, 1:] - rows[:, :1] * common)).T)[:, None]
