"""Warnings and remarks that a fit also keeps for its summary."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTES: ContextVar[list[str] | None] = ContextVar("sklong_notes", default=None)
_PACKAGE = os.path.dirname(__file__) + os.sep


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect what `note` and `warn` say inside the block."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(message: str) -> None:
    """Add a line to the summary of the fit under way."""
    notes = _NOTES.get()
    if notes is not None and message not in notes:
        notes.append(message)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, and repeat the warning in the summary."""
    note(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _called_from(module: str, function: str) -> bool:
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(frame.f_code.co_name == function and frame.f_globals.get("__name__") == module for frame in frames)


def in_stock_scorer() -> bool:
    """Whether one of scikit-learn's scorers is asking, which reads y in its own way and cannot be told otherwise."""
    return _called_from("sklearn.utils._response", "_get_response_values")


def refuse_cross_val_predict(owner: str, cure: str) -> None:
    """For probabilities of a y that holds no labels."""
    if _called_from("sklearn.model_selection._validation", "_fit_and_predict"):
        raise ValueError(
            f"For probabilities, cross_val_predict turns y into ranks, which {owner} would misread. {cure}"
        )
