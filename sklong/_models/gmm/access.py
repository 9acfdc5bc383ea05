"""Reaching a fitted GMM estimator from the tools around it."""

from typing import Any

from sklong._models.gmm.base import GMMEstimator
from sklong._wrappers import fitted_model


def fitted_gmm(estimator: Any, name: str) -> GMMEstimator:
    """The GMM estimator itself, or the one that a Pipeline or a search ends in. `name` is the argument's."""
    final, _ = fitted_model(estimator)
    if not isinstance(final, GMMEstimator):
        raise ValueError(
            f"{name} must be a fitted GMMClassifier or GMMRegressor, or a Pipeline or search that ends in one; got "
            f"{type(final).__name__}."
        )
    return final
