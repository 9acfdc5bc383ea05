"""Binomial counts from the logit-normal mixture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sklong._messages import check_number
from sklong.datasets._correlated import make_correlated_panel
from sklong.datasets._frame import generator


def make_binomial_panel(
    n_subjects: int = 200,
    n_waves: int = 4,
    *,
    coef: Sequence[float] = (0.5, -0.5),
    intercept: float = 0.0,
    trials: int = 50,
    scale: float = 1.0,
    corr: Any = "exchangeable",
    alpha: float = 0.5,
    missed: float = 0.0,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate counts of successes whose logits are multivariate normal, as ``LogitNormalBinomial`` assumes.

    Parameters
    ----------
    n_subjects, n_waves, coef, intercept, corr, alpha, missed, random_state
        As in ``make_correlated_panel``, for the logits.
    trials : int, default=50
        Trials in each row.
    scale : float, default=1.0
        The variance of a logit.

    Returns
    -------
    DataFrame
        Columns ``id``, ``wave``, ``x1``, ``x2``, ..., ``trials`` and the successes ``y``.

    Examples
    --------
    >>> from sklong.datasets import make_binomial_panel
    >>> list(make_binomial_panel(50, 3, random_state=0).columns)
    ['id', 'wave', 'x1', 'x2', 'trials', 'y']
    """
    check_number("trials", trials, 1, whole=True)
    check_number("scale", scale, 0)
    rng = generator(n_subjects, n_waves, random_state)
    df = make_correlated_panel(
        n_subjects,
        n_waves,
        coef=[0.0] * len(coef),
        family="gaussian",
        corr=corr,
        alpha=alpha,
        missed=missed,
        random_state=rng,
    )
    logits = (
        intercept + df.filter(regex=r"^x\d").to_numpy() @ np.asarray(coef, dtype=float) + np.sqrt(scale) * df.pop("y")
    )
    return df.assign(trials=trials, y=rng.binomial(trials, expit(logits)))
