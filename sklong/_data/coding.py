"""Covariates as numeric columns: reference coding, or a formula."""

import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data import values
from sklong._data.factors import Source
from sklong._data.formulas import (
    as_meant,
    makes_factor,
    may_pool_rows,
    most_terms,
    parse,
    repeats_quoted_name,
    works_by_row,
    wrapped_in_c,
)
from sklong._data.frames import column, first_row
from sklong._data.labels import lowest_numbered, warn_blank, warn_near_duplicates
from sklong._data.products import Factors, Products
from sklong._data.transforms import as_typed, context, far_values
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning

INTERCEPT = "Intercept"
MAX_TEXT_LEVELS = 200  # for a column of plain text
MAX_TERMS = 2000
MAX_CELLS = 2**31  # rows times terms
MANY_ROWS = 2**19  # from here on, a formula's matrix is not held; on fewer rows, building it at once is faster

_SCORING: ContextVar[bool] = ContextVar("sklong_scoring", default=False)


@contextmanager
def scoring_rows() -> Iterator[None]:
    """Inside the block, the commonest training level stands in for any that fit did not see, with a warning."""
    token = _SCORING.set(True)
    try:
        yield
    finally:
        _SCORING.reset(token)


class _LaterKeys(TypedDict, total=False):
    """What fits in the first stored format lack."""

    offset: list[str]  # the formula's offset() terms
    commonest: dict[Hashable, Any]  # for each column of categories, its most frequent level
    unused: dict[Hashable, list[Any]]  # for each categorical, the declared categories that had no row


class Coding(_LaterKeys):
    """How to turn a frame into terms. Plain data, so that it outlives any version of formulaic."""

    formula: str | None  # as rewritten
    intercept: bool  # whether the first term is the intercept
    levels: dict[Hashable, list[Any] | None]  # for each column used: its categories, or None for numbers
    terms: list[str]
    groups: dict[str, list[int]]  # positions of the terms that make up one column or one formula term
    transforms: dict[str, Any]  # what formulaic's stateful transforms learned
    factors: dict[str, list[Any]]  # the levels of the formula's categorical factors


@dataclass(frozen=True)
class Columns:
    """Coded terms as separate arrays, which for plain numbers are views of the user's own; or a formula's, unbuilt."""

    terms: list[str]
    intercept: bool
    arrays: list[Array] | Products
    offset: Array | None = None  # the sum of the formula's offset() terms

    @property
    def single_precision(self) -> bool:
        """Whether the terms come from some float32 column, which `take` makes twice as large."""
        if isinstance(self.arrays, Products):
            return self.arrays.single_precision
        return any(array.dtype in (np.float32, np.float16) for array in self.arrays)

    def take(self, rows: Array) -> Array:
        """A new float array of shape (terms, *rows.shape)."""
        if isinstance(self.arrays, Products):
            return self.arrays.take(rows)
        out = np.empty((len(self.arrays), *rows.shape))
        for j, array in enumerate(self.arrays):
            out[j] = 1.0 if self.intercept and j == 0 else array[rows]
        return out

    def times(self, params: Array, n_rows: int) -> Array:
        """The sum of the terms, each times its parameter, in every row."""
        if isinstance(self.arrays, Products):
            return self.arrays.times(params)
        total = np.zeros(n_rows)
        for array, coefficient in zip(self.arrays, params, strict=True):
            total += np.multiply(array, coefficient, dtype=float)
        return total


def fit_coding(
    frame: pd.DataFrame, labels: list[Hashable], formula: str | None, intercept: bool
) -> tuple[Coding, Columns]:
    """Learn the coding of the columns `labels`, which have no empty value."""
    if formula is not None:
        typed, (formula, doubts) = formula, as_meant(formula, frame)
        for doubt in doubts:
            warn(f"In the formula {typed!r}, {doubt}", DataWarning)
    levels = {label: _levels(column(frame, label), formula) for label in labels}
    coding = Coding(formula=formula, intercept=intercept, levels=levels, terms=[], groups={}, transforms={}, factors={})
    if formula is None:
        _name_terms(coding, len(frame))
        columns = apply_coding(coding, frame)
    elif (names := _plain_sum(coding)) is not None:
        coding["intercept"] = names[:1] == ["1"]
        coding["terms"] = [INTERCEPT if name == "1" else name for name in names]
        coding["groups"] = {name: [at] for at, name in enumerate(names) if name != "1"}
        _check_size(len(names), len(frame), f"The formula {formula!r}")
        columns = apply_coding(coding, frame)
    else:
        columns = _evaluate_formula(coding, frame, learn=True)
        _require_repeatable(coding, frame, columns)
    if len(set(coding["terms"])) < len(coding["terms"]):
        repeated = pd.Index(coding["terms"])
        raise ValueError(f"Two terms would be named {repeated[repeated.duplicated()][0]!r}. Rename that column of X.")
    coding["commonest"], coding["unused"] = {}, {}
    for label in labels:
        if known := levels_of(coding, label):
            series = column(frame, label)
            coding["commonest"][label] = known[
                np.bincount(values.codes_in(series, known) + 2, minlength=3)[2:].argmax()
            ]
            if values.is_categorical(series):
                coding["unused"][label] = series.cat.categories[~series.cat.categories.isin(known)].tolist()
            _check_reference(coding, series, known)
    return coding, columns


def _check_reference(coding: Coding, series: pd.Series, levels: list[Any]) -> None:
    """Warn when the alphabet, and not the user, made "Month 12" the reference for "Month 3"."""
    if (lowest := lowest_numbered(levels)) == levels[0]:
        return
    if values.is_categorical(series) and (series.cat.ordered or not series.cat.categories.is_monotonic_increasing):
        return
    names = [f"{name}[T.{lowest}]" for name in (series.name, f"C({series.name})", f"C(`{series.name}`)")]
    if any(f":{name}:" in f":{term}:" for name in names for term in coding["terms"]):
        warn(
            f"Column {show(series.name)} is compared with {show(levels[0])}, which comes first in the alphabet, and "
            f"not with {show(lowest)}, which has the lowest number. To choose the reference, put it first in "
            "pd.Categorical(..., categories=[...], ordered=True).",
            DataWarning,
        )


def levels_of(coding: Coding, label: Hashable) -> list[Any] | None:
    """A column's categories, its own or those that C() makes of it."""
    return coding["levels"][label] or _factor_levels(coding, label)


def _factor_levels(coding: Coding, label: Hashable) -> list[Any] | None:
    """The levels that C() found in a column."""
    return next((known for name, known in coding["factors"].items() if makes_factor(name, str(label))), None)


def _require_repeatable(coding: Coding, frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse a formula that would code a row differently among other rows."""
    formula = as_typed(coding["formula"] or "")
    plain = pd.Index([re.sub(r"\W", "_", str(label)) for label in coding["levels"]])
    if plain.has_duplicates and any(coding["transforms"].values()):  # formulaic files what it learns under that name
        alike = [label for label, same in zip(coding["levels"], plain.duplicated(keep=False), strict=True) if same]
        raise ValueError(f"The formula's transforms cannot tell the columns {listing(alike)} apart. Rename one.")
    doubtful = [columns.arrays[at[0]] for term, at in coding["groups"].items() if at and may_pool_rows(term)]
    if columns.offset is not None and any(map(may_pool_rows, coding["offset"])):
        doubtful.append(columns.offset)
    for rows in np.unique([pick(array) for array in doubtful for pick in (np.argmin, np.argmax)])[:, None]:
        try:
            alone = apply_coding(coding, frame.iloc[rows])
            same = np.allclose(alone.take(np.array([0])), columns.take(rows), rtol=1e-9, atol=0)
            if alone.offset is not None and columns.offset is not None:
                same = same and np.allclose(alone.offset, columns.offset[rows], rtol=1e-9, atol=0)
        except ValueError:
            same = False
        if not same and any(coding["transforms"].values()) and any(map(repeats_quoted_name, coding["groups"])):
            raise ValueError(
                f"The formula {formula!r} uses a name between backticks twice in one term, where a transform cannot "
                "remember it for the rows to predict. Rename the column so that it needs no backticks."
            )
        if not same:
            raise ValueError(
                f"The formula {formula!r} learns from all the rows, as x.mean() does, so it would mean something else "
                "on the rows to predict. Use center(x) or scale(x), which remember, or add the column to X."
            )


def _plain_sum(coding: Coding) -> list[str] | None:
    """The terms of a formula that only adds up numeric columns, which then need no copy. "1" is the intercept."""
    factors = [term.factors for term in parse(coding["formula"], coding["intercept"])]
    if any(len(parts) > 1 for parts in factors) or "1" in coding["levels"]:
        return None
    names = [parts[0].expr for parts in factors]
    looked_up = all(parts[0].eval_method.value != "python" for parts in factors)
    return names if looked_up and all(name == "1" or coding["levels"].get(name, []) is None for name in names) else None


def _levels(series: pd.Series, formula: str | None) -> list[Any] | None:
    what = f"Column {show(series.name)}"
    if values.is_numeric(series):
        name = str(series.name).lower()
        if formula is None and (name in ("id", "subject") or name.endswith("_id") or name.startswith("unnamed: ")):
            warn(
                f"{what} looks like an id or a row number, but is used as a numeric covariate. Name it in subject=, "
                "drop it from X, or list the covariates in formula=.",
                DataWarning,
            )
        return None
    if series.dtype.kind in "mM" or types.infer_dtype(series.iloc[:20]) in ("date", "datetime", "period", "timedelta"):
        raise ValueError(
            f"{what} holds dates or durations, such as {show(series.iloc[0])}, which are no covariate as they stand. "
            "Name it in time=, or convert it to a number, such as days since entry."
        )
    levels = values.distinct(series)
    declared = values.is_categorical(series) or (formula is not None and wrapped_in_c(formula, str(series.name)))
    if not declared:
        values.refuse_numbers_as_text(levels[:1000], what)
    limit = MAX_TERMS if declared else MAX_TEXT_LEVELS
    found = f"{what} has {len(levels):,} different values in {count(len(series), 'row')}, such as {listing(levels[:2])}"
    cure = "If it is an id, name it in subject= or drop it from X."
    if len(levels) > limit:
        more = "Group its levels." if declared else f'As .astype("category") it may have {MAX_TERMS:,}.'
        raise ValueError(f"{found}; the limit is {limit:,}. {cure} {more}")
    if formula is None and (len(levels) > 50 or len(levels) >= max(10, len(series) / 15)):
        warn(f"{found}, and each gets a coefficient. {cure} If that is meant, name it in formula=.", DataWarning)
    warn_near_duplicates(levels, what)
    warn_blank(levels, what)
    return levels


def is_factor(coding: Coding, label: Hashable) -> bool:
    """Whether a formula makes categories of this column with C()."""
    return coding["formula"] is not None and wrapped_in_c(coding["formula"], str(label))


def _check_size(n_terms: int, n_rows: int, what: str) -> None:
    if n_terms > MAX_TERMS or n_terms * n_rows > MAX_CELLS:
        raise ValueError(
            f"{what} would make {n_terms:,} terms on {n_rows:,} rows; the limits are {MAX_TERMS:,} terms and "
            f"{MAX_CELLS:,} cells. Use fewer columns, levels or interactions."
        )


def _name_terms(coding: Coding, n_rows: int) -> None:
    terms = coding["terms"]
    if coding["intercept"]:
        terms.append(INTERCEPT)
    spans_constant = coding["intercept"]
    for label, levels in coding["levels"].items():
        if levels is None:
            names = [str(label)]
        elif spans_constant and len(levels) > 1:
            names = [f"{label}[T.{level}]" for level in levels[1:]]
        else:  # without an intercept the first categorical keeps every level; a lone level shows up as collinear
            names, spans_constant = [f"{label}[{level}]" for level in levels], True
        coding["groups"][str(label)] = list(range(len(terms), len(terms) + len(names)))
        terms.extend(names)
    _check_size(len(terms), n_rows, "The columns of X")


def _known_codes(coding: Coding, series: pd.Series, levels: list[Any], name: Any) -> Array:
    codes = values.codes_in(series, levels)
    if not (unseen := codes < 0).any():
        return codes
    refused = unseen & (values.codes_in(series, coding.get("unused", {}).get(name, [])) < 0)
    if refused.any() and not _SCORING.get():
        raise ValueError(
            f"Column {show(name)} holds {show(series.iloc[int(np.argmax(refused))])}, a category not seen in fit "
            f"({listing(levels)}), so it has no coefficient. Recode it as one of those, or merge rare categories "
            'before fitting. If all categories are declared before the rows are split, with .astype("category"), the '
            "commonest stands in for one that fit lacked."
        )
    stand_in = coding.get("commonest", {}).get(name, levels[0])
    warn(
        f"Column {show(name)} holds {listing(series[unseen].unique())} in {count(int(unseen.sum()), 'row')}, a "
        "category not seen in fit. With no coefficient for it, those rows are predicted as if they held "
        f"{show(stand_in)}. To avoid that, merge rare categories.",
        DataWarning,
    )
    return np.where(unseen, levels.index(stand_in), codes)


def apply_coding(coding: Coding, frame: pd.DataFrame) -> Columns:
    """Code a frame with no empty value."""
    labels: Any = coding["levels"] if coding["formula"] is None else _plain_sum(coding)
    if labels is None:
        return _evaluate_formula(coding, frame, learn=False)
    arrays: list[Array] = [np.broadcast_to(1.0, len(frame))] if coding["intercept"] else []
    for label in labels if coding["formula"] is None else labels[len(arrays) :]:
        series, levels = column(frame, label), coding["levels"][label]
        if levels is None:
            arrays.append(values.numbers(series, f"Column {show(label)}"))
        else:
            codes = _known_codes(coding, series, levels, label)
            arrays.extend(codes == code for code in range(len(levels) - len(coding["groups"][str(label)]), len(levels)))
    return Columns(coding["terms"], coding["intercept"], arrays)


def _source(coding: Coding, frame: pd.DataFrame) -> Source:
    data: dict[Hashable, Any] = {}
    numbers = set()
    for label, levels in coding["levels"].items():
        series = column(frame, label)
        if levels is not None:
            ordered = values.is_categorical(series) and series.cat.ordered
            data[label] = pd.Categorical.from_codes(
                _known_codes(coding, series, levels, label), dtype=pd.CategoricalDtype(levels, ordered)
            )
        elif known := _factor_levels(coding, label):  # in the type that fit had, since C() tells True from 1
            data[label] = np.array(known)[_known_codes(coding, series, known, label)]
        elif is_factor(coding, label) and series.dtype.kind in "iub":
            data[label] = series.to_numpy(dtype=bool if series.dtype.kind == "b" else np.int64)
        else:
            data[label] = values.numbers(series, f"Column {show(label)}")
            numbers.add(label)
    return Source(data, numbers, len(frame))


def _evaluate_formula(coding: Coding, frame: pd.DataFrame, learn: bool) -> Columns:
    stored = coding["formula"] or ""
    parsed, source, large = parse(stored, coding["intercept"]), _source(coding, frame), len(frame) >= MANY_ROWS
    data = pd.DataFrame(source.columns, copy=False) if large else source.frame()
    if learn:
        _check_size(most_terms(parsed, data), len(frame), f"The formula {as_typed(stored)!r}")
    if not len(parsed):
        return Columns([], False, [])
    if large and (columns := _in_chunks(coding, parsed, source, learn)) is not None:
        return columns
    matrix = _model_matrix(coding, parsed, source.frame() if large else data)
    names, kept, offsets = _read_terms(coding, parsed, matrix.model_spec, learn)
    array = np.asarray(matrix, dtype=float)
    if (bad := ~np.isfinite(array)).any():
        j = int(np.argmax(bad.any(axis=0)))
        raise ValueError(
            f"The term {names[j]!r} is NaN or infinite at {first_row(frame, bad[:, j])}, as the logarithm of "
            "zero would be. Change the formula, or leave those rows out."
        )
    offset = array[:, offsets].sum(axis=1) if offsets else None
    return Columns(coding["terms"], coding["intercept"], [array[:, at] for at in kept], offset)


def _in_chunks(coding: Coding, parsed: Any, source: Source, learn: bool) -> Columns | None:
    """The terms without their matrix. formulaic names and codes them on a few rows, where both ways must agree.

    None if a factor may look at other rows, or if anything is amiss: evaluating all rows at once then says what.
    """
    computed = (factor.expr for term in parsed for factor in term.factors if factor.eval_method.value == "python")
    if not all(map(works_by_row, computed)):
        return None
    trial = coding.copy()
    trial["transforms"] = deepcopy(coding["transforms"])
    try:
        with far_values() as farthest:
            factors = Factors(parsed, source, trial["transforms"], learn)
            matrix = _model_matrix(trial, parsed, source.frame(rows := factors.examples()))
            _, kept, offsets = _read_terms(trial, parsed, matrix.model_spec, learn)
            products = factors.products(matrix.model_spec.structure, partial(_model_matrix, trial))
            if not products.surely_finite():
                return None
            expected, found = np.asarray(matrix, dtype=float).T, products.take(rows)
    except Exception:
        return None
    if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-12, atol=1e-14):
        return None
    for _, message in farthest.values():
        warn(message, DataWarning)
    if learn:
        coding.update(trial)
    offset = products.select(offsets).times(np.ones(len(offsets))) if offsets else None
    return Columns(coding["terms"], coding["intercept"], products.select(kept), offset)


def _model_matrix(coding: Coding, parsed: Any, data: pd.DataFrame) -> Any:
    """formulaic's matrix of these terms, given what `coding` has learned."""
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    stored = coding["formula"] or ""
    formula = as_typed(stored)
    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": list(known)}) for name, known in coding["factors"].items()
    }
    spec = ModelSpec(
        formula=parsed,
        na_action="ignore",
        output="numpy",
        transform_state=deepcopy(coding["transforms"]),
        encoder_state=encoders,
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(data, context=context(stored))
    except DataMismatchWarning as error:
        raise ValueError(
            f"The formula {formula!r} meets a category not seen in fit, which has no coefficient. {error} Recode it, "
            "or merge rare categories before fitting."
        ) from None
    except FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from error


def _read_terms(coding: Coding, parsed: Any, spec: Any, learn: bool) -> tuple[list[str], list[int], list[int]]:
    """The names of a matrix's columns, and the positions of the terms and of the offsets among them."""
    stored = coding["formula"] or ""
    formula = as_typed(stored)
    names = [as_typed(name) if formula != stored else name for name in spec.column_names]
    offsets = _offset_columns(spec, formula)
    kept = [at for at in range(len(names)) if at not in offsets]
    if learn:
        position = {at: new for new, at in enumerate(kept)}
        coding["terms"], coding["offset"] = [names[at] for at in kept], [names[at] for at in offsets]
        coding["intercept"] = any(str(term) == "1" for term in parsed)
        coding["groups"] = {
            as_typed(str(term)): [position[j] for j in at]
            for term, at in spec.term_indices.items()
            if str(term) != "1" and set(at).isdisjoint(offsets)
        }
        coding["transforms"] = deepcopy(dict(spec.transform_state))
        coding["factors"] = {
            name: pd.Index(state["categories"]).tolist()
            for name, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
    if len(names) != len(coding["terms"]) + len(offsets):
        raise ValueError(f"The formula {formula!r} now gives {listing(spec.column_names)}, not the terms seen in fit.")
    return names, kept, offsets


def _offset_columns(spec: Any, formula: str) -> list[int]:
    """Where the offset() terms are in formulaic's matrix."""
    found = []
    for term, at in spec.term_indices.items():
        if any(re.match(r"offset__\d+\(", factor.expr) for factor in term.factors):
            if len(term.factors) > 1 or [spec.column_names[j] for j in at] != [term.factors[0].expr]:
                raise ValueError(
                    f"offset() in the formula {formula!r} must hold one column of numbers and be a term of its own. "
                    "Add it with +, as in 'dose + offset(log(years))'."
                )
            found.extend(at)
    return found
