"""Reaching the estimator inside Pipelines and searches."""

from inspect import signature
from typing import TYPE_CHECKING, Any

from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from sklong._protocol import Forecaster, Model

if TYPE_CHECKING:
    from sklong._data.panel import Schema


def is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit", "scoring", "error_score"))


def is_ours(estimator: Any) -> bool:
    """Whether this is an sklong estimator, whose predictions take ``observed``."""
    return hasattr(type(estimator), "__sklong__")


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The fitted estimator at the end of any Pipelines and searches, and X as it reaches it."""
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1]:
                if X is not None and step not in (None, "passthrough"):
                    X = step.transform(X)
            estimator = estimator.steps[-1][1]
        elif is_search(estimator):
            check_is_fitted(estimator, "best_estimator_")
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def innermost(estimator: Any) -> Any:
    """The same for an estimator that is not fitted."""
    while isinstance(estimator, Pipeline | FrozenEstimator) or is_search(estimator):
        estimator = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else estimator.estimator
    return estimator


def is_joint(estimator: Any) -> bool:
    """Whether this ends in an sklong estimator that takes several responses at once."""
    final = innermost(estimator)
    return is_ours(final) and get_tags(final).target_tags.multi_output


def takes_groups(splitter: Any) -> bool:
    return hasattr(splitter, "get_metadata_routing") and bool(
        splitter.get_metadata_routing().consumes("split", ["groups"])
    )


def fit_arguments(estimator: Any, **values: Any) -> dict[str, Any]:
    """The arguments of fit through which `values` reach an sklong estimator and, for groups, an inner splitter."""
    values = {name: value for name, value in values.items() if value is not None}
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = fit_arguments(last, **values)
        return inner if get_config()["enable_metadata_routing"] else {f"{name}__{k}": v for k, v in inner.items()}
    if is_search(estimator):
        groups = values.pop("groups", None)
        own = {"groups": groups} if groups is not None and takes_groups(estimator.cv) else {}
        return fit_arguments(estimator.estimator, **values) | own
    wrapped = getattr(estimator, "estimator", None)
    if is_ours(estimator) and wrapped is not None and "groups" not in signature(estimator.fit).parameters:
        return fit_arguments(wrapped, **values)  # a wrapper that hands its arguments on
    return values if is_ours(estimator) else {}


def weight_arguments(estimator: Any) -> list[str]:
    """Without metadata routing, the arguments of fit that take weights to the last step and to any scaler before it."""
    if isinstance(estimator, Pipeline):
        *before, (name, last) = estimator.steps
        scalers = [f"{at}__sample_weight" for at, step in before if isinstance(step, StandardScaler)]
        return scalers + [f"{name}__{argument}" for argument in weight_arguments(last)]
    if is_search(estimator):
        return weight_arguments(estimator.estimator)
    arguments = signature(estimator.fit).parameters.values()
    if any(argument.name == "sample_weight" for argument in arguments):
        return ["sample_weight"]
    if not any(argument.kind == argument.VAR_KEYWORD for argument in arguments):
        raise ValueError(
            f"{type(estimator).__name__} takes no sample_weight. Leave the weights out, or choose another estimator."
        )
    wrapped = getattr(estimator, "estimator", None)  # which receives the arguments as they are
    return weight_arguments(wrapped) if is_ours(estimator) and wrapped is not None else ["sample_weight"]


def forecaster_view(final: Any) -> Forecaster | None:
    """What the tools may know of a fitted estimator that `unwrap` gave; None if it is not ours."""
    return final.__sklong__() if is_ours(final) else None


def schema_view(estimator: Any, X: Any) -> tuple["Schema", Any]:
    """How the sklong fit inside any wrappers reads its keys, and X as it reaches it."""
    final, X = unwrap(estimator, X)
    if (view := forecaster_view(final)) is None:
        raise ValueError(
            f"This needs a fitted sklong estimator, alone or at the end of a Pipeline or search; got "
            f"{type(final).__name__}."
        )
    return schema_view(view.members[0], X) if view.schema is None else (view.schema, X)


def model_view(estimator: Any, X: Any = None) -> tuple[Model, Any]:
    """The fit with coefficients inside any wrappers, and X as it reaches it."""
    final, X = unwrap(estimator, X)
    view = forecaster_view(final)
    if isinstance(view, Model):
        return view, X if X is None or view.prepare is None else view.prepare(X)
    if view is None:
        raise ValueError(
            f"This needs a fitted sklong estimator, alone or at the end of a Pipeline or search; got "
            f"{type(final).__name__}."
        )
    if not view.members:
        raise ValueError(f"This needs a model with coefficients, and a {view.name} has none.")
    if len(view.members) > 1:
        raise ValueError(f"This {view.name} holds one model per score. Pass one of its estimators_.")
    return model_view(view.members[0], X)


def fitted_model(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator itself that `model_view` finds, and X as it reaches it."""
    model, X = model_view(estimator, X)
    return model.estimator, X
