"""What the history models and the copula share: keys, outcomes, and the clones that see covariates alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone, is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array, run_starts
from sklong._base.attributes import set_data_attributes
from sklong._base.predictors import ROUTED, PanelClassifier
from sklong._data import targets, values
from sklong._data.frames import as_column, as_frame, has
from sklong._data.history import History
from sklong._data.new_rows import conform, read_new
from sklong._data.panel import Panel, Schema
from sklong._data.reading import Spec, read_training
from sklong._data.waves import is_scheduled, planned_waves
from sklong._data.weights import read_weights
from sklong._forecasters.covariates import Covariates, covariate_frame, fit_covariates, steps_of, takes_nan
from sklong._forecasters.inner import N_FOLDS, fit_inner, parts
from sklong._messages import check_flag
from sklong._notes import warn
from sklong._protocol import Forecaster
from sklong._storage import Stored
from sklong._structures.families import Binomial
from sklong._wrappers import innermost, is_joint, is_ours
from sklong.exceptions import DataWarning

Self = TypeVar("Self", bound="Wrapper")

FLOOR = Binomial.forecast_range[0]
CERTAIN = 1e-6  # no probability is below this


@dataclass(frozen=True)
class Training:
    """Arrays and frames run over the rows of X that have a weight above 0, in their order."""

    panel: Panel  # those of them with an outcome
    X: pd.DataFrame  # as the wrapped estimator sees it
    outcomes: pd.DataFrame
    y: Array  # (rows, responses) numbers or class codes, NaN where empty
    weight: Array | None

    @cached_property
    def unit(self) -> Array | None:
        """What inner splits keep together; None if no two rows belong together."""
        return _units(self.panel, self.X)


class Wrapper(Stored, MetaEstimatorMixin, BaseEstimator):
    """A subclass supplies `_default`, `_fit` and `_conditional`. Fitted state is plain data and fitted clones."""

    __metadata_request__fit: ClassVar = {"groups": True, "time": True}
    __metadata_request__score: ClassVar = {"groups": True, "time": True}
    __metadata_request__predict: ClassVar = ROUTED
    __metadata_request__predict_proba: ClassVar = ROUTED

    estimator: Any
    subject: Any
    time: Any
    schedule: Any
    cluster: Any
    keep_history: bool

    _schema: Schema
    _covariates: Covariates
    _history: History | None
    _state: dict[str, Any]

    def _default(self, target: targets.Target) -> Any:
        raise NotImplementedError

    def _fit(self, template: Any, data: Training) -> None:
        """Set ``estimators_``, and whatever else the forecasts need."""
        raise NotImplementedError

    def _conditional(self, panel: Panel, X: pd.DataFrame, marginal: list[Array]) -> list[Array]:
        """Per response, forecasts from strictly earlier outcomes. `X`, `marginal` and they are in the order of X."""
        raise NotImplementedError

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            One row per subject and wave, in any order. Every column but the keys is a covariate.
        y : array-like of shape (n_rows,) or (n_rows, n_responses)
            Outcomes, matched to X by position. An empty cell is a missed outcome.
        sample_weight : array-like of shape (n_rows,), optional
            Weights, which a given ``estimator`` receives as they are. The default one takes whole numbers that
            include 1 as counts, and scales others to mean 1. A row with weight 0 is left out.
        groups, time : array-like of shape (n_rows,), optional
            Subject and time of each row. Each is used only if ``subject`` or ``time`` names no column.

        Returns
        -------
        self
        """
        self._forget()
        try:
            self._check_arguments()
            self._fit(*self._read(X, y, sample_weight, groups, time))
        except BaseException:
            self._forget()
            raise
        return self

    def _forget(self) -> None:
        for name in list(vars(self)):
            if name in ("_schema", "_covariates", "_history", "_state") or (name[-1] == "_" and name[0] != "_"):
                delattr(self, name)

    def _check_arguments(self) -> None:
        check_flag("keep_history", self.keep_history)
        if self.estimator is None:
            return
        usable = hasattr(self.estimator, "__sklearn_tags__") and not isinstance(self.estimator, type)
        name = type(self.estimator).__name__
        if is_classifier(self) and not (usable and is_classifier(self.estimator)):
            raise ValueError(f"estimator must be a classifier, such as LogisticRegression(); got {name}.")
        if is_classifier(self) and not hasattr(self.estimator, "predict_proba"):
            raise ValueError(f"estimator must give probabilities, and {name} does not. Use CalibratedClassifierCV.")
        if is_regressor(self) and not (usable and is_regressor(self.estimator)):
            raise ValueError(f"estimator must be a regressor, such as Ridge(); got {name}.")

    def _categories(self, outcomes: pd.DataFrame) -> dict[str, list[Any]]:
        """Those that a wrapped sklong estimator declares. Two classes are otherwise sorted, as scorers expect."""
        final = innermost(self.estimator)
        declared = getattr(final, "categories", None) if is_ours(final) else None
        ordered = [name for name in outcomes if values.is_categorical(outcomes[name])]
        pairs: dict[Any, list[Any]] = {
            name: sorted(found) for name in ordered if len(found := values.distinct(outcomes[name])) == 2
        }
        return pairs | targets.declared_categories(declared, list(outcomes.columns))

    def _keys(self, frame: pd.DataFrame) -> dict[str, Any]:
        """This estimator's keys and schedule. Those that it leaves out are a wrapped sklong estimator's."""
        keys = {name: getattr(self, name) for name in ("subject", "time", "cluster", "schedule")}
        if not is_ours(final := innermost(self.estimator)):
            return keys
        for key, qualifier in (("subject", "cluster"), ("time", "schedule")):
            theirs, extra = getattr(final, key, None), getattr(final, qualifier, None)
            if not isinstance(theirs, str) or not has(frame, theirs) or keys[key] not in (None, theirs):
                continue
            keys[key] = theirs
            if keys[qualifier] is None and (key == "time" or (isinstance(extra, str) and has(frame, extra))):
                keys[qualifier] = extra
        return keys

    def _read(self, X: Any, y: Any, sample_weight: Any, groups: Any, time: Any) -> tuple[Any, Training]:
        frame, named = as_frame(X)
        outcomes = targets.as_outcomes(y, frame)
        groups = None if groups is None else as_column(groups, frame, "groups")
        time = None if time is None else as_column(time, frame, "time")
        weight = None
        if sample_weight is not None:
            weight = read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")
            kept = weight > 0
            counts = not (weight % 1).any() and (weight == 1).any()  # a survey's weights may be whole numbers too
            if self.estimator is None and not counts:  # their scale would set the strength of its penalty
                weight = weight / weight[kept].mean()
            frame, outcomes, weight = frame[kept], outcomes[kept], weight[kept]
            groups, time = (None if each is None else each[kept] for each in (groups, time))
        categories = self._categories(outcomes) if is_classifier(self) else None
        outcomes = targets.without_blanks(outcomes, "drop", categories)
        keys = self._keys(frame)
        spec = Spec(
            type(self).__name__,
            keys["subject"],
            keys["time"],
            formula="1",  # only keys and outcomes are read here
            fit_intercept=True,
            missing="drop",
            schedule=keys["schedule"],
            cluster=keys["cluster"],
            target="nominal" if is_classifier(self) else "numbers",
            several=True,
            categories=categories,
            dependence=type(self).__name__,
        )
        panel = read_training(spec, frame if named else frame.to_numpy(), outcomes, None, groups, time)
        self._set_schema(panel)
        template = self._default(panel.schema["target"]) if self.estimator is None else self.estimator
        self._covariates = fit_covariates(template, panel.schema, frame, outcomes)
        seen = covariate_frame(self._covariates, panel.schema, frame, groups, time)
        data = Training(panel, seen, outcomes, panel.in_input_order(panel.y), weight)
        return self._with_keys(template), data

    def _set_schema(self, panel: Panel) -> None:
        schema = self._schema = panel.schema
        gaps = np.diff(clock(schema, panel.wave, panel.time))[np.diff(panel.subject) == 0]
        self._history, self._state = None, {"gap": float(np.median(gaps)) if len(gaps) else 1.0}
        set_data_attributes(self, schema, len(panel), panel.n_subjects)

    def _with_keys(self, template: Any) -> Any:
        """A copy in which an sklong estimator that names no keys has this one's."""
        template = clone(template)
        final = innermost(template)
        if is_ours(final) and any(part is final for part, _ in parts(template)):
            own = final.get_params(deep=False)
            shared = self._covariates["keys"] | {"schedule": self.schedule}
            if len(steps_of(template)) == 1:  # a step before it may drop the index
                final.set_params(**{name: value for name, value in shared.items() if own.get(name, "") is None})
            if "keep_history" in own:  # only its marginal predictions are used
                final.set_params(keep_history=False)
        return template

    def _fit_clone(self, template: Any, data: Training, X: pd.DataFrame, at: list[int], rows: Array) -> Any:
        """Fit to the responses `at`, on those of `rows` that have one."""
        final = innermost(template)
        if getattr(final, "dropout", None) is None or not is_ours(final):  # which learns from the missed visits
            rows = rows & ~np.isnan(data.y[:, at]).all(axis=1)
        X = X[rows]
        if is_ours(final):
            chosen = data.outcomes[rows].iloc[:, at].set_axis(X.index)
            y: Any = chosen if len(at) > 1 else chosen.iloc[:, 0]
        elif (classes := self._schema["target"]["classes"]) is None:
            y = data.y[rows, at[0]]
        else:
            y = plain_labels(classes[at[0]])[data.y[rows, at[0]].astype(int)]
        unit = None if self.estimator is None else data.unit  # no default splits its rows
        weight, unit = (None if each is None else each[rows] for each in (data.weight, unit))
        return fit_inner(template, X, y, weight, unit)

    def _fit_margins(self, template: Any, data: Training, rows: Array | None = None) -> list[Any]:
        """One clone for each response, or one sklong estimator for all."""
        rows = np.ones(len(data.y), dtype=bool) if rows is None else rows
        every = list(range(data.y.shape[1]))
        if isinstance(template, FrozenEstimator) and len(every) > 1 and not is_joint(template):
            raise ValueError("A frozen estimator= has learned one response, but y has several. Pass that one alone.")
        sets = [every] if is_joint(template) else [[j] for j in every]
        return [self._fit_clone(template, data, data.X, at, rows) for at in sets]

    def _predict_clones(self, clones: list[Any], X: pd.DataFrame, first: int = 0) -> list[Array]:
        """Means, or probabilities in the order of ``classes_``, for the responses from `first` on."""
        classes = self._schema["target"]["classes"]
        if classes is None:
            return [np.asarray(fitted.predict(X), dtype=float).reshape(len(X)) for fitted in clones]
        out: list[Array] = []
        for fitted in clones:
            proba, seen = fitted.predict_proba(X), fitted.classes_
            for part, labels in zip(proba, seen, strict=True) if isinstance(proba, list) else [(proba, seen)]:
                known = classes[first + len(out)]
                known = (known if is_ours(innermost(fitted)) else plain_labels(known)).tolist()
                out.append(np.zeros((len(X), len(known))) * part[:, :1])
                out[-1][:, [known.index(label) for label in labels.tolist()]] = part
        return out

    def _marginal(self, X: pd.DataFrame) -> list[Array]:
        return self._predict_clones(self.estimators_, X)

    def _outputs(self, X: Any, observed: Any, groups: Any, time: Any) -> list[Array]:
        check_is_fitted(self)
        schema = self._schema
        frame = conform(schema["columns"], schema["named"], schema["owner"], X)
        seen = covariate_frame(self._covariates, schema, frame, groups, time)
        marginal = self._marginal(seen)
        if observed is None:
            return marginal
        panel = read_new(schema, X, keyed=True, observed=observed, groups=groups, time=time)
        if schema["has_subject"] and not schema["has_time"] and 1 < len(panel) == panel.n_subjects:
            warn(
                "Without times, no training row counts as earlier, and no subject has two rows here, so these "
                "conditional predictions are the marginal ones. Name the time column in time=.",
                DataWarning,
            )
        return self._conditional(panel, seen, marginal)

    def _elapsed(self, wave: Array, time: Array) -> Array:
        """Times in units of the usual gap between two visits."""
        return clock(self._schema, wave, time) / self._state["gap"]

    def _scoring_target(self, X: Any, y: Any) -> Any:
        return y

    _scored_rows: Any = PanelClassifier._scored_rows

    def __sklong__(self) -> Forecaster:
        check_is_fitted(self)
        return Forecaster(
            estimator=self,
            responses=self._schema["target"]["names"],
            no_conditional=None,
            scoring_target=self._scoring_target,
            schema=self._schema,
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = self.estimator is not None and takes_nan(self.estimator)
        return tags


class WrappingClassifier(ClassifierMixin, Wrapper):
    predict_proba: Any = PanelClassifier.predict_proba
    predict: Any = PanelClassifier.predict
    score: Any = PanelClassifier.score

    def _set_floors(self, data: Training) -> None:
        """Margins that are ever certain of a training row, as after separation or in a deep tree, get wider bounds."""
        known = data.X.iloc[np.sort(data.panel.rows)]
        self._state["floors"] = [
            floor_for(data.y[:, j]) if (proba < CERTAIN).any() else CERTAIN
            for j, proba in enumerate(self._predict_clones(self.estimators_, known))
        ]

    def _marginal(self, X: pd.DataFrame) -> list[Array]:
        return list(map(bounded, super()._marginal(X), self._state["floors"]))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def floor_for(codes: Array) -> float:
    """GEE's bound on a forecast, or a lower one where that would overstate a rare class."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int))
    return float(np.clip(0.1 * counts.min() / counts.sum(), CERTAIN, FLOOR))


def bounded(proba: Array, floor: float) -> Array:
    """Raise probabilities to `floor`, at the cost of each row's likeliest class. Other rows are left as they are."""
    out = np.maximum(proba, floor)
    out[np.arange(len(out)), out.argmax(axis=1)] -= (out - proba).sum(axis=1)
    return out


def clock(schema: Schema, wave: Array, time: Array) -> Array:
    """Planned times under a schedule, otherwise actual ones."""
    return planned_waves(schema["grid"])[1][wave] if is_scheduled(schema["grid"]) else time


def plain_labels(classes: Array) -> Array:
    """As scikit-learn takes them: it would read fractions as a measurement, and sorts its labels."""
    fractions = classes.dtype.kind == "f" and (classes % 1 != 0).any()
    mixed = classes.dtype == object and not all(isinstance(label, str) for label in classes)
    return np.arange(len(classes)) if fractions or mixed else classes


def _ranks(values: Array) -> Array:
    """From 1, averaged over ties, and 0 for NaN. This is several times quicker than pandas."""
    order, out = np.argsort(values), np.empty(len(values))
    starts = run_starts(values[order])
    out[order] = np.repeat((starts[:-1] + starts[1:] + 1) / 2, np.diff(starts))
    return np.where(np.isnan(values), 0.0, out)


def _units(panel: Panel, X: pd.DataFrame) -> Array | None:
    """Each row's cluster, if there are enough for folds, or else its subject; -1 for a row with no outcome.

    They are numbered in the order of their outcomes and then covariates. So folds that take them in turn are
    stratified, and depend on neither the ids nor the order of the rows.
    """
    unit = panel.subject
    if panel.cluster is not None and len(panel.cluster.ids) >= N_FOLDS:
        unit = panel.cluster.codes[unit]
    if unit.max() + 1 == len(unit):
        return None
    y = np.nan_to_num(panel.y, nan=-1.0).sum(axis=1)
    numbers = X.select_dtypes(["number", "bool"]).iloc[panel.rows, :8]
    ranks = np.zeros(len(unit))
    for j, (_, series) in enumerate(numbers.items()):
        ranks += np.sqrt(j + 2.0) * _ranks(series.to_numpy(dtype=float, na_value=np.nan))
    sizes = np.bincount(unit)
    keys = [np.bincount(unit, ranks), np.bincount(unit, y * panel.wave), sizes, np.bincount(unit, y) / sizes]
    rank = np.argsort(np.lexsort(np.round(keys, 6)))
    return np.nan_to_num(panel.in_input_order(rank[unit]), nan=-1).astype(np.intp)
