"""The functions that a formula may call, besides formulaic's own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._notes import warn
from sklong.exceptions import DataWarning

# A call is stored as name__1(...) when it needs a state of its own, or a name that no column hides.
_NUMBERED = re.compile(r"\b(\w+?)__\d+(?=\()")
FAR = 0.25  # of the training range
_B_SPLINE = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation")
_FARTHEST: ContextVar[dict[Any, tuple[float, str]] | None] = ContextVar("sklong_farthest", default=None)


@contextmanager
def far_values() -> Iterator[dict[Any, tuple[float, str]]]:
    """Inside the block, a spline does not warn of extrapolation, but files its farthest distance with the warning."""
    farthest: dict[Any, tuple[float, str]] = {}
    token = _FARTHEST.set(farthest)
    try:
        yield farthest
    finally:
        _FARTHEST.reset(token)


def as_typed(text: str) -> str:
    """A stored formula or term without the numbers on its calls."""
    return _NUMBERED.sub(r"\1", text)


@lru_cache(maxsize=1)
def functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, stateful_transform

    plain = ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "tanh", "floor", "sign", "round")
    renamed = {"ceiling": np.ceil, "log": _log, "pmin": _pmin, "pmax": _pmax, "ifelse": _ifelse}
    splines = {"bs": stateful_transform(_b_spline), "ns": stateful_transform(_natural_spline)}
    return {**TRANSFORMS, **{name: getattr(np, name) for name in plain}, **renamed, **splines}


@lru_cache(maxsize=1)
def at_extremes() -> dict[Any, Any]:
    """For each spline, a stand-in that learns the same knots but gives the basis only at the least and greatest x."""
    from formulaic.transforms import stateful_transform

    def stand_in(learn: Any, spline: Any) -> Any:
        def transform(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
            name, x = getattr(x, "name", None), np.asarray(x, dtype=float)
            learn(x, *args, _state=_state, **options)
            ends = pd.Series([np.nanmin(x), np.nanmax(x), x.min()], name=name)  # the last is NaN if any is
            return spline(ends, *args, _state=_state, **options)

        return stateful_transform(transform)

    bs, ns = stand_in(_learn_b_spline, _b_spline), stand_in(_learn_natural_spline, _natural_spline)
    return {functions()["bs"]: bs, functions()["ns"]: ns}


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def context(formula: str) -> dict[str, Any]:
    """What the names in a stored formula stand for."""
    # formulaic's exp10 is the tenth power, which fits stored without a number keep.
    known = functions() | {"offset": lambda x: x, "exp10": lambda x: 10.0**x}
    return functions() | {call[0]: known[call[1]] for call in _NUMBERED.finditer(formula) if call[1] in known}


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(condition, yes, no)
    return pd.Series(chosen, dtype=object) if chosen.dtype.kind in "UO" else chosen  # text makes categories


def _pmin(*columns: Any) -> Any:
    return reduce(np.minimum, columns)


def _pmax(*columns: Any) -> Any:
    return reduce(np.maximum, columns)


def _b_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's bs, with its end pieces continued beyond bounds that were learned, as in R."""
    from formulaic.transforms import basis_spline

    options = dict(zip(_B_SPLINE, args, strict=False)) | options
    if "knots" not in _state or "extrapolation" in options:
        return basis_spline(x, _state=_state, **options)
    name, x, knots = getattr(x, "name", None), np.asarray(x, dtype=float), np.unique(_state["knots"])
    low = knots[0] if options.get("lower_bound") is None else -np.inf
    high = knots[-1] if options.get("upper_bound") is None else np.inf
    basis = basis_spline(np.clip(x, low, high), _state=_state, **options)
    nodes = np.linspace(0.1, 0.9, options.get("degree", 3) + 1)
    for outside, piece in ((x < low, knots[:2]), (x > high, knots[-2:])):
        if outside.any():
            width = piece[-1] - piece[0] or 1.0
            within = basis_spline(np.clip(piece[0] + width * nodes, low, high), _state=_state, **options)
            for key in basis:
                polynomial = np.linalg.solve(np.vander(nodes), within[key])
                basis[key][outside] = np.polyval(polynomial, (x[outside] - piece[0]) / width)
    beyond = np.maximum(low - x, x - high)
    if beyond.max() > FAR * (knots[-1] - knots[0]):
        message = (
            f"bs() was fitted on values{'' if name is None else f' of {name!r}'} from {knots[0]:g} to {knots[-1]:g}, "
            f"and is extrapolated as far as {x[beyond.argmax()]:g}, where a polynomial is not to be trusted. Use ns(), "
            "which continues as a straight line."
        )
        if (farthest := _FARTHEST.get()) is None:
            warn(message, DataWarning)
        elif beyond.max() > farthest.get(spline := (name, *_state["knots"]), (0.0,))[0]:
            farthest[spline] = beyond.max(), message
    return basis


def _learn_b_spline(x: Array, *args: Any, _state: Any = None, **options: Any) -> None:
    from formulaic.transforms import basis_spline

    if "knots" in _state:
        return
    options = dict(zip(_B_SPLINE, args, strict=False)) | options
    if options.get("extrapolation", "raise") in ("raise", "extend"):  # the others leave rows out of the quantiles
        inner = (options.get("df") or 0) - options.get("degree", 3) - bool(options.get("include_intercept"))
        if options.get("df") and options.get("knots") is None and inner >= 0:
            options |= {"df": None, "knots": np.nanquantile(x, np.linspace(0, 1, inner + 2))[1:-1].tolist()}
        x = np.array([np.nanmin(x), np.nanmax(x)])
    basis_spline(x, _state=_state, **options)


def _learn_natural_spline(
    x: Array, df: Any = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None, _state: Any = None
) -> None:
    if "knots" not in _state:
        _state["knots"] = _natural_knots(x, df, knots, intercept, boundary_knots).tolist()


def _natural_spline(
    x: Any, df: Any = None, knots: Any = None, intercept: bool = False, boundary_knots: Any = None, _state: Any = None
) -> Any:
    """The basis of R's splines::ns: cubic B-splines combined so as to be straight beyond the boundary knots."""
    from formulaic.materializers.types import FactorValues
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    _learn_natural_spline(x, df, knots, intercept, boundary_knots, _state)
    ends, first = np.array(_state["knots"])[[0, -1]], int(not intercept)
    splines = BSpline(np.pad(_state["knots"], 3, mode="edge"), np.eye(len(_state["knots"]) + 2)[:, first:], 3)
    inside = np.clip(x, *ends)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    basis, outside = splines(inside), np.flatnonzero(x != inside)
    basis[outside] += (x - inside)[outside, None] * splines(inside[outside], nu=1)
    columns = dict(enumerate((basis @ straight).T, first))
    return FactorValues(
        columns, kind="numerical", spans_intercept=bool(intercept), drop_field=0, format="{name}[{field}]"
    )


def _natural_knots(x: Array, df: Any, knots: Any, intercept: bool, boundary: Any) -> Array:
    low, high = (np.nanmin(x), np.nanmax(x)) if boundary is None else sorted(boundary)
    if low == high:
        raise ValueError("ns() needs a column that varies. Leave it out of the formula.")
    if knots is not None or df is None:
        inner = np.sort(np.atleast_1d([] if knots is None else knots)).astype(float)
        if ((inner <= low) | (inner >= high)).any():
            raise ValueError(f"The knots of ns() must lie between {low:g} and {high:g}. Move them, or give df.")
        return np.r_[low, inner, high]
    if df != int(df) or df < 1 + intercept:
        raise ValueError(f"The df of ns() must be a whole number, at least {1 + intercept}. Try ns(x, 3).")
    inner = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, int(df) + 1 - intercept)[1:-1])
    # A knot that ties put on the boundary would waste a term, so it moves an eighth of the way to the next.
    inner[inner == low] = low + (np.r_[inner[inner > low], high].min() - low) / 8
    inner[inner == high] = high - (high - np.r_[inner[inner < high], low].max()) / 8
    return np.r_[low, inner, high]
