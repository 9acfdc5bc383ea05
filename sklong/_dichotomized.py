"""DichotomizedClassifier."""

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from sklong import _callers
from sklong._arrays import Array
from sklong._base.predictors import ROUTED, likeliest
from sklong._data import targets
from sklong._data.cutoffs import apply_cutoffs, fit_cutoffs
from sklong._data.frames import as_frame, column, locate
from sklong._data.new_rows import conform
from sklong._models.gee.estimator import GEEClassifier
from sklong._protocol import Forecaster
from sklong._public import public
from sklong._results.summary import Summary
from sklong._storage import Stored
from sklong._wrappers import forecaster_view, innermost, is_joint, is_ours, unwrap
from sklong.metrics import make_scorer


@public("sklong")
class DichotomizedClassifier(Stored, MetaEstimatorMixin, ClassifierMixin, BaseEstimator):
    """Cut raw scores at cutoffs learned from the training rows alone, and fit a classifier to the result.

    Another cutoff is another target. A search over ``quantile`` finds the target that is easiest to predict, not a
    better model of one target. AUROC is comparable across cutoffs only in that sense; log loss, the Brier score and
    accuracy all reward a rarer event.

    Parameters
    ----------
    estimator : classifier, default=GEEClassifier()
        It may be a Pipeline. One that models a single response is fitted once per score.
    quantile : float, default=0.8
        The cutoff is this quantile of the training scores, unweighted and interpolated as by ``numpy.quantile``.
    threshold : float, list or dict, optional
        Fixed cutoffs, for all scores or for each, in place of ``quantile``.
    by : str or int, optional
        A column or index level of X, such as the wave, whose values each get their own quantile. A wave not seen in
        ``fit`` takes the latest cutoff before it.
    inclusive : bool, default=False
        Count a score equal to the cutoff as 1.

    Attributes
    ----------
    cutoffs_ : DataFrame
        One row per value of ``by``, and one column per score.
    estimator_ : classifier
        The fitted classifier, if there is just one.
    estimators_ : list of classifiers
        One for all scores, or one for each.
    classes_ : ndarray of 0 and 1, or a list with one per score
        1 is above the cutoff.

    Examples
    --------
    >>> from sklong import DichotomizedClassifier, GEEClassifier
    >>> from sklong.datasets import load_wage_panel
    >>> df = load_wage_panel()
    >>> gee = GEEClassifier(subject="id", time="year", formula="educ + exper")
    >>> model = DichotomizedClassifier(gee, quantile=0.8, by="year").fit(df, df[["lwage", "hours"]])
    >>> model.cutoffs_.shape
    (8, 2)
    """

    __metadata_request__score: ClassVar = {"groups": True, "time": True}
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__predict_proba: ClassVar = ROUTED

    def __init__(
        self,
        estimator: Any = None,
        *,
        quantile: float = 0.8,
        threshold: Any = None,
        by: Any = None,
        inclusive: bool = False,
    ) -> None:
        self.estimator = estimator
        self.quantile = quantile
        self.threshold = threshold
        self.by = by
        self.inclusive = inclusive

    def _template(self) -> Any:
        return GEEClassifier() if self.estimator is None else self.estimator

    def fit(self, X: Any, y: Any, **params: Any) -> "DichotomizedClassifier":
        """Learn the cutoffs of the scores y, and fit the classifier, which also receives ``params``."""
        if not is_classifier(self._template()):
            raise ValueError(f"estimator must be a classifier; got {type(self.estimator).__name__}.")
        _callers.warn_recoded_scores(self)
        self.__dict__.pop("estimators_", None)
        frame, self._named = as_frame(X)
        self._columns: list[Any] = list(frame.columns)
        scores = targets.as_outcomes(y, frame)
        if scores.shape[1] == 1:
            targets.check_single(y, scores, type(self).__name__)
        self._by = None if self.by is None or self.threshold is not None else locate(frame, self._named, self.by, "by")
        by = None if self._by is None else column(frame, self._by)
        self._cutoffs = fit_cutoffs(scores, by, self.quantile, self.threshold, self.inclusive, self._schedule(frame))
        events = self._events(frame, scores, "y")
        for name, series in events.items():
            if series.nunique() < 2:
                raise ValueError(
                    f"The cutoff of {name!r} ({self._cutoffs['table'][name].iloc[0]:g}) leaves only one class, as when "
                    "many scores tie. Change quantile, threshold or inclusive."
                )
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).estimator.fit
        parts = _per_estimator(events, is_joint(self._template()))
        self.estimators_ = [clone(self._template()).fit(X, part, **params) for part in parts]
        return self

    def _schedule(self, frame: pd.DataFrame) -> Any:
        """The classifier's schedule, if ``by`` is its time column."""
        final = innermost(self._template())
        time = getattr(final, "time", None)
        if isinstance(time, int) and time not in frame.columns and -frame.shape[1] <= time < frame.shape[1]:
            time = frame.columns[time]
        return getattr(final, "schedule", None) if isinstance(time, Hashable) and time == self._by else None

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in vars(self)

    @property
    def cutoffs_(self) -> pd.DataFrame:
        check_is_fitted(self)
        return self._cutoffs["table"]

    @property
    def classes_(self) -> Any:
        classes = [np.array([0, 1]) for _ in self.cutoffs_]
        return classes[0] if len(classes) == 1 else classes

    @property
    def estimator_(self) -> Any:
        if len(self.estimators_) > 1:
            raise AttributeError("There is one fitted classifier per score. Use estimators_.")
        return self.estimators_[0]

    @property
    def n_features_in_(self) -> int:
        return self.estimators_[0].n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        return self.estimators_[0].feature_names_in_

    @property
    def _responses(self) -> list[str]:
        return list(self._cutoffs["table"].columns)

    @property
    def _no_conditional(self) -> str | None:
        final = unwrap(self.estimators_[0])[0]
        view = forecaster_view(final)
        return view.no_conditional if view else f"{type(final).__name__} has no conditional predictions."

    def __sklong__(self) -> Forecaster:
        check_is_fitted(self)
        return Forecaster(
            estimator=self,
            responses=self._responses,
            no_conditional=self._no_conditional,
            scoring_target=self._scoring_target,
            members=self.estimators_,
        )

    def _events(self, frame: pd.DataFrame, y: Any, name: str) -> pd.DataFrame:
        scores = targets.in_fitted_order(targets.as_outcomes(y, frame, name), self._responses, name)
        events = apply_cutoffs(self._cutoffs, scores, None if self._by is None else column(frame, self._by))
        return pd.DataFrame(events if np.isnan(events).any() else events.astype(int), frame.index, self._responses)

    def _scoring_target(self, X: Any, y: Any, name: str = "y") -> pd.DataFrame:
        return self._events(conform(self._columns, self._named, type(self).__name__, X), y, name)

    def _outputs(self, X: Any, observed: Any, groups: Any, time: Any) -> list[Array]:
        check_is_fitted(self)
        _callers.warn_stock_scorer(
            self,
            "scikit-learn's scorers and calibrators compare these predictions with the raw scores in y, not with "
            "the events, and so are wrong. Use sklong.metrics.make_scorer, or the default score.",
        )
        known: list[Any] = [None] * len(self.estimators_)
        if observed is not None:
            if self._no_conditional:
                raise ValueError(self._no_conditional)
            known = _per_estimator(self._scoring_target(X, observed, "observed"), len(known) == 1)
        parts: list[Array] = []
        for estimator, events in zip(self.estimators_, known, strict=True):
            final, rows = unwrap(estimator, X)
            arguments = {"groups": groups, "time": time} if is_ours(final) else {}
            if events is not None:
                arguments["observed"] = events
            proba = final.predict_proba(rows, **arguments)
            parts += proba if isinstance(proba, list) else [proba]
        return parts

    def predict_proba(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Any:
        """Probabilities of lying below and above the cutoff. ``observed`` holds raw scores."""
        _callers.refuse_cross_val_predict(self, "Use sklong.model_selection.cross_val_proba.")
        parts = self._outputs(X, observed, groups, time)
        return parts[0] if len(parts) == 1 else parts

    def predict(self, X: Any, *, observed: Any = None, groups: Any = None, time: Any = None) -> Any:
        """1 where a score above the cutoff is the likelier, otherwise 0."""
        parts = self._outputs(X, observed, groups, time)
        return likeliest(parts, [np.array([0, 1])] * len(parts))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> float:
        """The mean AUROC of the marginal predictions, for raw scores y. Accuracy would reward an extreme cutoff."""
        return make_scorer("roc_auc")(self, X, y, sample_weight, groups, time)

    def summary(self, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """The fitted classifiers' summary. Its intervals take the cutoffs as given."""
        check_is_fitted(self)
        parts = [unwrap(estimator)[0].summary(level, exponentiate) for estimator in self.estimators_]
        side = "at or above" if self._cutoffs["inclusive"] else "above"
        caveat = f"An event is a score {side} its cutoff in cutoffs_. The intervals take the cutoffs as given."
        if len(parts) == 1:
            return Summary(parts[0].title, parts[0].facts, parts[0].table, [caveat, *parts[0].notes])
        named = dict(zip(self._responses, parts, strict=True))
        facts = {f"{name}: {key}": value for name, part in named.items() for key, value in part.facts.items()}
        notes = [f"{name}: {note}" for name, part in named.items() for note in part.notes]
        return Summary(
            parts[0].title, facts, pd.concat({name: part.table for name, part in named.items()}), [caveat, *notes]
        )

    def get_metadata_routing(self) -> MetadataRouter:
        """Route the metadata of ``fit`` to the classifier."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self._template(), method_mapping=MethodMapping().add(caller="fit", callee="fit"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = get_tags(self._template()).input_tags.allow_nan
        return tags


def _per_estimator(events: pd.DataFrame, joint: bool) -> list[Any]:
    return [events] if joint and events.shape[1] > 1 else [events[name] for name in events]
