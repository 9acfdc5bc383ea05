"""Checks that outcomes and other numbers lie where a model needs them."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data import targets, values
from sklong._data.frames import column, first_row
from sklong._data.new_rows import conform
from sklong._data.panel import Panel, Schema
from sklong._notes import warn
from sklong.exceptions import DataWarning


def check_family(panel: Panel, y: Array, family: str) -> None:
    """Require y, in panel order, to suit the family."""
    what = f"The response {panel.responses[0]!r}"
    if family in ("poisson", "negative_binomial"):
        panel.refuse(y < 0, y, f"{what} must not be negative under family={family!r}", 'Use family="gaussian".')
    elif family == "gamma":
        cure = 'Use family="poisson", which allows zeros, or "gaussian".'
        panel.refuse(y <= 0, y, f"{what} must be positive under family='gamma'", cure)
    elif family == "binomial":
        cure = "For counts of successes, name the column of trials in trials=."
        panel.refuse((y < 0) | (y > 1), y, f"{what} must be a proportion from 0 to 1 under family='binomial'", cure)


def positive(panel: Panel, role: str) -> Array:
    """The column in `role`, such as the exposure, which must be above zero."""
    numbers = panel.numbers[role]
    what = f"The {role} column {panel.schema['numbers'][role]!r}"
    panel.refuse(numbers <= 0, numbers, f"{what} must be positive", f"Leave out rows with zero {role}.")
    if role == "trials":
        panel.refuse(numbers % 1 != 0, numbers, f"{what} must hold whole numbers", "Correct the fractional counts.")
    return numbers


def proportions(panel: Panel, successes: Array) -> Array:
    """Successes over trials, after checking both."""
    trials, what = positive(panel, "trials"), f"The response {panel.responses[0]!r} counts successes, so it"
    panel.refuse(successes < 0, successes, f"{what} must not be negative", "Use NaN for an empty cell.")
    cure = "Give counts, not proportions or other fractions."
    panel.refuse(successes % 1 > 0, successes, f"{what} must hold whole numbers", cure)
    limit = f"{what} must not be above the trials in {panel.schema['numbers']['trials']!r}"
    panel.refuse(successes > trials, successes, limit, "Check that trials= names the total, not the failures.")
    return successes / trials


def holds_successes(panel: Panel) -> bool:
    """Whether a binomial y with trials counts successes, as opposed to giving proportions."""
    above_one, fractions, one_of_many = panel.total(_kinds_of_outcome)
    if above_one:
        return True
    if fractions:
        return False
    if one_of_many:
        warn(
            f"The response {panel.responses[0]!r} holds only 0 and 1, and is read as counts of successes. If these "
            "are proportions, multiply them by the trials.",
            DataWarning,
        )
    return True


def _kinds_of_outcome(panel: Panel) -> tuple[int, ...]:
    y = panel.y[:, 0]
    return tuple(map(np.count_nonzero, (y > 1, y % 1 > 0, panel.numbers["trials"][y == 1] > 1)))


def scored_proportions(schema: Schema, X: Any, y: Any) -> pd.Series:
    """Successes as proportions, in the order of X, to compare with predictions."""
    frame = conform(schema["columns"], schema["named"], schema["owner"], X)
    successes = targets.encode(schema["target"], targets.as_outcomes(y, frame))[:, 0]
    label = schema["numbers"]["trials"]
    trials = values.numbers(column(frame, label), f"The trials column {label!r}")
    if (bad := (successes > trials) | (successes < 0) | (successes % 1 > 0) | (trials <= 0)).any():
        raise ValueError(
            f"y must count successes, from 0 to the trials in {label!r}, but is {successes[bad][0]:g} of "
            f"{trials[bad][0]:g} at {first_row(frame, bad)}. Give y as it was given to fit."
        )
    return pd.Series(successes / trials, index=frame.index, name=schema["target"]["names"][0])
