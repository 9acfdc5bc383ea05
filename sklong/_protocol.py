"""What the tools may know of a fit.

Whatever the tools take has one method, ``__sklong__()``, which returns a `Forecaster` or a `Model`, and raises
NotFittedError before ``fit``. The tools read nothing else that is private. An object that stands in for a fit, such as
estimates pooled over imputations, returns a fit's `Model` with some fields replaced.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sklong._arrays import Array

if TYPE_CHECKING:
    from sklong._data.panel import Panel, Schema
    from sklong._engine.equations import Fit
    from sklong._results.summary import Summary


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecaster:
    """A fit whose ``predict`` and ``predict_proba`` take ``observed``, ``groups`` and ``time``."""

    estimator: Any  # for its public arguments, attributes and methods
    responses: list[str]
    no_conditional: str | None  # why it makes no conditional predictions
    scoring_target: Callable[[Any, Any], Any]  # from X and y to y on the scale of the predictions
    members: Sequence[Any] = ()  # of a wrapper: the fits whose coefficients are its own
    schema: "Schema | None" = None  # how it reads keys; None if it leaves that to its members

    def __sklong__(self) -> "Forecaster":
        return self

    @property
    def name(self) -> str:
        return type(self.estimator).__name__


@dataclass(frozen=True, eq=False)
class Scales:
    """How the summary treats each parameter."""

    log_ratio: Array  # exp(this × the parameter) is its ratio; NaN if it has none
    reference: Array  # the value that it is tested against
    latent_sd: Array  # whether it is a σ whose test and interval are those of σ² / (1 + σ²)

    @classmethod
    def of_coefficients(cls, size: int) -> "Scales":
        return cls(np.ones(size), np.zeros(size), np.zeros(size, dtype=bool))


@dataclass(frozen=True, eq=False)
class QuasiLikelihood:
    """Under independence at a fit's own estimates, with unit scale."""

    value: float
    information: Array  # in the working parameters
    basis: tuple[Any, ...]  # models can be compared only if they share this: family, rows and outcomes
    scale: float | None  # the one to divide by; None if it must be estimated


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(Forecaster):
    """A fit with parameters and their covariance."""

    schema: "Schema"  # how it reads X, and its terms
    params: pd.Series
    covariance: Array  # NaN for a parameter with no standard error
    df: float | None  # of t; None for the normal
    link: str
    scales: Scales
    null: Array | None  # (parameters, k) directions that the data do not determine; None if the fit did not say
    converged: bool
    summary: Callable[[float, bool], "Summary"]  # from level and exponentiate

    marginal: Callable[["Panel", Array], list[Array]]  # per response, predictions at any value of `uncertain`
    uncertain: tuple[Array, Array]  # all the estimates that those depend on, `params` first, and their covariance
    keyed: bool  # they need subject and time
    bounded: bool  # they are probabilities or proportions

    likelihood: Mapping[str, Any] | None
    n_units: int  # independent ones: subjects, households, clusters or PSUs
    # Diagnostics need the data again. The arguments of the first two are X, y, sample_weight, groups and time.
    read: Callable[..., "Panel"]
    solve_again: Callable[..., tuple["Panel", "Fit"]]  # refuses other data than the fit's
    residuals: Callable[["Panel"], tuple[Array, Array]]  # and their standard deviations at unit scale
    quasi_likelihood: Callable[["Panel", "Fit"], QuasiLikelihood]
    state: Mapping[str, Any]  # the method's own, for a tool made for that method
    prepare: Callable[[Any], Any] | None = None  # of a stand-in for Pipelines: from X to X as it reaches the model

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def df_for(self, combinations: Array) -> float | None:
        """The denominator degrees of freedom for a joint test of these rows of weights."""
        return self.df
