"""dropout_weights."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._models.gee.dropout import fit_weighting
from sklong.inference._diagnostics import with_data


def dropout_weights(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, groups: Any = None, time: Any = None
) -> pd.Series:
    """The inverse probability weights of a fit with ``dropout``, without any sampling weights.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model.
    X, y, sample_weight, groups, time
        What it was fitted to.

    Returns
    -------
    Series
        One per row of X: 0 for a missed visit, or for a row that the fit left out.

    Examples
    --------
    >>> from sklong import Dropout, GEERegressor
    >>> from sklong.datasets import load_pbc
    >>> from sklong.inference import dropout_weights
    >>> df = load_pbc().query("visit <= 5")
    >>> gee = GEERegressor(subject="id", time="visit", formula="C(visit)", dropout=Dropout()).fit(df, df["albumin"])
    >>> float(dropout_weights(gee, df, df["albumin"]).min())
    1.0
    """
    model, rows, y = with_data(estimator, X, y)
    if (dropout := getattr(model.estimator, "dropout", None)) is None:
        raise ValueError(f"This {model.name} has no dropout weights. Fit it with dropout=Dropout(...).")
    panel, _ = model.solve_again(rows, y, sample_weight, groups, time)
    assert panel.attrition is not None
    weights = np.ones(len(panel))
    if not panel.attrition.stays.all():
        weights = fit_weighting(panel, dropout, panel.weight).weight
    values = np.nan_to_num(panel.in_input_order(weights[weights > 0]))
    return pd.Series(values, index=X.index if isinstance(X, pd.DataFrame) else None, name="weight")
