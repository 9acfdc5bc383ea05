"""Warning classes, so that each kind can be filtered on its own.

Separation and non-convergence use scikit-learn's ``ConvergenceWarning``.
"""

__all__ = ["CorrelationWarning", "DataWarning", "InferenceWarning"]


class DataWarning(UserWarning):
    """The input can be used, but may not be what was meant.

    Examples
    --------
    >>> import warnings
    >>> from sklong.exceptions import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class CorrelationWarning(UserWarning):
    """An estimate of dependence was impossible, repaired or not identified.

    Examples
    --------
    >>> import warnings
    >>> from sklong.exceptions import CorrelationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", CorrelationWarning)
    """


class InferenceWarning(UserWarning):
    """Standard errors, tests or intervals are missing or should not be trusted.

    Examples
    --------
    >>> import warnings
    >>> from sklong.exceptions import InferenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InferenceWarning)
    """
