"""compare and cross_val_proba."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.exceptions import UndefinedMetricWarning

from sklong._arrays import Array
from sklong._data.schedule import fit_waves
from sklong._messages import listing
from sklong._notes import warn
from sklong._results.table import nested_index
from sklong.metrics import _measures
from sklong.metrics._forecasts import Forecast
from sklong.model_selection._folds import CONDITIONAL, MARGINAL, out_of_fold, prepare

_RESAMPLES = 500
_COLUMNS = ["auroc", "auroc_low", "auroc_high", "log_loss", "brier", "epcp", "rps", "r2", "rmse", "n"]


def compare(
    estimators: Mapping[Any, Any],
    X: Any,
    y: Any,
    *,
    cv: Any,
    groups: Any = None,
    by_wave: bool = False,
    n_jobs: int | None = None,
    random_state: int | None = 0,
    verbose: int = 0,
) -> pd.DataFrame:
    """Cross-validate models on the same folds, and score their marginal and conditional predictions.

    Out-of-fold predictions are pooled and then scored, without weights. A single-response estimator is fitted once per
    column of y.

    Parameters
    ----------
    estimators : dict
        Names and estimators, which may be Pipelines, searches or any scikit-learn classifier or regressor. One without
        conditional predictions gets the marginal row alone.
    X : DataFrame or array
        One row per subject and wave.
    y : array-like of shape (n_rows,) or (n_rows, n_responses)
        Outcomes.
    cv : splitter, iterable of splits, or int
        A number means that many folds of subjects, or of whole clusters if an estimator names them.
    groups : array-like of shape (n_rows,), optional
        For the splitter and any search's own splitter. By default the clusters, or else the subjects, that ``cv`` or an
        estimator names.
    by_wave : bool, default=False
        Score each wave on its own. The waves are those of any ``schedule`` in ``cv`` or an estimator.
    n_jobs : int, optional
        Folds to fit in parallel, through joblib.
    random_state : int, default=0
        The seed for the AUROC interval.
    verbose : int, default=0
        Show progress on standard error.

    Returns
    -------
    DataFrame
        Indexed by model, response, prediction and, with ``by_wave``, wave. Classifiers have ``auroc``, its 95% interval
        ``auroc_low`` and ``auroc_high`` (500 resamples of subjects or clusters, with the fits held fixed),
        ``log_loss``, ``brier``, ``epcp`` and, with more than two classes, ``rps``. Regressors have ``r2`` and ``rmse``.
        ``n`` counts the predictions scored.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.model_selection import compare
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="exchangeable")
    >>> compare({"gee": gee}, df, df["wheeze"], cv=5)["log_loss"].round(2).tolist()
    [0.42, 0.37]
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must be a dict from name to estimator, such as {"gee": GEEClassifier(...)}.')
    data = prepare(estimators, X, y, cv, groups)
    unit = data.units[data.tested]
    parts: dict[tuple[Any, ...], Array] = {(): np.ones(len(unit), dtype=bool)}
    if by_wave:
        if data.times is None:
            raise ValueError("by_wave needs times. Name the time column in the time= of cv or of an estimator.")
        grid, wave, _ = fit_waves(data.times, data.schedule)
        wave = wave[data.tested]
        parts = {(grid["labels"][t],): wave == t for t in np.unique(wave)}

    rows = {}
    for key, forecast in out_of_fold(estimators, data, (MARGINAL, CONDITIONAL), n_jobs, verbose).items():
        for label, part in parts.items():
            scored = part & forecast.known
            rows[key + label] = _scores(forecast.take(scored), unit[scored], random_state)
    if undefined := [key for key, row in rows.items() if np.isnan(row.get("auroc", row.get("r2", np.nan)))]:
        warn(
            f"The outcome does not vary in {listing(undefined, 2)}, so its AUROC or R² is NaN.", UndefinedMetricWarning
        )
    index = nested_index(list(rows), ["model", "response", "prediction", "wave"][: 3 + by_wave])
    table = pd.DataFrame(list(rows.values()), index=index)
    return table[[name for name in _COLUMNS if name in table]]


def _scores(forecast: Forecast, unit: Array, random_state: int | None) -> dict[str, float]:
    weight = np.ones(len(unit))
    if not len(unit):
        return {"n": 0}
    if forecast.classes is None:
        rmse = np.sqrt(_measures.mean_squared_error(forecast, weight))
        return {"r2": _measures.r2(forecast, weight), "rmse": rmse, "n": len(unit)}
    area = _measures.auroc_by_weights(forecast)
    labels, unit = np.unique(unit, return_inverse=True)
    rng, size = np.random.default_rng(random_state), len(labels)
    areas = np.array(
        [area(np.bincount(rng.integers(size, size=size), minlength=size)[unit]) for _ in range(_RESAMPLES)]
    )
    areas = areas[~np.isnan(areas)]
    low, high = np.quantile(areas, [0.025, 0.975]) if len(areas) else (np.nan, np.nan)
    names = ["log_loss", "brier", "epcp"] + ["rps"] * (len(forecast.classes) > 2)
    others = {name: getattr(_measures, name)(forecast, weight) for name in names}
    return {"auroc": area(weight), "auroc_low": low, "auroc_high": high, **others, "n": len(unit)}


def cross_val_proba(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: Any,
    groups: Any = None,
    conditional: bool = False,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """The out-of-fold probabilities that `compare` scores.

    Parameters
    ----------
    estimator : classifier
        It may be a Pipeline or a search.
    X, y, cv, groups, n_jobs, verbose
        As in `compare`. No row may be tested twice.
    conditional : bool, default=False
        Also use each subject's outcomes at strictly earlier waves.

    Returns
    -------
    ndarray of shape (n_rows, n_classes), or a list with one per response
        In the order of X, as from ``predict_proba``. NaN for a row that no fold tests.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.model_selection import cross_val_proba
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1")
    >>> cross_val_proba(gee, df, df["wheeze"], cv=5, conditional=True).shape
    (2148, 2)
    """
    if not is_classifier(estimator):
        raise ValueError("cross_val_proba needs a classifier. For a regressor use compare or cross_val_predict.")
    data = prepare({"": estimator}, X, y, cv, groups)
    if np.bincount(data.tested).max() > 1:
        raise ValueError("cv tests some rows more than once. Use a splitter whose test sets are disjoint, or compare.")
    parts = []
    for forecast in out_of_fold(
        {"": estimator}, data, (CONDITIONAL if conditional else MARGINAL,), n_jobs, verbose
    ).values():
        parts.append(np.full((len(data.outcomes), forecast.predicted.shape[1]), np.nan))
        parts[-1][data.tested] = forecast.predicted
    return parts[0] if len(parts) == 1 else parts
