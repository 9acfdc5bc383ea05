"""Fits whose standard errors nobody reads."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from sklong.exceptions import InferenceWarning

_OF_STANDARD_ERRORS = ".*(a sandwich standard error there|so no standard errors? (is|are) given)"


@contextmanager
def forecasts_only() -> Iterator[None]:
    """Inside the block, warnings that bear on standard errors alone are not given. A fit's summary still has them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _OF_STANDARD_ERRORS, InferenceWarning)
        yield
