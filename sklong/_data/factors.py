"""The factors of a formula, such as x, log(x) or C(arm), in forms that give their columns for any few rows."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.transforms import at_extremes, context, is_stateful

Rows = Array | slice


@dataclass(frozen=True)
class Source:
    """The columns that a formula reads, as NumPy arrays and categoricals. Numbers are views of the user's own."""

    columns: dict[Hashable, Any]
    numbers: set[Hashable]  # these are read as float64, since small integer types overflow in products
    n_rows: int

    def at(self, rows: Rows) -> dict[Any, Any]:
        return {
            label: values[rows].astype(float, copy=False) if label in self.numbers else values[rows]
            for label, values in self.columns.items()
        }

    def frame(self, rows: Rows = slice(None)) -> pd.DataFrame:
        n_rows = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        return pd.DataFrame(self.at(rows), index=pd.RangeIndex(n_rows), copy=False)

    def only(self, labels: set[str]) -> "Source":
        return Source({label: self.columns[label] for label in labels}, self.numbers, self.n_rows)


@dataclass(frozen=True)
class Held:
    """Numbers that exist for all rows."""

    arrays: list[Array]

    def at(self, rows: Rows) -> list[Array]:
        return [array[rows] for array in self.arrays]

    def peaks(self, chunks: Iterable[slice]) -> Array:
        return _peaks(map(self.at, chunks))


@dataclass(frozen=True)
class Categories:
    codes: Array  # (rows,)
    contrasts: Array  # (columns, codes)

    def at(self, rows: Rows) -> list[Array]:
        return list(self.contrasts.take(self.codes[rows], axis=1))

    def peaks(self, chunks: Iterable[slice]) -> Array:
        return _peaks([list(self.contrasts)])


@dataclass(frozen=True)
class Computed:
    """An expression whose value in a row depends on that row and on `state` alone."""

    expression: str
    source: Source
    state: dict[str, Any]  # what the formula's transforms have learned

    def learn(self) -> None:
        """Let the expression's transforms learn from all rows."""
        if any(map(is_stateful, (names := _functions(self.expression)).values())):
            self._evaluate(slice(None), _for_extremes(self.expression) or names)

    def value(self, rows: Rows) -> Any:
        """As formulaic gets it, before any coding."""
        return self._evaluate(rows, _functions(self.expression))

    def at(self, rows: Rows) -> list[Array]:
        return _as_columns(self.value(rows))

    def peaks(self, chunks: Iterable[slice]) -> Array:
        """Each column's greatest size. A spline is about 1 at most between its knots, so its extremes will do."""
        if names := _for_extremes(self.expression):
            return _peaks([_as_columns(self._evaluate(slice(None), names))])
        return _peaks(map(self.at, chunks))

    def _evaluate(self, rows: Rows, functions: dict[str, Any]) -> Any:
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        data = {label: pd.Series(values, name=label, copy=False) for label, values in self.source.at(rows).items()}
        with np.errstate(all="ignore"):
            if code := _compiled(self.expression):
                return eval(code, {}, functions | data)
            names = LayeredMapping(LayeredMapping(data, name="data"), functions)
            return stateful_eval(self.expression, names, None, self.state, None)


Factor = Held | Categories | Computed


@lru_cache(maxsize=256)
def _functions(expression: str) -> dict[str, Any]:
    """Only those that it names, since formulaic goes through them all on every evaluation. Not to be written to."""
    known = context(expression)
    return {name: known[name] for name in re.findall(r"\w+", expression) if name in known}


@lru_cache(maxsize=256)
def _compiled(expression: str) -> CodeType | None:
    """An expression that is plain Python, which spares formulaic's reading it for every chunk."""
    plain = "`" not in expression and not any(map(is_stateful, _functions(expression).values()))
    return compile(expression, "<formula>", "eval") if plain else None


def _for_extremes(expression: str) -> dict[str, Any] | None:
    """If the expression is one spline of something, its functions with the stand-in for that."""
    names, outer = _functions(expression), expression.partition("(")[0]
    stand_in = at_extremes().get(names.get(outer))
    return names | {outer: stand_in} if stand_in and expression.count(f"{outer}(") == 1 else None


def _as_columns(value: Any) -> list[Array]:
    from formulaic.utils.cast import as_columns

    found = as_columns(value)
    return [np.asarray(part, dtype=float) for part in (found.values() if isinstance(found, dict) else [found])]


def _peaks(chunks: Iterable[list[Array]]) -> Array:
    return np.max([[np.abs(part, dtype=float).max() for part in columns] for columns in chunks], axis=0)


def is_categorical(value: Any) -> bool:
    """Whether formulaic makes categories of an expression's value."""
    if (kind := getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)) and kind.value != "unknown":
        return bool(kind.value == "categorical")
    return isinstance(value, pd.Series | pd.Categorical) and value.dtype.kind == "O"


def codes_and_examples(value: Any) -> tuple[Array, Array]:
    """A small code for each row of a categorical value, and a row that has each code."""
    codes, levels = pd.factorize(pd.Series(getattr(value, "__wrapped__", value), copy=False), use_na_sentinel=False)
    examples = np.empty(len(levels), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return codes.astype(np.min_scalar_type(len(levels))), examples
