"""An estimator's predictions beside the outcomes, one response at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from sklong._arrays import Array
from sklong._data import targets, values
from sklong._data.coding import scoring_rows
from sklong._data.frames import as_frame
from sklong._data.waves import Grid
from sklong._messages import listing
from sklong._wrappers import forecaster_view, is_ours, unwrap
from sklong.metrics._horizon import ahead


@dataclass(frozen=True)
class Forecast:
    response: str
    truth: Array  # values or class codes, NaN where empty
    predicted: Array  # (rows,) or (rows, classes)
    classes: list[Any] | None

    @property
    def known(self) -> Array:
        return ~np.isnan(self.truth) & ~np.isnan(self.predicted.reshape(len(self.truth), -1)[:, 0])

    def take(self, rows: Array) -> "Forecast":
        return replace(self, truth=self.truth[rows], predicted=self.predicted[rows])

    def over(self, classes: list[Any]) -> "Forecast":
        """The same on a longer list of classes, the new ones having probability 0."""
        if self.classes is None or classes == self.classes:
            return self
        at = np.array([classes.index(label) for label in self.classes])
        truth = np.where(np.isnan(self.truth), np.nan, at[np.nan_to_num(self.truth).astype(int)])
        return Forecast(self.response, truth, _widened(self.predicted, at, len(classes)), classes)


def _widened(proba: Array, at: Any, n_classes: int) -> Array:
    out = np.zeros((len(proba), n_classes)) * proba[:, :1]
    out[:, at] = proba
    return out


def has_conditional(final: Any) -> bool:
    return (view := forecaster_view(final)) is not None and not view.no_conditional


def forecasts(
    estimator: Any,
    X: Any,
    y: Any,
    conditional: bool,
    groups: Any = None,
    time: Any = None,
    horizon: int = 1,
    planned: Grid | None = None,
) -> list[Forecast]:
    final, X = unwrap(estimator, X)
    view, classify = forecaster_view(final), is_classifier(final)
    if view is None and conditional:
        raise ValueError(
            f"{type(final).__name__} has no conditional predictions. They need an sklong estimator, on its own or at "
            "the end of a Pipeline or search. Use conditional=False, or wrap it in HistoryClassifier, HistoryRegressor "
            "or CopulaClassifier."
        )

    def predict(observed: Any) -> list[Array]:
        arguments = {} if view is None else {"observed": observed, "groups": groups, "time": time}
        predicted = (final.predict_proba if classify else final.predict)(X, **arguments)
        if not classify:
            return list(np.asarray(predicted, dtype=float).reshape(len(predicted), -1).T)
        return predicted if isinstance(predicted, list) else [np.asarray(predicted)]

    with scoring_rows():
        if view is not None and conditional and horizon > 1:
            parts = ahead(predict, view, X, targets.as_outcomes(y, as_frame(X)[0]), horizon, groups, time, planned)
        else:
            parts = predict(y if conditional else None)

    if view is not None:
        outcomes = targets.as_outcomes(view.scoring_target(X, y), as_frame(X)[0])
        outcomes = targets.in_fitted_order(outcomes, view.responses, "y")
    else:
        outcomes = targets.as_outcomes(y, pd.DataFrame(index=y.index if hasattr(y, "iloc") else range(len(y))))
    if len(parts) != outcomes.shape[1]:
        raise ValueError(f"{type(final).__name__} predicts {len(parts)} responses, but y has {outcomes.shape[1]}.")
    if not classify:
        return [
            Forecast(name, values.numbers(values.without_blanks(outcomes[name], []), "y").astype(float), part, None)
            for name, part in zip(outcomes.columns, parts, strict=True)
        ]
    fitted = final.classes_ if isinstance(final.classes_, list) else [final.classes_]
    return [
        _classified(outcomes[name], part, known.tolist(), class_order(final, outcomes, name))
        for name, part, known in zip(outcomes.columns, parts, fitted, strict=True)
    ]


def class_order(final: Any, outcomes: pd.DataFrame, name: str) -> list[Any] | None:
    """The order that the user gave a response's classes, if any."""
    declared = targets.declared_categories(
        getattr(final, "categories", None) if is_ours(final) else None, list(outcomes.columns)
    )
    series = outcomes[name]
    ordered = values.is_categorical(series) and series.cat.ordered
    return declared.get(name, series.cat.categories.tolist() if ordered else None)


def merged_classes(labels: list[Any], order: list[Any] | None) -> list[Any]:
    labels = list(dict.fromkeys(labels))
    if len(labels) > 2 and order is not None and set(labels) <= set(order):
        return [label for label in order if label in labels]
    return sorted(labels)


def _classified(series: pd.Series, proba: Array, fitted: list[Any], order: list[Any] | None) -> Forecast:
    """A class that the training rows lacked is kept, with probability 0."""
    series = values.spelled_as(series, fitted)
    seen = values.distinct(series)
    if seen and isinstance(seen[0], str) != isinstance(fitted[0], str):
        raise ValueError(f"y holds {listing(seen)}, but the classes in fit were {listing(fitted)}. Code it as in fit.")
    same = set(seen) <= set(fitted) and (order is None or len(fitted) == 2)
    classes = fitted if same else merged_classes(fitted + seen, order)
    codes = values.codes_in(series, classes)
    proba = _widened(proba, [classes.index(label) for label in fitted], len(classes))
    return Forecast(str(series.name), np.where(codes < 0, np.nan, codes), proba, classes)
