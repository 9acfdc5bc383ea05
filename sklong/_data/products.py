"""A formula's terms on many rows: products of its factors, multiplied out only for the rows that are asked for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.factors import Categories, Computed, Factor, Held, Rows, Source, codes_and_examples, is_categorical
from sklong._data.formulas import mentioned, parse
from sklong._data.transforms import far_values
from sklong._engine.batching import slices

CHUNK_ROWS = 16384
CHUNK_CELLS = 2**20  # rows times terms
PASSES = 4  # over all rows, after which a caller that keeps coming back gets the computed factors held
Key = tuple[str, bool]  # a factor's expression, and whether it is coded without the level that spans the intercept
Term = tuple[float, list[tuple[Key, int]]]  # a constant, times one column of each factor


@dataclass
class Products:
    """Stands in for a list with an array for each term."""

    factors: dict[Key, Factor]
    terms: list[Term]
    n_rows: int
    single_precision: bool  # some column that is read is float32
    rows_taken: int = field(default=0, init=False)

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, at: int) -> Array:
        return self.select([at]).times(np.ones(1))

    def __iter__(self) -> Iterator[Array]:
        return (self[at] for at in range(len(self)))

    def select(self, positions: list[int]) -> "Products":
        terms = [self.terms[at] for at in positions]
        factors = {key: self.factors[key] for _, parts in terms for key, _ in parts}
        return Products(factors, terms, self.n_rows, self.single_precision)

    def take(self, rows: Array) -> Array:
        """A new float array of shape (terms, *rows.shape)."""
        self._count(rows.size)
        flat, out = rows.ravel(), np.empty((len(self), rows.size))
        for at in self._chunks(rows.size):
            self._fill(out[:, at], flat[at])
        return out.reshape(len(self), *rows.shape)

    def times(self, params: Array) -> Array:
        """The sum of the terms, each times its parameter, in every row."""
        self._count(self.n_rows)
        total = np.empty(self.n_rows)
        for at in self._chunks(self.n_rows):
            total[at] = params @ self._fill(np.empty((len(self), at.stop - at.start)), at)
        return total

    def surely_finite(self) -> bool:
        """Whether every term is far from overflow even where all its factors are at their largest. NaN is not."""
        peaks = {key: np.maximum(factor.peaks(self._chunks()), 1).tolist() for key, factor in self.factors.items()}
        return all(math.prod(peaks[key][j] for key, j in parts) * abs(scale) < 1e300 for scale, parts in self.terms)

    def _chunks(self, n_rows: int | None = None) -> Iterator[slice]:
        return slices(self.n_rows if n_rows is None else n_rows, min(CHUNK_ROWS, CHUNK_CELLS // max(len(self), 1)))

    def _fill(self, out: Array, rows: Rows) -> Array:
        with far_values():  # they were told of when the formula was read
            columns = {key: factor.at(rows) for key, factor in self.factors.items()}
        for term, (scale, parts) in zip(out, self.terms, strict=True):
            first, *others = [columns[key][j] for key, j in parts] or [np.ones(1)]
            term[:] = first
            for other in others if scale == 1 else [*others, scale]:
                term *= other
        return out

    def _count(self, n_rows: int) -> None:
        self.rows_taken += n_rows
        if self.rows_taken > PASSES * self.n_rows:
            self.factors = {key: self._held(factor) for key, factor in self.factors.items()}

    def _held(self, factor: Factor) -> Factor:
        if not isinstance(factor, Computed):
            return factor
        with far_values():
            chunks = [factor.at(at) for at in self._chunks()]
        return Held([np.concatenate(parts) for parts in zip(*chunks, strict=True)])


class Factors:
    """A formula's factors on all rows. If `learn`, their transforms write what they learn to `state`."""

    def __init__(self, parsed: Any, source: Source, state: dict[str, Any], learn: bool) -> None:
        self._source, head = source, slice(0, 1)
        self._numbers: dict[str, Factor] = {}
        self._categories: dict[str, tuple[Array, Array]] = {}
        names = source.frame(head)
        for factor in dict.fromkeys(factor for term in parsed for factor in term.factors):
            name, method = factor.expr, factor.eval_method.value
            if method == "lookup" and is_categorical(source.columns[name]):
                self._categories[name] = codes_and_examples(source.columns[name])
            elif method == "lookup":
                self._numbers[name] = Held([source.columns[name]])
            elif method == "python":
                computed = Computed(name, source.only(mentioned(name, names, ())), state)
                if learn:
                    computed.learn()
                if is_categorical(computed.value(head)):
                    self._categories[name] = codes_and_examples(computed.value(slice(None)))
                else:
                    self._numbers[name] = computed

    def examples(self) -> Array:
        """A few rows from all over, with every level of every factor among them."""
        spread = np.linspace(0, self._source.n_rows - 1, 32).astype(np.intp)
        return np.unique(np.concatenate([spread, *(rows for _, rows in self._categories.values())]))

    def products(self, structure: Any, model_matrix: Callable[[Any, pd.DataFrame], Any]) -> Products:
        """The columns of a matrix with formulaic's `structure`. `model_matrix` evaluates parsed terms on a frame."""
        factors: dict[Key, Factor] = {}
        columns: dict[Key, list[tuple[Key, int]]] = {}
        terms: list[Term] = []
        for scoped in (scoped for term in structure for scoped in term.scoped_terms):
            keys = [(each.factor.expr, each.reduced) for each in scoped.factors]
            for key, each in zip(keys, scoped.factors, strict=True):
                if key in factors:
                    continue
                numeric = key[0] in self._numbers
                factors[key] = self._numbers[key[0]] if numeric else self._coded(each, model_matrix)
                width = len(factors[key].at(slice(0, 1)))
                columns[key] = [(key, j) for j in range(int(numeric and each.reduced), width)]
            # The first factor's columns vary fastest.
            terms += [(scoped.scale, list(parts[::-1])) for parts in product(*(columns[key] for key in keys[::-1]))]
        narrow = any(values.dtype in (np.float32, np.float16) for values in self._source.columns.values())
        return Products(factors, terms, self._source.n_rows, narrow)

    def _coded(self, scoped: Any, model_matrix: Callable[[Any, pd.DataFrame], Any]) -> Categories:
        """formulaic codes one row of each level: beside an intercept, if a level is to be left out."""
        from formulaic import Formula
        from formulaic.parser.types import Term

        codes, examples = self._categories[scoped.factor.expr]
        alone = Formula([*parse("1", scoped.reduced), Term([scoped.factor.factor])])
        matrix = np.asarray(model_matrix(alone, self._source.frame(examples)), dtype=float)
        return Categories(codes, np.ascontiguousarray(matrix.T[int(scoped.reduced) :]))
