"""Panels with time-dependent covariates of each type."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sklong._arrays import Array
from sklong._messages import check_choice, check_number
from sklong.datasets._frame import generator, long_frame


def make_gmm_panel(
    n_subjects: int = 500,
    n_waves: int = 5,
    *,
    types: Sequence[str] = ("I", "II", "III", "IV"),
    coef: Any = 0.5,
    intercept: float = 0.0,
    family: str = "gaussian",
    carryover: float = 1.0,
    feedback: float = 0.5,
    autocorrelation: float = 0.5,
    subject_sd: float = 2.0,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate covariates with carry-over and feedback, and outcomes whose marginal coefficients are known exactly.

    Each covariate is a stationary AR(1) with standard normal innovations. The error is a subject effect, plus a
    standard normal shock, plus the carry-over; it is independent of the covariates at its own wave. With
    ``types=["II"]`` and ``coef=1.5`` the outcome is y[t] = x[t] + x[t − 1] + subject effect + shock.

    Parameters
    ----------
    n_subjects, n_waves : int
        The size of the panel.
    types : sequence of {"I", "II", "III", "IV"}, default=("I", "II", "III", "IV")
        One per covariate. Type II has carry-over, IV has feedback, III has both and I has neither.
    coef : float or sequence of float, default=0.5
        The marginal coefficients, for all covariates or for each.
    intercept : float, default=0.0
        The marginal intercept.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        The last two turn the error into an outcome by a Gaussian copula, under the logit and the log link. Their
        moments hold dμ/dη, which depends on every covariate, so only those that all the types share are exactly valid.
    carryover : float, default=1.0
        The effect of the previous wave's covariate on the error, given the present one.
    feedback : float, default=0.5
        The correlation of a covariate's innovation with the previous wave's shock. With k such covariates, each
        responds to its own kth of the shock's variance.
    autocorrelation : float, default=0.5
        Of each covariate, one wave apart.
    subject_sd : float, default=2.0
        The standard deviation of the subject effect.
    missed : float, default=0.0
        The share of rows to remove completely at random.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``x1``, ``x2``, ... and ``y``.

    Examples
    --------
    >>> from sklong.datasets import make_gmm_panel
    >>> list(make_gmm_panel(100, types=["II", "IV"], random_state=0).columns)
    ['id', 'wave', 'x1', 'x2', 'y']
    """
    types = [types] if isinstance(types, str) else list(types)
    for kind in types:
        check_choice("Each of types", kind, ("I", "II", "III", "IV"))
    if np.size(coef) not in (1, len(types)):
        raise ValueError(f"coef has {np.size(coef)} values, but types has {len(types)}. Give one, or one per type.")
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    check_number("carryover", carryover, -1e6, 1e6)
    check_number("feedback", feedback, -1, 1)
    check_number("autocorrelation", autocorrelation, -1, 1, strict=True)
    check_number("subject_sd", subject_sd, 0)
    rng = generator(n_subjects, n_waves, random_state)

    shape = (n_subjects, n_waves + 1)  # with a wave before the first
    n_fed, n_carried = (sum(kind in kinds for kind in types) for kinds in (("III", "IV"), ("II", "III")))
    shocks = list(rng.standard_normal((max(n_fed, 1), *shape)))
    error = subject_sd * rng.standard_normal((n_subjects, 1)) + np.sum(shocks, axis=0)[:, 1:] / np.sqrt(len(shocks))
    eta, columns = np.full(error.shape, float(intercept)), {}
    for j, (kind, slope) in enumerate(zip(types, np.broadcast_to(coef, len(types)), strict=True)):
        x = rng.standard_normal(shape)
        if kind in ("III", "IV"):
            x[:, 1:] = feedback * shocks.pop()[:, :-1] + np.sqrt(1 - feedback**2) * x[:, 1:]
        x[:, 0] /= np.sqrt(1 - autocorrelation**2)
        for t in range(n_waves):
            x[:, t + 1] += autocorrelation * x[:, t]
        if kind in ("II", "III"):
            error += carryover * (x[:, :-1] - autocorrelation * x[:, 1:])  # has variance 1, and is independent of x[t]
        columns[f"x{j + 1}"] = x[:, 1:]
        eta += slope * x[:, 1:]
    spread = np.sqrt(subject_sd**2 + 1 + n_carried * carryover**2)
    y = eta + error if family == "gaussian" else _discrete(eta, special.ndtr(error / spread), family)
    return long_frame(columns | {"y": y}, missed, rng)


def _discrete(eta: Array, quantile: Array, family: str) -> Array:
    from scipy.stats import poisson

    return np.asarray(
        quantile > special.expit(-eta) if family == "binomial" else poisson.ppf(quantile, np.exp(eta)), int
    )
