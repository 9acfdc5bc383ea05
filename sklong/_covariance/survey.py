"""Design-based variance: Binder's linearisation and replicate weights."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array, sum_by


@dataclass(frozen=True)
class Clusters:
    """Primary sampling units in strata. Units with no row in the fit still count, as in a domain analysis."""

    psu: Array  # (subjects,)
    stratum: Array  # (psus,)
    sampled: Array  # (strata,) the sampling fraction, 0 with no finite population correction

    @property
    def df(self) -> int:
        """Units less strata, among those with rows in the fit."""
        present = np.unique(self.psu)
        return len(present) - len(np.unique(self.stratum[present]))

    def covariance(self, totals: Array) -> Array:
        """The variance of the total of weighted influences, given one row per PSU."""
        count = np.bincount(self.stratum)
        centres = sum_by(self.stratum, totals, len(count)) / count[:, None]
        centres[count == 1] = totals.mean(axis=0)
        factor = (1 - self.sampled) * count / np.maximum(count - 1, 1)
        spread = (totals - centres[self.stratum]) * np.sqrt(factor)[self.stratum, None]
        return spread.T @ spread


@dataclass(frozen=True)
class Replicates:
    weights: Array  # (rows, replicates)
    scale: Array  # (replicates,)
    mse: bool  # centre on the full-sample estimate, not on the replicates' mean

    @property
    def df(self) -> int:
        """The rank of the replicate weights, less one."""
        values = np.linalg.eigvalsh(self.weights.T @ self.weights)
        return int((values > 1e-10 * values[-1]).sum()) - 1

    def covariance(self, estimate: Array, estimates: Array) -> Array:
        """The spread of `estimates`, which has one row per replicate."""
        spread = (estimates - (estimate if self.mse else estimates.mean(axis=0))) * np.sqrt(self.scale)[:, None]
        return spread.T @ spread
