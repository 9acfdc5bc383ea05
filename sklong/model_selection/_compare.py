"""compare and cross_val_proba."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.exceptions import UndefinedMetricWarning

from sklong._arrays import Array
from sklong._data.frames import as_frame, column, locate
from sklong._data.ranks import row_ranks
from sklong._data.schedule import fit_waves
from sklong._messages import check_flag, listing, show
from sklong._notes import warn
from sklong._results.table import nested_index
from sklong.exceptions import DataWarning
from sklong.metrics import _calibration
from sklong.metrics._forecasts import Forecast
from sklong.metrics._horizon import check_horizon
from sklong.model_selection._folds import CONDITIONAL, MARGINAL, Data, out_of_fold, prepare, weighted_design
from sklong.model_selection._scores import differences, same_outcomes, scores

_COLUMNS = ["auroc", "auroc_low", "auroc_high", "log_loss", "brier", "epcp", "rps", "r2", "rmse", "n"]
_COLUMNS += [f"{name}_diff{end}" for name in ("auroc", "log_loss", "rmse") for end in ("", "_low", "_high")]
_CALIBRATION = ["calibration_slope", "calibration_intercept"]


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
    reference: Any = None,
    horizon: int = 1,
    calibration: bool = False,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Cross-validate models on the same folds, and score their marginal and conditional predictions.

    Out-of-fold predictions are pooled and then scored. A single-response estimator is fitted once per column of y.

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
        The seed for the intervals.
    verbose : int, default=0
        Show progress on standard error.
    reference : optional
        The name of a model. Each row then also has its paired differences from that model's row for the same
        prediction, or from its marginal row if it has no other.
    horizon : int, default=1
        Conditional forecasts use only the outcomes at least this many waves earlier. A split into past and future also
        loses the training waves that are nearer than that to its first test wave. A model with no ``schedule`` counts
        waves on that of ``cv`` or another estimator.
    calibration : bool, default=False
        Add ``calibration_slope``, ideally 1, and ``calibration_intercept``, ideally 0.
    sample_weight : array-like of shape (n_rows,), optional
        Weights, such as a survey's, for the scores and for each ``fit``. An estimator whose ``design`` sets weights is
        fitted with those alone, and the intervals then resample its primary sampling units.

    Returns
    -------
    DataFrame
        Indexed by model, response, prediction and, with ``by_wave``, wave. Classifiers have ``auroc``, its 95% interval
        ``auroc_low`` and ``auroc_high`` (500 resamples of subjects or clusters, with the fits held fixed),
        ``log_loss``, ``brier``, ``epcp`` and, with more than two classes, ``rps``. Regressors have ``r2`` and ``rmse``.
        ``n`` counts the predictions scored. With ``reference`` come ``auroc_diff`` and ``log_loss_diff``, or
        ``rmse_diff``: the model less the reference on the rows that both predict, each with ``_low`` and ``_high``.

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
    if reference is not None and (not isinstance(reference, Hashable) or reference not in estimators):
        raise ValueError(f"reference must be one of the models' names ({listing(estimators)}); got {show(reference)}.")
    check_horizon(horizon)
    check_flag("calibration", calibration)
    data = prepare(estimators, X, y, cv, groups, horizon, sample_weight)
    unit, weight = (each[data.tested] for each in _units_and_weights(estimators, data))
    parts: dict[tuple[Any, ...], Array] = {(): np.ones(len(unit), dtype=bool)}
    if by_wave:
        if data.times is None:
            raise ValueError("by_wave needs times. Name the time column in the time= of cv or of an estimator.")
        grid, wave, _ = fit_waves(data.times, data.schedule)
        wave = wave[data.tested]
        parts = {(grid["labels"][t],): wave == t for t in np.unique(wave)}

    rows: dict[tuple[Any, ...], dict[str, float]] = {}
    found = out_of_fold(estimators, data, (MARGINAL, CONDITIONAL), n_jobs, verbose)
    for key, forecast in found.items():
        other = None if reference is None else _counterpart(found, key, reference)
        for label, part in parts.items():
            at = part & forecast.known & (weight > 0)
            row = rows[key + label] = scores(forecast.take(at), unit[at], weight[at], random_state)
            if calibration and at.any():
                row |= zip(_CALIBRATION, _calibration.calibration(forecast.take(at), weight[at]), strict=True)
            if other is not None and (at := at & other.known).any():
                row |= differences(forecast.take(at), other.take(at), unit[at], weight[at], random_state)
    if undefined := [key for key, row in rows.items() if np.isnan(row.get("auroc", row.get("r2", np.nan)))]:
        warn(
            f"The outcome does not vary in {listing(undefined, 2)}, so its AUROC or R² is NaN.", UndefinedMetricWarning
        )
    index = nested_index(list(rows), ["model", "response", "prediction", "wave"][: 3 + by_wave])
    table = pd.DataFrame(list(rows.values()), index=index)
    return table[[name for name in _COLUMNS + _CALIBRATION if name in table]]


def _counterpart(
    found: dict[tuple[Any, str, str], Forecast], key: tuple[Any, str, str], reference: Any
) -> Forecast | None:
    """The reference's forecast of the same kind, or else its only one."""
    name, response, kind = key
    other = found.get((reference, response, kind)) or found[reference, response, MARGINAL]
    both = found[key].known & other.known
    if same_outcomes(found[key].take(both), other.take(both)):
        return other
    warn(
        f"{show(name)} and the reference {show(reference)} do not predict the same outcomes for {response!r}, as with "
        "two cutoffs, or a classifier and a regressor. Their differences are NaN.",
        UndefinedMetricWarning,
    )
    return None


def _units_and_weights(estimators: Mapping[Any, Any], data: Data) -> tuple[Array, Array]:
    """For each row of X: what it is resampled with, and its weight in the scores."""
    designs = {name: design for name, each in estimators.items() if (design := weighted_design(each)) is not None}
    if data.weight is None:
        if designs:
            warn(
                f"{listing(designs)} is fitted with survey weights, but these scores are unweighted: they describe the "
                "sample. For the population, pass the weights to compare as sample_weight= too.",
                DataWarning,
            )
        return data.units, np.ones(len(data.outcomes))
    frame, named = as_frame(data.X)
    for design in designs.values():
        if design.psu is not None:
            psu = column(frame, locate(frame, named, design.psu, "psu"))
            strata = None if design.strata is None else column(frame, locate(frame, named, design.strata, "strata"))
            return row_ranks(psu, "psu", None if strata is None else row_ranks(strata, "strata")), data.weight
    return data.units, data.weight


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
    horizon: int = 1,
    sample_weight: Any = None,
) -> Any:
    """The out-of-fold probabilities that `compare` scores.

    Parameters
    ----------
    estimator : classifier
        It may be a Pipeline or a search.
    X, y, cv, groups, n_jobs, verbose, horizon, sample_weight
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
    check_horizon(horizon, conditional)
    data = prepare({"": estimator}, X, y, cv, groups, horizon, sample_weight)
    if np.bincount(data.tested).max() > 1:
        raise ValueError("cv tests some rows more than once. Use a splitter whose test sets are disjoint, or compare.")
    parts = []
    for forecast in out_of_fold(
        {"": estimator}, data, (CONDITIONAL if conditional else MARGINAL,), n_jobs, verbose
    ).values():
        parts.append(np.full((len(data.outcomes), forecast.predicted.shape[1]), np.nan))
        parts[-1][data.tested] = forecast.predicted
    return parts[0] if len(parts) == 1 else parts
