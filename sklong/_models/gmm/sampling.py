"""Dependence between subjects, as GMM's tests must allow for it.

The weight matrix takes subjects as independent. If they are not, it is no longer the best one, but any weight matrix
gives consistent estimates. A test, though, needs the true variance of a total over subjects: that between the totals
of clusters, PSUs or replicates. Those may be few, so the tests are Hotelling's, by F.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._covariance.survey import Clusters, Replicates
from sklong._covariance.units import within
from sklong._data.panel import Panel
from sklong._linalg import inverse_root
from sklong._results.table import chi_square_test


@dataclass(frozen=True)
class Sampling:
    name: str  # of the units
    design: Clusters | Replicates  # replicates here have a row per subject, and multiply the subjects' weights

    @classmethod
    def of_clusters(cls, codes: Array) -> "Sampling":
        return cls("cluster", Clusters(codes, np.zeros(codes.max() + 1, dtype=np.intp), np.zeros(1)))

    @cached_property
    def df(self) -> int:
        return self.design.df

    def totals(self, pieces: Iterable[tuple[Array, Array]], size: int) -> Array:
        """(unit, size), from pieces that each have some subjects and their weighted values, (size, subject)."""
        design = self.design
        if isinstance(design, Replicates):
            return sum((values @ design.weights[subjects] for subjects, values in pieces), np.zeros((size, 1))).T
        out = np.zeros((len(design.stratum), size))
        for subjects, values in pieces:
            codes, sums = within(design.psu[subjects], values.T)
            out[codes] += sums
        return out

    def covariance(self, totals: Array) -> Array:
        """That of the whole sample's total."""
        design = self.design
        return design.covariance(totals[0], totals) if isinstance(design, Replicates) else design.covariance(totals)

    def variances(self, values: Array) -> Array:
        """Those of the totals of weighted values, (any, subject)."""
        return np.diag(self.covariance(self.totals([(np.arange(values.shape[1]), values)], len(values))))

    def t_squared(self, total: Array, totals: Array) -> float:
        """Hotelling's statistic that a total has mean zero. NaN if the units are too few for its length."""
        if len(total) > self.df:
            return np.nan
        root = inverse_root(self.covariance(totals), 1e-10)
        return float(((root.T @ total) ** 2).sum()) if root.shape[1] == len(total) else np.nan


def sampling_of(panel: Panel) -> Sampling | None:
    """None if the subjects are independent. A test is of the model and not of one population, so it has no fpc."""
    survey, first = panel.survey, panel.starts[:-1]
    if isinstance(survey, Clusters):
        return Sampling("PSU", replace(survey, sampled=np.zeros(len(survey.sampled))))
    if isinstance(survey, Replicates):
        weight, replicates = np.ones(len(first)) if panel.weight is None else panel.weight[first], survey.weights[first]
        factors = replicates / weight[:, None] * (weight.mean() / replicates.mean())
        return Sampling("replicate", Replicates(factors, survey.scale, mse=False))
    if panel.cluster is None or len(panel.cluster.ids) == panel.n_subjects:
        return None
    return Sampling.of_clusters(panel.cluster.codes)


def hotelling_test(t_squared: float, size: int, df: int, given: float = 0.0, n_given: int = 0) -> pd.Series:
    """The F test of `size` means, with a covariance on `df` degrees of freedom.

    If `n_given` of them, whose own statistic is `given`, are known to be zero, it is the test of the others.
    """
    denominator = df - size + 1
    return chi_square_test(denominator * max(t_squared - given, 0.0) / (df + given), size - n_given, denominator)
