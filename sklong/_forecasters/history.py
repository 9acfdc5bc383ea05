"""HistoryClassifier and HistoryRegressor."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklong import _callers
from sklong._arrays import Array
from sklong._data.coding import scoring_rows
from sklong._data.history import remember, timeline
from sklong._data.panel import Panel
from sklong._data.targets import Target
from sklong._forecasters.base import Training, Wrapper, WrappingClassifier, bounded, floor_for, plain_labels
from sklong._forecasters.features import history_features
from sklong._forecasters.inner import parts
from sklong._forecasters.shrinkage import shrink
from sklong._messages import check_number, listing
from sklong._notes import warn
from sklong._public import public
from sklong._wrappers import innermost, is_ours, unwrap
from sklong.exceptions import DataWarning

_NARROW = 100  # covariates, below which solving each Newton step exactly takes half the time


class _History(Wrapper):
    def __init__(
        self,
        estimator: Any = None,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        lags: int = 2,
        keep_history: bool = True,
    ) -> None:
        self.estimator = estimator
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.lags = lags
        self.keep_history = keep_history

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("lags", self.lags, 0, 1000, whole=True)
        if isinstance(self.estimator, FrozenEstimator):
            raise ValueError("A frozen estimator= cannot learn from the history. Unfreeze it, or use CopulaClassifier.")

    def _fit(self, template: Any, data: Training) -> None:
        panel, classes = data.panel, self._schema["target"]["classes"]
        self._state |= {"lags": self.lags, "centres": [self._centre(data, j) for j in range(data.y.shape[1])]}
        X, earlier = self._with_history(panel, data.X)
        self.history_features_ = list(X.columns[data.X.shape[1] :])
        self.estimators_ = self._fit_margins(template, data)
        template = _seeing(template, data.X, self.history_features_)
        self.history_estimators_ = []
        for j, name in enumerate(panel.responses):
            found = np.unique(data.y[earlier & ~np.isnan(data.y[:, j]), j])
            if len(found) > (classes is not None):
                self.history_estimators_.append(self._fit_forecaster(template, data, X, j, earlier))
                _require_history_used(self.history_estimators_[-1], X[earlier].iloc[:200], self.history_features_)
                continue
            self.history_estimators_.append(None)
            if earlier.any():
                warn(
                    f"The response {name!r} never varies after a subject's first outcome, so its conditional "
                    "predictions are the marginal ones. Fit on more subjects or waves.",
                    DataWarning,
                )
        if self.keep_history:
            self._history = remember(panel, panel.y)

    def _fit_forecaster(self, template: Any, data: Training, X: pd.DataFrame, j: int, earlier: Array) -> Any:
        fitted, target = self._fit_clone(template, data, X, [j], earlier), self._schema["target"]
        if self.estimator is None and target["classes"] is not None:
            rows = earlier & ~np.isnan(data.y[:, j])
            y = plain_labels(target["classes"][j])[data.y[rows, j].astype(int)]
            # Each response's features end with its gap.
            ends = np.isin(X.columns, [f"history_{name}_log_gap" for name in target["names"]])
            group = np.cumsum(ends) - ends + (np.arange(X.shape[1]) >= data.X.shape[1])
            shrink(fitted, X[rows], y, None if data.weight is None else data.weight[rows], group)
        return fitted

    def _centre(self, data: Training, j: int) -> Array:
        """A response's mean, or its classes' shares."""
        known = ~np.isnan(data.y[:, j])
        if not known.any():
            raise ValueError(f"The response {data.panel.responses[j]!r} is empty in every row. Leave it out of y.")
        y, weight = data.y[known, j], np.ones(known.sum()) if data.weight is None else data.weight[known]
        if self._schema["target"]["classes"] is None:
            return np.array([np.average(y, weights=weight)])
        return np.bincount(y.astype(int), weight) / weight.sum()

    def _with_history(self, panel: Panel, X: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """X with the features after its columns, and which of its rows have an earlier outcome."""
        line = timeline(self._history, panel, panel.y)
        elapsed = self._elapsed(line.wave, line.time)
        features, earlier = history_features(
            line, elapsed, self._schema["target"], self._state["centres"], self._state["lags"]
        )
        if taken := [name for name in features if name in X.columns]:
            raise ValueError(f"X has a column {listing(taken)}, which is the name of a history feature. Rename it.")
        added = pd.DataFrame(panel.in_input_order(np.column_stack(list(features.values()))), columns=list(features))
        both = pd.concat([X.reset_index(drop=True), added], axis=1).set_axis(X.index)
        return both, panel.in_input_order(earlier) == 1

    def _conditional(self, panel: Panel, X: pd.DataFrame, marginal: list[Array]) -> list[Array]:
        X, earlier = self._with_history(panel, X)
        for j, fitted in enumerate(self.history_estimators_):
            if fitted is not None and earlier.any():
                # All rows go in, as the rounding of a matrix product can depend on which others are there.
                forecast = self._predict_clones([fitted], X, j)[0]
                if forecast.ndim > 1:
                    forecast = bounded(forecast, self._state["forecast_floors"][j])
                marginal[j] = np.where(earlier if forecast.ndim == 1 else earlier[:, None], forecast, marginal[j])
        return marginal


def _seeing(template: Any, X: pd.DataFrame, features: list[str]) -> Any:
    """A copy whose formula, or whose ColumnTransformers that drop what they do not list, take the features too."""
    template = clone(template)
    for part, _ in list(parts(template)):
        if isinstance(part, ColumnTransformer) and part.remainder == "drop" and _is_first(part, template):
            wide = X.iloc[:1].assign(**dict.fromkeys(features, 0.0))
            chosen = [columns(wide) for _, step, columns in part.transformers if callable(columns) and step != "drop"]
            if left := [name for name in features if not any(name in list(names) for names in chosen)]:
                part.set_params(transformers=[*part.transformers, ("history", "passthrough", left)])
    final = innermost(template)
    if is_ours(final) and isinstance(formula := getattr(final, "formula", None), str):
        final.set_params(formula=" + ".join([formula, *(f"`{name}`" for name in features)]))
    return template


def _is_first(transformer: ColumnTransformer, estimator: Any) -> bool:
    """Whether no other ColumnTransformer comes before or around this one."""
    return next(part for part, _ in parts(estimator) if isinstance(part, ColumnTransformer)) is transformer


def _require_history_used(fitted: Any, X: pd.DataFrame, features: list[str]) -> None:
    """Warn if the steps of a Pipeline let no history through."""
    before, after = (unwrap(fitted, rows)[1] for rows in (X, X.assign(**{name: X[name] + 1 for name in features})))
    dense = (each.toarray() if hasattr(each, "toarray") else np.asarray(each) for each in (before, after))
    if before is not X and pd.DataFrame(next(dense)).equals(pd.DataFrame(next(dense))):
        warn(
            "The Pipeline in estimator= drops every history feature, so its forecasts ignore earlier outcomes. Let the "
            "columns whose names start with 'history_' through.",
            DataWarning,
        )


@public("sklong")
class HistoryClassifier(WrappingClassifier, _History):
    """Any classifier as a one-step forecaster, with each subject's earlier outcomes as features.

    One clone sees the covariates alone, and gives the marginal predictions. Another also sees each response's last
    outcomes, its running mean, how many outcomes there were and how long ago the last one was. It forecasts every row
    that has an earlier outcome. Keys are never features. Inner searches and early stopping hold out whole subjects,
    or else early stopping is switched off.

    Parameters
    ----------
    estimator : classifier, optional
        It must give probabilities, and may be a Pipeline or a search. Text is coded as indicators, unless it has an
        encoder or a ColumnTransformer of its own. By default, logistic regression on standardised features. Its
        forecasts learn one ridge penalty for the covariates and one for each response's history.
    subject : str or int, optional
        Column, index level or (for an array) column position that identifies subjects. Without it, and without
        ``groups`` in ``fit``, each row is its own subject.
    time : str or int, optional
        The same for time. Without it, row order within a subject is time order.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest, and these are the waves, attended
        or not. By default every distinct time is a wave.
    cluster : str or int, optional
        A column or index level above the subject, such as a clinic. Inner splits then keep clusters whole, if there are
        five or more. A subject is a (cluster, subject) pair, so ids may repeat between clusters.
    lags : int, default=2
        How many of each response's latest known outcomes are features.
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.

    Attributes
    ----------
    classes_ : ndarray, or a list with one per response
        The labels, sorted or in the order of their categories.
    estimators_ : list of estimators
        For each response, the clone that sees the covariates alone.
    history_estimators_ : list of estimators
        For each response, the clone that also sees the history. None where there was nothing to learn from.
    history_features_ : list of str
        The names of the columns that it sees after the covariates.
    waves_ : Index
        The sorted distinct times seen in ``fit``.
    n_subjects_, n_rows_ : int
        Subjects and rows used.
    n_features_in_ : int
        Columns of X, keys included.
    feature_names_in_ : ndarray of str
        Their names, when all are text.

    Examples
    --------
    >>> from sklong import HistoryClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> X, y = df[["id", "age", "smoke"]], df["wheeze"]
    >>> model = HistoryClassifier(subject="id", time="age").fit(X, y)
    >>> model.predict_proba(X[:3], observed=[1, 1, None])[:, 1].round(1).tolist()
    [0.1, 0.5, 0.5]
    """

    def _default(self, target: Target) -> Any:
        return make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cg", tol=1e-10))

    def _fit(self, template: Any, data: Training) -> None:
        binary = all(len(known) == 2 for known in self._schema["target"]["classes"] or ())
        # With large counts as weights, the Hessian could be too ill-conditioned to factorise.
        if self.estimator is None and binary and data.weight is None and data.X.shape[1] < _NARROW:
            template[-1].set_params(solver="newton-cholesky")
        super()._fit(template, data)
        self._set_floors(data)
        self._state["forecast_floors"] = [floor_for(codes) for codes in data.y.T]


@public("sklong")
class HistoryRegressor(RegressorMixin, _History):
    """Any regressor as a one-step forecaster, with each subject's earlier outcomes as features.

    One clone sees the covariates alone, and gives the marginal predictions. Another also sees each response's last
    outcomes, its running mean, how many outcomes there were and how long ago the last one was. It forecasts every row
    that has an earlier outcome. Keys are never features. Inner searches and early stopping hold out whole subjects,
    or else early stopping is switched off.

    Parameters
    ----------
    estimator : regressor, optional
        It may be a Pipeline or a search. Text is coded as indicators, unless it has an encoder or a ColumnTransformer
        of its own. By default, ridge regression on standardised features.
    subject : str or int, optional
        Column, index level or (for an array) column position that identifies subjects. Without it, and without
        ``groups`` in ``fit``, each row is its own subject.
    time : str or int, optional
        The same for time. Without it, row order within a subject is time order.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest, and these are the waves, attended
        or not. By default every distinct time is a wave.
    cluster : str or int, optional
        A column or index level above the subject, such as a clinic. Inner splits then keep clusters whole, if there are
        five or more. A subject is a (cluster, subject) pair, so ids may repeat between clusters.
    lags : int, default=2
        How many of each response's latest known outcomes are features.
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.

    Attributes
    ----------
    estimators_ : list of estimators
        For each response, the clone that sees the covariates alone.
    history_estimators_ : list of estimators
        For each response, the clone that also sees the history. None where there was nothing to learn from.
    history_features_ : list of str
        The names of the columns that it sees after the covariates.
    waves_ : Index
        The sorted distinct times seen in ``fit``.
    n_subjects_, n_rows_ : int
        Subjects and rows used.
    n_features_in_ : int
        Columns of X, keys included.
    feature_names_in_ : ndarray of str
        Their names, when all are text.

    Examples
    --------
    >>> from sklong import HistoryRegressor
    >>> from sklong.datasets import load_wage_panel
    >>> from sklong.metrics import make_scorer
    >>> df = load_wage_panel()
    >>> X, y = df[["id", "year", "educ", "exper"]], df["lwage"]
    >>> model = HistoryRegressor(subject="id", time="year").fit(X, y)
    >>> [round(make_scorer("r2", conditional)(model, X, y), 1) for conditional in (False, True)]
    [0.1, 0.4]
    """

    def _default(self, target: Target) -> Any:
        return make_pipeline(StandardScaler(), Ridge())

    def predict(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Array:
        """Expected outcomes: marginal, or conditional on each subject's earlier ones.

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
        ndarray of shape (n_rows,) or (n_rows, n_responses)
            In the order of X.
        """
        means = self._outputs(X, observed, groups, time)
        _callers.warn_transformed_target(self, observed)
        return means[0] if len(means) == 1 else np.column_stack(means)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> float:
        """R² of the marginal predictions, skipping empty cells, and averaged over responses.

        Returns
        -------
        float
        """
        with scoring_rows():
            predicted = np.column_stack(self._outputs(X, None, groups, time))
        truth, known, weight = self._scored_rows(X, y, sample_weight, predicted)
        cells = zip(truth.T, predicted.T, known.T, strict=True)
        return float(np.mean([r2_score(a[rows], b[rows], sample_weight=weight[rows]) for a, b, rows in cells]))
