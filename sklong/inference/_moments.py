"""Lai and Small's test of one set of moments against a smaller one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklong._messages import show
from sklong._models.gmm.access import fitted_gmm
from sklong._models.gmm.base import GMMEstimator
from sklong._models.gmm.sampling import hotelling_test
from sklong._notes import warn
from sklong._results.table import chi_square_test
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning


def moment_test(larger: Any, smaller: Any) -> pd.Series:
    """Test whether the moments that one GMM fit adds to another's are valid, as Lai and Small (2007) propose.

    The statistic is the difference of the two fits' Hansen's J, on as many degrees of freedom as there are added
    distinct moments. The test takes the smaller set as valid. With ``cluster`` or ``design`` it is an F test, which
    allows for the number of independent units.

    Parameters
    ----------
    larger, smaller : GMMClassifier or GMMRegressor, or a Pipeline or search that ends in one
        Fits of one model to the same data that differ only in their moments.

    Returns
    -------
    Series
        ``statistic, df, df_denominator, p_value``. A small p-value rejects the added moments.

    Examples
    --------
    >>> from sklong import GMMRegressor
    >>> from sklong.datasets import make_gmm_panel
    >>> from sklong.inference import moment_test
    >>> df = make_gmm_panel(500, 4, types=["II"], random_state=0)
    >>> one, two, three = (
    ...     GMMRegressor(subject="id", time="wave", formula="x1", moments=kind).fit(df, df["y"])
    ...     for kind in ("I", "II", "III")
    ... )
    >>> [bool(moment_test(*pair)["p_value"] < 0.05) for pair in ((two, three), (one, two))]
    [False, True]
    """
    larger, smaller = fitted_gmm(larger, "larger"), fitted_gmm(smaller, "smaller")
    _require_same_model(larger, smaller)
    more, fewer = _state(larger), _state(smaller)
    outside = fewer["moments"] & ~more["moments"]
    if outside.any():
        j, t, s = np.argwhere(outside)[0]
        raise ValueError(
            f"The moments are not nested: only smaller pairs {show(smaller.params_.index[j])} at wave "
            f"{show(smaller.waves_[s])} with the residual at wave {show(smaller.waves_[t])}. Pass the fit with more "
            'moments first, and compare it with one that has a subset of them, such as type "III".'
        )
    df = larger.n_moments_ - smaller.n_moments_
    if df < 1:
        raise ValueError(
            f"larger has {larger.n_moments_} distinct moments and smaller has {smaller.n_moments_}, so there is "
            'nothing to test. Give larger a wider type, such as "II" against "III", for a time-varying covariate.'
        )
    if more["selected"] or fewer["selected"]:
        warn(
            "Some of these moments were selected by test on the same data, which the p-value does not allow for. "
            "Compare declared types.",
            InferenceWarning,
        )
    if "test_df" in more:
        return hotelling_test(
            larger.hansen_j_, more["n_restrictions"], more["test_df"], smaller.hansen_j_, fewer["n_restrictions"]
        )
    # Each fit has its own weight matrix unless both take two steps from GEE, so the difference can dip below zero.
    return chi_square_test(max(larger.hansen_j_ - smaller.hansen_j_, 0.0), df)


def _state(fit: GMMEstimator) -> Mapping[str, Any]:
    return model_view(fit)[0].state


def _require_same_model(larger: GMMEstimator, smaller: GMMEstimator) -> None:
    for name, fit in (("larger", larger), ("smaller", smaller)):
        if not fit.converged_ or np.isnan(fit.hansen_j_):
            raise ValueError(f"{name} did not converge or has no Hansen's J. Its summary() says why.")
    first, second = (
        {
            "terms": list(fit.params_.index),
            "waves": list(fit.waves_),
            "numbers of rows and subjects": (fit.n_rows_, fit.n_subjects_),
            "clusters or designs (by their degrees of freedom)": _state(fit).get("test_df"),
            "link": _state(fit)["link"],
            "steps (as their summaries give them)": _state(fit)["steps"],
            "first_step": _state(fit)["first_step"],
        }
        for fit in (larger, smaller)
    )
    cure = "Fit both to the same data with the same arguments, apart from moments=."
    for what, value in first.items():
        if value != second[what]:
            raise ValueError(f"The fits differ in their {what}: {show(value)} and {show(second[what])}. {cure}")
    one, other = _state(larger)["independence"], _state(smaller)["independence"]
    if (np.abs(one - other) > 1e-6 * (np.abs(one) + np.nan_to_num(smaller.std_errors_.to_numpy())) + 1e-300).any():
        raise ValueError(f"The fits differ in their outcomes, covariates or weights. {cure}")
