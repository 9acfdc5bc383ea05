"""marginal_intervals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sklong._results.table import critical_value
from sklong._structures.links import LINKS
from sklong._wrappers import model_view
from sklong.inference._delta import delta, delta_df, outcome_names, predicted, read_rows


def marginal_intervals(
    estimator: Any, X: Any, *, level: float = 0.95, groups: Any = None, time: Any = None
) -> pd.DataFrame:
    """Marginal predictions with confidence intervals for them, by the delta method on the scale of the link.

    They cover the mean or probability, not a new outcome.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model.
    X : DataFrame or array
        The rows to predict for.
    level : float, default=0.95
        Confidence level.
    groups, time : array-like of shape (n_rows,), optional
        The keys, if ``fit`` took them as arguments and the marginal predictions need them.

    Returns
    -------
    DataFrame
        ``estimate, std_error, conf_low, conf_high`` for each row of X: of the mean, or the probability of the event.
        With several responses or categories, these lie under one column heading for each.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import marginal_intervals
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> marginal_intervals(gee, df).iloc[0].round(3).tolist()
    [0.159, 0.017, 0.128, 0.194]
    """
    model, rows = model_view(estimator, X)
    function = partial(predicted, model, read_rows(model, rows, groups, time))
    estimate, error = delta(model, function)
    quantile = critical_value(level, delta_df(model, function, error))
    name = model.link
    link = LINKS["identity" if name == "inverse" else name if name in LINKS else "logit"]
    with np.errstate(all="ignore"):
        eta = link.link(estimate)
        margin = quantile * error / link.slope(eta, estimate)
        inside = np.isfinite(eta) & ~np.isinf(margin)
        ends = [np.where(inside, link.mean(eta + s * margin), estimate + s * quantile * error) for s in (-1, 1)]
    low, high = np.clip(ends, 0, 1) if model.bounded else ends
    columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
    index = X.index if isinstance(X, pd.DataFrame) else None
    tables = {
        outcome: pd.DataFrame({key: values[:, j] for key, values in columns.items()}, index=index)
        for j, outcome in enumerate(outcome_names(model))
    }
    return pd.concat(tables, axis=1) if len(tables) > 1 else tables.popitem()[1]
