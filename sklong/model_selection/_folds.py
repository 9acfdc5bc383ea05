"""Out-of-fold forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from sklong._arrays import Array
from sklong._data import targets
from sklong._data.design import SurveyDesign
from sklong._data.frames import as_column, as_frame, column, has, to_pandas
from sklong._data.ranks import row_ranks
from sklong._data.schedule import fit_waves
from sklong._data.waves import Grid
from sklong._data.weights import read_weights
from sklong._forecasters.quiet import forecasts_only
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong._progress import progress
from sklong._wrappers import fit_arguments, innermost, is_joint, is_search, takes_groups, unwrap, weight_arguments
from sklong.exceptions import DataWarning
from sklong.metrics._forecasts import Forecast, class_order, forecasts, has_conditional, merged_classes

MARGINAL, CONDITIONAL = "marginal", "conditional"


@dataclass(frozen=True)
class Data:
    X: Any
    outcomes: pd.DataFrame
    groups: Array | None  # as given, or else the subjects
    held_out: Array | None  # the groups for a splitter: as given, or else the clusters, or else the subjects
    subjects: pd.Series | None
    clusters: pd.Series | None
    times: pd.Series | None
    schedule: Any
    splits: list[tuple[Array, Array]]
    horizon: int = 1
    weight: Array | None = None
    planned: Grid | None = None  # the schedule on which every model's horizon is counted

    @property
    def tested(self) -> Array:
        """The rows that pooled forecasts are for."""
        return np.concatenate([test for _, test in self.splits])

    @property
    def units(self) -> Array:
        """Each row's independent unit: its cluster, or else its subject, or else itself."""
        if self.clusters is not None:
            return row_ranks(self.clusters, "cluster")
        return np.arange(len(self.outcomes)) if self.subjects is None else row_ranks(self.subjects)


def prepare(
    estimators: Mapping[Any, Any], X: Any, y: Any, cv: Any, groups: Any, horizon: int = 1, sample_weight: Any = None
) -> Data:
    X = to_pandas(X)
    frame, named = as_frame(X)
    X = X if named else np.asarray(X)
    outcomes = targets.as_outcomes(y, frame)
    given = None if groups is None else as_column(groups, frame, "groups")
    subjects = _find_key("subject", frame, cv, estimators)
    subjects = given if subjects is None else subjects
    by = subjects if given is None else given
    groups = held_out = None if by is None else by.to_numpy()
    if (clusters := _find_key("cluster", frame, cv, estimators)) is not None:
        cluster = row_ranks(clusters, "cluster")
        if subjects is not None:
            _warn_of_shared_ids(estimators, subjects, clusters, cluster)
        if given is None and subjects is not None:
            groups = row_ranks(subjects, within=cluster)
        if given is None or (isinstance(cv, Integral) and row_ranks(given, within=cluster).max() > cluster.max()):
            held_out = cluster  # also in place of groups that would split a cluster
        if isinstance(cv, Integral) and int(cv) > cluster.max() + 1:
            raise ValueError(f"cv={cv} is more than the {count(int(cluster.max()) + 1, 'cluster')}. Lower it.")
    times, schedule = _find_key("time", frame, cv, estimators), _find_schedule(cv, estimators)
    if isinstance(cv, Integral) and held_out is not None:
        cv = GroupKFold(int(cv))
    splitter = check_cv(cv)
    wanted = given is not None or takes_groups(splitter)
    splits = list(splitter.split(X, outcomes.iloc[:, 0], held_out if wanted else None))
    planned = None
    if horizon > 1 and times is not None:
        grid, wave, _ = fit_waves(times, schedule)
        planned = None if schedule is None else grid
        splits = [(_known_in_time(train, test, wave, horizon), test) for train, test in splits]
    weight = (
        None
        if sample_weight is None
        else read_weights(as_column(sample_weight, frame, "sample_weight"), "sample_weight")
    )
    return Data(X, outcomes, groups, held_out, subjects, clusters, times, schedule, splits, horizon, weight, planned)


def _warn_of_shared_ids(
    estimators: Mapping[Any, Any], subjects: pd.Series, clusters: pd.Series, cluster: Array
) -> None:
    """A model that names the subject but not the cluster joins the people who have one id in different clusters."""
    unaware = [
        name
        for name, estimator in estimators.items()
        if any(getattr(layer, "subject", None) == subjects.name is not None for layer in _layers(estimator))
        and all(getattr(layer, "cluster", None) is None for layer in _layers(estimator))
    ]
    if unaware and row_ranks(subjects, within=cluster).max() > row_ranks(subjects).max():
        warn(
            f"The ids in {show(subjects.name)} repeat between the clusters in {show(clusters.name)}, but "
            f"{listing(unaware)} names no cluster, and so takes all rows with one id for one subject. Give every model "
            f"cluster={show(clusters.name)}.",
            DataWarning,
        )


def _known_in_time(train: Array, test: Array, wave: Array, horizon: int) -> Array:
    """The training rows. A split into past and future loses those that were not yet known `horizon` waves before."""
    first = wave[test].min()
    if wave[train].max() >= first:
        return train
    if wave[train].min() > first - horizon:
        raise ValueError(
            f"With horizon={horizon}, a split of cv has no wave early enough to train on. Lower the horizon, or use "
            "fewer splits."
        )
    return train[wave[train] <= first - horizon]


def weighted_design(estimator: Any) -> SurveyDesign | None:
    """The survey design of an estimator, or of one that it wraps, if that sets weights."""
    for layer in _layers(estimator):
        design = getattr(layer, "design", None)
        if isinstance(design, SurveyDesign) and (design.weights is not None or design.fpc is not None):
            return design
    return None


def _weight_arguments(estimator: Any, weight: Array) -> dict[str, Array]:
    """How weights reach fit. An estimator with a design has its own, which these would multiply."""
    if weighted_design(estimator) is not None:
        return {}
    if get_config()["enable_metadata_routing"] and innermost(estimator) is not estimator:
        return {"sample_weight": weight}
    return dict.fromkeys(weight_arguments(estimator), weight)


def _layers(estimator: Any) -> Iterator[Any]:
    """An estimator, and those that it wraps, from the outside in."""
    while estimator is not None:
        yield estimator
        estimator = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else getattr(estimator, "estimator", None)


def _find_schedule(cv: Any, estimators: Mapping[Any, Any]) -> Any:
    """The first schedule given for the first time column named."""
    owners = [layer for owner in (cv, *estimators.values()) for layer in _layers(owner)]
    timed = [owner for owner in owners if getattr(owner, "time", None) is not None]
    schedules = (getattr(owner, "schedule", None) for owner in timed if owner.time == timed[0].time)
    return next((schedule for schedule in schedules if schedule is not None), None)


def _find_key(role: str, frame: pd.DataFrame, cv: Any, estimators: Mapping[Any, Any]) -> pd.Series | None:
    """The key that the splitter or one of the estimators names."""
    for owner in (cv, *estimators.values()):
        while owner is not None and getattr(owner, role, None) is None:
            # A position means nothing once a Pipeline has moved the columns.
            if isinstance(owner, Pipeline) and isinstance(getattr(innermost(owner), role, None), Integral):
                break
            owner = owner.steps[-1][1] if isinstance(owner, Pipeline) else getattr(owner, "estimator", None)
        key = getattr(owner, role, None)
        if key is not None and has(frame, key):
            return column(frame, key)
        if isinstance(key, Integral) and abs(int(key)) < frame.shape[1]:
            return frame.iloc[:, int(key)]
    return None


def out_of_fold(
    estimators: Mapping[Any, Any], data: Data, kinds: tuple[str, ...], n_jobs: int | None, verbose: int
) -> dict[tuple[Any, str, str], Forecast]:
    """Forecasts for ``data.tested``, by (model, response, kind). Given both kinds, a model yields those it has."""
    responses = list(data.outcomes.columns)
    tasks = []
    for name, estimator in estimators.items():
        joint = is_joint(estimator) and len(responses) > 1
        groups = (data.held_out if _only_splits_by_groups(estimator) else data.groups, data.groups)
        for y in [data.outcomes] if joint else [data.outcomes[response] for response in responses]:
            tasks += [
                (name, (estimator, data.X, y, *groups, *split, kinds, data.horizon, data.planned, data.weight))
                for split in data.splits
            ]
    results = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(_one_fold)(*task) for _, task in tasks)
    parts: dict[tuple[Any, str, str], list[Forecast]] = {}
    for (name, _), result in zip(tasks, progress(results, len(tasks), "Folds", verbose), strict=True):
        for kind, forecast in result:
            parts.setdefault((name, forecast.response, kind), []).append(forecast)
    keys = [(name, response, kind) for name in estimators for response in responses for kind in kinds]
    return {
        key: _pooled(parts[key], class_order(innermost(estimators[key[0]]), data.outcomes, key[1]))
        for key in keys
        if len(parts.get(key, ())) == len(data.splits)
    }


def _only_splits_by_groups(estimator: Any) -> bool:
    """Whether the groups given to fit reach a search's splitter, and no model that would take them for subjects."""
    routed = get_config()["enable_metadata_routing"] and getattr(innermost(estimator), "subject", "") is None
    return any(map(is_search, _layers(estimator))) and not routed


def _one_fold(
    estimator: Any,
    X: Any,
    y: Any,
    for_fit: Array | None,
    groups: Array | None,
    train: Array,
    test: Array,
    kinds: tuple[str, ...],
    horizon: int,
    planned: Grid | None,
    weight: Array | None,
) -> list[tuple[str, Forecast]]:
    X_train, X_test = (X.iloc[rows] if hasattr(X, "iloc") else X[rows] for rows in (train, test))
    arguments = {} if for_fit is None else fit_arguments(estimator, groups=for_fit[train])
    if weight is not None:
        arguments |= _weight_arguments(estimator, weight[train])
    with forecasts_only():
        fitted = clone(estimator).fit(X_train, y.iloc[train], **arguments)
    both, groups = len(kinds) > 1, None if groups is None else groups[test]
    return [
        (kind, forecast)
        for kind in kinds
        if kind == MARGINAL or not both or has_conditional(unwrap(fitted)[0])
        for forecast in forecasts(fitted, X_test, y.iloc[test], kind == CONDITIONAL, groups, None, horizon, planned)
    ]


def _pooled(parts: list[Forecast], order: list[Any] | None) -> Forecast:
    classes = parts[0].classes
    if classes is not None and any(part.classes != classes for part in parts):
        classes = merged_classes([label for part in parts for label in part.classes or ()], order)
        parts = [part.over(classes) for part in parts]
    truth, predicted = np.concatenate([p.truth for p in parts]), np.concatenate([p.predicted for p in parts])
    return Forecast(parts[0].response, truth, predicted, classes)
