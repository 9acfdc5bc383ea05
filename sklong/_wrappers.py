"""Reaching the estimator inside Pipelines and searches."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted


def is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit", "scoring", "error_score"))


def is_ours(estimator: Any) -> bool:
    """Whether this is an sklong estimator, whose predictions take ``observed``."""
    return hasattr(type(estimator), "_scoring_target")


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
