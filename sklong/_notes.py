"""Warnings and remarks that a fit also keeps for its summary."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTES: ContextVar[list[str] | None] = ContextVar("sklong_notes", default=None)
_DEFERRED: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("sklong_deferred", default=None)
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


@contextmanager
def deferring() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the arguments of `warn` and give no warning, as on a worker, where the user would not see it."""
    deferred: list[tuple[str, type[Warning]]] = []
    token = _DEFERRED.set(deferred)
    try:
        yield deferred
    finally:
        _DEFERRED.reset(token)


def note(message: str) -> None:
    """Add a line to the summary of the fit under way."""
    notes = _NOTES.get()
    if notes is not None and message not in notes:
        notes.append(message)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, and repeat the warning in the summary."""
    if (deferred := _DEFERRED.get()) is not None:
        deferred.append((message, category))
        return
    note(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
