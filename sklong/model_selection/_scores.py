"""One row of the table that compare returns."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sklong._arrays import Array
from sklong.metrics import _measures
from sklong.metrics._forecasts import Forecast

_RESAMPLES = 500


def scores(forecast: Forecast, unit: Array, weight: Array, random_state: int | None) -> dict[str, float]:
    """For a forecast with no empty cell. `unit` says which rows are resampled together."""
    if not len(unit):
        return {"n": 0}
    if forecast.classes is None:
        return {"r2": _measures.r2(forecast, weight), "rmse": _rmse(forecast, weight), "n": len(unit)}
    area = _with_interval("auroc", _measures.auroc_by_weights(forecast), unit, weight, random_state)
    names = ["log_loss", "brier", "epcp"] + ["rps"] * (len(forecast.classes) > 2)
    return area | {name: getattr(_measures, name)(forecast, weight) for name in names} | {"n": len(unit)}


def differences(
    forecast: Forecast, reference: Forecast, unit: Array, weight: Array, random_state: int | None
) -> dict[str, float]:
    """A forecast's scores less those of the reference for the same rows, with both under the same resamples."""
    pair = (forecast, reference)
    measures: dict[str, list[Callable[[Array], float]]]
    if forecast.classes is None:
        measures = {"rmse": [partial(_rmse, each) for each in pair]}
    else:
        measures = {
            "auroc": [_measures.auroc_by_weights(each) for each in pair],
            "log_loss": [partial(_mean, _measures.log_losses(each)) for each in pair],
        }
    row: dict[str, float] = {}
    for name, (own, other) in measures.items():
        row |= _with_interval(f"{name}_diff", partial(_less, own, other), unit, weight, random_state)
    return row


def same_outcomes(forecast: Forecast, other: Forecast) -> bool:
    """Whether two forecasts with no empty cell are of the same thing."""
    if forecast.classes is None or other.classes is None:
        return forecast.classes is other.classes and np.allclose(forecast.truth, other.truth)
    first, second = (np.array(each.classes, dtype=object)[each.truth.astype(int)] for each in (forecast, other))
    return bool((first == second).all())


def _rmse(forecast: Forecast, weight: Array) -> float:
    return float(np.sqrt(_measures.mean_squared_error(forecast, weight)))


def _mean(values: Array, weight: Array) -> float:
    return float(values @ weight / weight.sum())


def _less(first: Callable[[Array], float], second: Callable[[Array], float], weight: Array) -> float:
    return first(weight) - second(weight)


def _with_interval(
    name: str, measure: Callable[[Array], float], unit: Array, weight: Array, random_state: int | None
) -> dict[str, float]:
    """A measure, and its 95% percentile interval over resamples of units."""
    labels, unit = np.unique(unit, return_inverse=True)
    rng, size = np.random.default_rng(random_state), len(labels)
    found = np.array(
        [measure(weight * np.bincount(rng.integers(size, size=size), minlength=size)[unit]) for _ in range(_RESAMPLES)]
    )
    found = found[~np.isnan(found)]
    low, high = np.quantile(found, [0.025, 0.975]) if len(found) else (np.nan, np.nan)
    return {name: measure(weight), f"{name}_low": low, f"{name}_high": high}
