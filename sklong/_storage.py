"""The stored format of fitted estimators."""

import inspect
from collections.abc import Callable
from typing import Any

from sklong._plain import from_plain, to_plain

FORMAT = 2
# MIGRATIONS[n](class name, state) turns a state of format n into one of format n + 1.
MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], dict[str, Any]]] = {
    1: lambda name, state: state,  # format 2 differs only in how pandas objects are written
}


class Stored:
    """Pickles plain data, stamped with its format, and brings older ones up to date. Goes before BaseEstimator."""

    def __getstate__(self) -> dict[str, Any]:
        return {**to_plain(vars(self)), "_sklong_format": FORMAT}

    def __copy__(self) -> Any:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = state.pop("_sklong_format", 1)  # format 1 stamped no summary or splitter
        if stored > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {stored}, and this release of sklong reads formats "
                f"up to {FORMAT}. Upgrade sklong."
            )
        state = from_plain(state)
        for version in range(stored, FORMAT):
            state = MIGRATIONS[version](type(self).__name__, state)
        # An argument that is newer than the pickle takes its default, which leaves results as they were.
        arguments = inspect.signature(type(self)).parameters.values()
        vars(self).update({a.name: a.default for a in arguments if a.default is not a.empty} | state)
