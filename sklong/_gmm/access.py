"""Reaching a fitted GMM estimator from the tools around it."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sklong._gmm.base import GMMEstimator
from sklong._wrappers import unwrap


def fitted_gmm(estimator: Any, name: str) -> GMMEstimator:
    """The GMM estimator itself, or the one that a Pipeline or a search ends in. `name` is the argument's."""
    final, _ = unwrap(estimator)
    if not isinstance(final, GMMEstimator):
        raise TypeError(
            f"{name} must be a fitted GMMClassifier or GMMRegressor, or a Pipeline or search that ends in one; got "
            f"{type(final).__name__}."
        )
    check_is_fitted(final)
    return final
