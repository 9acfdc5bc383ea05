"""Warnings and remarks that a fit also keeps for its summary."""

import os
import sys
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
