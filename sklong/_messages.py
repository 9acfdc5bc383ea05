"""Pieces of error messages, and checks of arguments."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


def show(value: Any) -> str:
    """A value as the user would type it."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if type(value) is tuple:  # a label of a MultiIndex
        value = tuple(part.item() if isinstance(part, np.number | np.bool_) else part for part in value)
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Iterable[Any], most: int = 5) -> str:
    values = list(values)
    rest = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(show, values[:most])) + rest


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    close = get_close_matches(value.lower(), choices, 1) if isinstance(value, str) else []
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {listing(choices, 20)}; got {show(value)}.{hint}")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, *, whole: bool = False, strict: bool = False
) -> None:
    """Require a finite number from `low` to `high`, the ends excluded if `strict`."""
    if isinstance(value, Integral if whole else Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (low < number < high if strict else low <= number <= high):
            return
    limits = f"above {low:g}" if strict else f"at least {low:g}"
    if high < np.inf:
        limits += f" and below {high:g}" if strict else f" and at most {high:g}"
    raise ValueError(f"{name} must be a {'whole ' if whole else ''}number {limits}; got {show(value)}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {show(value)}.")


def as_generator(random_state: Any) -> np.random.Generator:
    """The source of randomness that a ``random_state`` argument stands for."""
    try:
        legacy = isinstance(random_state, np.random.RandomState)
        return np.random.default_rng(random_state.randint(2**31) if legacy else random_state)
    except (TypeError, ValueError):
        raise ValueError(f"random_state must be a seed such as 0, or a generator; got {show(random_state)}.") from None
