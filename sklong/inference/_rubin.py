"""Rubin's rules, and the view that the tools have of a pooled fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._linalg import inverse_root
from sklong._protocol import Model


def barnard_rubin(share: Any, m: int, df_complete: float) -> Any:
    """Degrees of freedom for one estimate, `share` of whose total variance is due to the missing values."""
    observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - share)
    return observed / (1 + observed * share**2 / (m - 1))


def d1_df(increase: float, k: int, m: int, df_complete: float) -> float:
    """Denominator degrees of freedom for a test of `k` hypotheses, whose variance rose by `increase` on average."""
    t, observed = k * (m - 1), (df_complete + 1) / (df_complete + 3) * df_complete
    if t > 4:
        a = increase * t / (t - 2)
        c1, c2, b = observed - 2 * (1 + a), observed - 4 * (1 + a), 1 + a
        if c2 > 0:  # Reiter (2007)
            terms = c1 / (b**2 * c2) + 8 * c1 / (b * c2**2) + 4 / (b * c2) + 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    # Where his expansion is undefined, Li, Raghunathan and Rubin's are combined with those of the observed data, as
    # Barnard and Rubin do for one estimate.
    r = max(increase, 1e-12)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    return 1 / (1 / large + (1 + increase) / observed)


@dataclass(frozen=True, kw_only=True, eq=False)
class PooledModel(Model):
    """Its `covariance` is the total one, and its `df` the least of any parameter."""

    within: Array  # the mean of the fits' covariances
    deviations: Array  # (imputations, `uncertain`) scaled so that their cross-product is (1 + 1/m) B
    df_complete: float

    def df_of_share(self, share: Any) -> Any:
        return barnard_rubin(np.clip(share, 0, 1 - 1e-12), len(self.deviations), self.df_complete)

    def _parts(self, combinations: Array) -> tuple[Array, float, int]:
        """The covariance within imputations, the mean relative increase in variance, and the rank."""
        within = combinations @ np.nan_to_num(self.within) @ combinations.T
        root = inverse_root(within)
        spread = np.nan_to_num(self.deviations[:, : len(self.params)]) @ combinations.T @ root
        return within, float((spread**2).sum()) / max(root.shape[1], 1), root.shape[1]

    def df_for(self, combinations: Array) -> float:
        """One hypothesis has Barnard and Rubin's, so that its test is the summary's."""
        _, increase, rank = self._parts(combinations)
        if rank <= 1:
            return float(self.df_of_share(increase / (1 + increase)))
        return d1_df(increase, rank, len(self.deviations), self.df_complete)

    def d1_covariance(self, combinations: Array) -> Array:
        """For a joint test. A few imputations estimate B too poorly, so D1 takes it as proportional to the rest."""
        within, increase, _ = self._parts(combinations)
        return (1 + increase) * within
