"""The prediction methods of classifiers and regressors."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score

from sklong import _callers
from sklong._arrays import Array
from sklong._base.linear import Coefficients
from sklong._base.view import Viewed
from sklong._data import ranges, targets
from sklong._data.coding import scoring_rows
from sklong._data.frames import as_column, as_frame, to_pandas
from sklong._data.reading import Spec
from sklong._data.weights import read_weights

ROUTED = {"observed": True, "groups": True, "time": True}


def two_columns(event: Array) -> Array:
    """The probability of the event as the two columns of ``predict_proba``."""
    if hasattr(event, "dask"):
        return event[:, None] * np.array([-1.0, 1.0]) + np.array([1.0, 0.0])
    return np.column_stack([1 - event, event])


def likeliest(probabilities: list[Array], classes: list[Array]) -> Array:
    """The most probable class, a column per response, and NaN where the probabilities are."""
    if hasattr(probabilities[0], "dask"):
        from sklong._dask.predicting import by_rows

        return by_rows(partial(likeliest, classes=classes), probabilities)
    columns = []
    for proba, known in zip(probabilities, classes, strict=True):
        labels, empty = known[np.argmax(proba, axis=1)], np.isnan(proba[:, 0])
        if empty.any():
            labels = labels.astype(float if known.dtype.kind in "iuf" else object)
            labels[empty] = np.nan
        columns.append(labels)
    return columns[0] if len(columns) == 1 else np.column_stack(columns)


def unsorted_classes(target: targets.Target) -> str | None:
    """What to say if some response's categories are not in sorted order."""
    for name, classes in zip(target["names"], target["classes"] or [], strict=True):
        labels = classes.tolist()
        if labels != sorted(labels, key=str if classes.dtype == object else None):
            return (
                f"Probabilities for {name!r} run in the order of its categories, but scikit-learn's log loss and AUROC "
                "assume sorted order, and so are wrong. Score with sklong.metrics.make_scorer, or use numbers as "
                "categories."
            )
    return None


class _Scored(Viewed):
    __metadata_request__score: ClassVar = {"groups": True, "time": True}
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__predict_proba: ClassVar = ROUTED

    coef_ = Coefficients()

    def _scored_rows(self, X: Any, y: Any, sample_weight: Any, predicted: Array) -> tuple[Array, Array, Array]:
        """Encoded outcomes, which of their cells can be scored, and row weights."""
        frame, _ = as_frame(X)
        outcomes = targets.as_outcomes(self._scoring_target(X, y), frame)
        truth = targets.encode(self._schema["target"], outcomes, unseen="wrong")
        known = ~np.isnan(truth) & ~np.isnan(predicted)
        if not known.any():
            raise ValueError("No row has both an outcome and a prediction, so there is nothing to score.")
        if sample_weight is None:
            return truth, known, np.ones(len(frame))
        return truth, known, read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")


class PanelClassifier(ClassifierMixin, _Scored):
    def predict_proba(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Any:
        """Class probabilities: marginal, or conditional on each subject's earlier outcomes.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        observed : array-like shaped like y, optional
            Outcomes of these rows, NaN where not known. Each row's prediction then also uses its subject's outcomes at
            strictly earlier waves, from here or from the training data.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows, n_classes), or a list with one per response
            In the order of X and of ``classes_``. NaN for a row that ``missing="drop"`` leaves out.
        """
        parts = self._outputs(X, observed, groups, time)
        if hazard := unsorted_classes(self._schema["target"]):
            _callers.warn_stock_scorer(self, hazard)
        return parts[0] if len(parts) == 1 else parts

    def predict(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Any:
        """The most probable class. The arguments are those of `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_responses)
        """
        return likeliest(self._outputs(X, observed, groups, time), self._schema["target"]["classes"] or [])

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> float:
        """Accuracy of the marginal predictions, skipping empty cells.

        With several responses a row is right when all its known cells are, as in scikit-learn.

        Returns
        -------
        float
        """
        with scoring_rows():
            parts = self._outputs(to_pandas(X), None, groups, time)
        predicted = np.column_stack([np.where(np.isnan(part[:, 0]), np.nan, part.argmax(axis=1)) for part in parts])
        truth, known, weight = self._scored_rows(X, y, sample_weight, predicted)
        return float(np.average(((truth == predicted) | ~known).all(axis=1), weights=weight * known.any(axis=1)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags


class JointClassifier(PanelClassifier):
    """A classifier of one or more responses at once."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.classifier_tags.multi_label = True
        return tags


class PanelRegressor(RegressorMixin, _Scored):
    def predict(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Any:
        """Expected outcomes: marginal, or conditional on each subject's earlier ones.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        observed : array-like of shape (n_rows,), optional
            Outcomes of these rows, NaN where not known. Each row's prediction then also uses its subject's outcomes at
            strictly earlier waves, from here or from the training data.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the order of X; proportions for binomial data. NaN for a row that ``missing="drop"`` leaves out.
        """
        means = self._outputs(X, observed, groups, time)[0]
        _callers.warn_transformed_target(self, observed)
        if self._counts_successes():
            _callers.warn_stock_scorer(
                self,
                "These predictions are proportions, but scikit-learn's scorers compare them with y as it is, and so "
                "are wrong if y counts successes, as it did in fit. Use sklong.metrics.make_scorer, or the default "
                "score.",
            )
        return means

    def _counts_successes(self) -> bool:
        """Whether the y of fit counted successes, where the predictions are proportions."""
        return bool(getattr(self, "_state", {}).get("successes"))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> float:
        """R² of the marginal predictions, skipping empty cells. Successes are scored as proportions.

        Returns
        -------
        float
        """
        with scoring_rows():
            predicted = self._outputs(to_pandas(X), None, groups, time)[0][:, None]
        truth, known, weight = self._scored_rows(X, y, sample_weight, predicted)
        return float(r2_score(truth[known], predicted[known], sample_weight=weight[known[:, 0]]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags


class ProportionRegressor(PanelRegressor):
    """A model of successes in trials, which predicts proportions."""

    trials: Any

    def _spec(self) -> Spec:
        if self.trials is None:
            raise ValueError(
                f"{type(self).__name__} models successes out of trials. Put the number of trials in a column of X, "
                "and name it in trials=. For proportions with no counts, use GEERegressor with family='binomial'."
            )
        return replace(super()._spec(), numbers={"trials": self.trials})

    def _counts_successes(self) -> bool:
        return True

    def _scoring_target(self, X: Any, y: Any) -> Any:
        return ranges.scored_proportions(self._schema, X, y)

    def predict_proba(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Array:
        """The probabilities that one trial fails and succeeds. The arguments are those of `predict`.

        Returns
        -------
        ndarray of shape (n_rows, 2)
        """
        _callers.refuse_cross_val_predict(self, 'Use method="predict".')
        return two_columns(self._outputs(X, observed, groups, time)[0])
