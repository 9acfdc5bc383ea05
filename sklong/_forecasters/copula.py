"""CopulaClassifier."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from sklong._arrays import Array
from sklong._data import targets, values
from sklong._data.coding import scoring_rows
from sklong._data.history import known_subjects, remember, timeline
from sklong._data.labels import is_text
from sklong._data.panel import Panel
from sklong._forecasters import latent
from sklong._forecasters.base import CERTAIN, Training, WrappingClassifier, bounded, floor_for
from sklong._forecasters.covariates import refuse_empty
from sklong._forecasters.inner import N_FOLDS
from sklong._messages import listing
from sklong._models.gee.estimator import GEEClassifier
from sklong._models.ordinal.estimator import OrdinalGEEClassifier
from sklong._notes import warn
from sklong._public import public
from sklong._wrappers import is_ours
from sklong.exceptions import DataWarning, InferenceWarning

_SUBJECTS_PER_COEFFICIENT = 10  # with this many, a regression hardly fits its training subjects better than others


@public("sklong")
class CopulaClassifier(WrappingClassifier):
    """Any classifier's marginal probabilities, joined over time by a latent normal process.

    An outcome, binary or ordinal, is the interval in which a standard normal variable falls, the thresholds being set
    by the row's marginal probabilities. That variable is the sum of a level that lasts, a drift that fades with elapsed
    time, and noise. Their shares and the rate of fading minimise the one-step log loss. Times may be irregular.

    Flexible margins fit their training subjects too well, which would hide the dependence. So it is learned from clones
    that each leave out a fifth of the subjects, and a training subject is forecast from the clone that left it out.

    Parameters
    ----------
    estimator : classifier, optional
        It must give probabilities, and may be a Pipeline or a search. Text is coded as indicators, unless it has an
        encoder or a ColumnTransformer of its own. An sklong estimator that names no keys is given these. By default
        ``GEEClassifier`` or, for more than two classes, ``OrdinalGEEClassifier``, under independence.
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
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.

    Attributes
    ----------
    classes_ : ndarray, or a list with one per response
        The labels, sorted or in the order of their categories.
    dependence_ : DataFrame
        For each response, the variances ``level``, ``drift`` and ``noise``, which sum to one, and ``half_life``: the
        time in which the drift's correlation halves, in the units of ``time``, or in days for dates.
    estimators_ : list of classifiers
        The margins: one for each response, or one sklong estimator for all.
    fold_estimators_ : list of lists of classifiers
        The same for each fold of subjects left out. Empty if the margins are frozen or an sklong estimator with ten
        subjects or more per coefficient, and under ``keep_history=False``.
    waves_ : Index
        The sorted distinct times seen in ``fit``.
    n_subjects_, n_rows_ : int
        Subjects and rows used.
    n_features_in_ : int
        Columns of X, keys included.
    feature_names_in_ : ndarray of str
        Their names, when all are text.

    References
    ----------
    Masarotto and Varin (2012). Gaussian copula marginal regression. Electronic Journal of Statistics 6, 1517-1549.

    Examples
    --------
    >>> from sklong import CopulaClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> X, y = df[["id", "age", "smoke"]], df["wheeze"]
    >>> model = CopulaClassifier(subject="id", time="age").fit(X, y)
    >>> model.predict_proba(X[:3], observed=[1, 1, None])[:, 1].round(1).tolist()
    [0.1, 0.4, 0.6]
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        keep_history: bool = True,
    ) -> None:
        self.estimator = estimator
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.keep_history = keep_history

    def _categories(self, outcomes: pd.DataFrame) -> dict[str, list[Any]]:
        declared = super()._categories(outcomes)
        for name, series in targets.without_blanks(outcomes, "drop", declared).items():
            ordered = name in declared or (values.is_categorical(series) and series.cat.ordered)
            if not ordered and len(labels := values.distinct(series)) > 2 and any(map(is_text, labels)):
                raise ValueError(
                    f"The response {name!r} holds text with no stated order ({listing(labels)}), and the copula needs "
                    "one. Make it an ordered categorical or use numbers; if it has no order, use HistoryClassifier."
                )
        return declared

    def _default(self, target: targets.Target) -> Any:
        return GEEClassifier() if all(len(known) == 2 for known in target["classes"] or ()) else OrdinalGEEClassifier()

    def _fit_margins(self, template: Any, data: Training, rows: Array | None = None) -> list[Any]:
        if self.estimator is not None:
            return super()._fit_margins(template, data, rows)
        rows = np.ones(len(data.y), dtype=bool) if rows is None else rows
        clones = []
        for j, classes in enumerate(self._schema["target"]["classes"] or ()):
            own = self._with_keys(GEEClassifier() if len(classes) == 2 else OrdinalGEEClassifier())
            self._require_covariates(data.X[rows & ~np.isnan(data.y[:, j])])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InferenceWarning)  # no standard error is used
                clones.append(self._fit_clone(own, data, data.X, [j], rows))
        return clones

    def _marginal(self, X: pd.DataFrame) -> list[Array]:
        if self.estimator is None:
            self._require_covariates(X)
        return super()._marginal(X)

    def _require_covariates(self, X: pd.DataFrame) -> None:
        """The default margins would advise ``missing="drop"``, which is no argument of this class."""
        for label, series in X.items():
            if label not in self._covariates["keys"].values():
                refuse_empty(series, type(self).__name__)

    def _fit(self, template: Any, data: Training) -> None:
        panel = data.panel
        self.estimators_ = self._fit_margins(template, data)
        self._set_floors(data)
        self.fold_estimators_: list[list[Any]] = []
        fold = np.full(len(data.y), -1)
        if self._may_overfit(template) and data.unit is not None:
            fold = np.where(data.unit < 0, -1, data.unit % N_FOLDS)
            self.fold_estimators_ = [self._fit_without(template, data, fold == k) for k in range(fold.max() + 1)]
            self._state["fold_floors"] = [floor_for(codes) for codes in data.y.T]
        X, fold = data.X.iloc[panel.rows], fold[panel.rows]
        margins = self._out_of_fold(X, self._marginal(X), fold)
        bounds = np.stack(
            [latent.interval(latent.thresholds(p), y) for p, y in zip(margins, panel.y.T, strict=True)], 1
        )

        steps = latent.Steps.of(panel.starts, self._elapsed(panel.wave, panel.time))
        weight = np.ones(len(panel)) if data.weight is None else data.weight[panel.rows]
        found = [latent.fit(steps, bounds[:, j], weight, name) for j, name in enumerate(panel.responses)]
        table = pd.DataFrame(
            found, pd.Index(panel.responses, name="response"), ["level", "drift", "noise", "half_life"]
        )
        self.dependence_ = table.assign(half_life=table["half_life"] * self._state["gap"])
        if self.keep_history:
            self._history = remember(panel, bounds)
            self._state["folds"] = fold[panel.starts[:-1]].astype(np.int8)
        if self._history is None:
            self.fold_estimators_ = []

    def _may_overfit(self, template: Any) -> bool:
        if isinstance(template, FrozenEstimator):
            return False
        sizes = [len(fitted.params_) for fitted in self.estimators_ if is_ours(fitted) and hasattr(fitted, "params_")]
        if len(sizes) < len(self.estimators_):
            return True
        return _SUBJECTS_PER_COEFFICIENT * sum(sizes) > self.n_subjects_ * len(self._schema["target"]["names"])

    def _fit_without(self, template: Any, data: Training, held: Array) -> list[Any]:
        """The margins without some subjects or, if the others cannot stand in for them, with all."""
        try:
            with warnings.catch_warnings(), scoring_rows():
                warnings.simplefilter("ignore")  # the fit to all rows has given those that matter
                clones = self._fit_margins(template, data, ~held)
                self._predict_clones(clones, data.X[held])
        except ValueError as error:
            warn(
                "The margins cannot be fitted without a fifth of the subjects, so for those the dependence is learned "
                f"from margins that have seen them, and may be too weak. The cause: {error}",
                DataWarning,
            )
            return self.estimators_
        return clones

    def _out_of_fold(self, X: pd.DataFrame, marginal: list[Array], fold: Array) -> list[Array]:
        """The margins, with those of each fold's rows from the clones that left it out."""
        margins = [proba.copy() for proba in marginal]
        for k, clones in enumerate(self.fold_estimators_):
            if (rows := fold == k).any():
                with warnings.catch_warnings(), scoring_rows():
                    warnings.simplefilter("ignore", DataWarning)  # of a category that only this fold has
                    found = self._predict_clones(clones, X[rows])
                for proba, part, floor in zip(margins, found, self._state["fold_floors"], strict=True):
                    proba[rows] = bounded(part, floor)
        return margins

    def _conditional(self, panel: Panel, X: pd.DataFrame, marginal: list[Array]) -> list[Array]:
        margins = marginal
        if self.fold_estimators_ and self._history is not None:
            known = known_subjects(self._history, panel)
            fold = np.where(known < 0, -1, self._state["folds"][known])[panel.subject]
            margins = self._out_of_fold(X, marginal, panel.in_input_order(fold))
        cuts = [latent.thresholds(proba[panel.rows]) for proba in margins]
        line = timeline(self._history, panel, np.stack(list(map(latent.interval, cuts, panel.y.T)), axis=1))
        steps = latent.Steps.of(line.starts, self._elapsed(line.wave, line.time))
        out = []
        for j, (level, drift, _, half_life) in enumerate(self.dependence_.to_numpy()):
            params = np.array([[level, drift, half_life / self._state["gap"]]])
            mean, sd = (each[0, line.new] for each in latent.forecast(steps, line.values[:, j], params))
            proba = bounded(latent.probabilities(cuts[j], mean, sd), CERTAIN)
            informed = panel.in_input_order((mean != 0) | (sd != 1))[:, None] == 1
            out.append(np.where(informed, panel.in_input_order(proba), marginal[j]))
        return out

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = self.estimator is None  # the default margins take classes to be ordered
        return tags
