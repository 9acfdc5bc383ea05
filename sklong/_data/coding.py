"""Covariates as numeric columns: reference coding, or a formula."""

import re
import warnings
from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pandas.api import types

from sklong._arrays import Array
from sklong._data import values
from sklong._data.formulas import may_pool_rows, most_terms, parse, wrapped_in_c
from sklong._data.frames import column, first_row
from sklong._messages import count, listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning

INTERCEPT = "Intercept"
MAX_TEXT_LEVELS = 200  # for a column of plain text
MAX_TERMS = 2000
MAX_CELLS = 2**31  # rows times terms


class Coding(TypedDict):
    """How to turn a frame into terms. Plain data, so that it outlives any version of formulaic."""

    formula: str | None
    intercept: bool  # whether the first term is the intercept
    levels: dict[Hashable, list[Any] | None]  # for each column used: its categories, or None for numbers
    terms: list[str]
    groups: dict[str, list[int]]  # positions of the terms that make up one column or one formula term
    transforms: dict[str, Any]  # what formulaic's stateful transforms learned
    factors: dict[str, list[Any]]  # the levels of the formula's categorical factors


@dataclass(frozen=True)
class Columns:
    """Coded terms as separate arrays, which for plain numbers are views of the user's own."""

    terms: list[str]
    intercept: bool
    arrays: list[Array]
    offset: Array | None = None  # the sum of the formula's offset() terms

    def take(self, rows: Array) -> Array:
        """A new float array of shape (terms, *rows.shape)."""
        out = np.empty((len(self.arrays), *rows.shape))
        for j, array in enumerate(self.arrays):
            out[j] = 1.0 if self.intercept and j == 0 else array[rows]
        return out


def fit_coding(
    frame: pd.DataFrame, labels: list[Hashable], formula: str | None, intercept: bool
) -> tuple[Coding, Columns]:
    """Learn the coding of the columns `labels`, which have no empty value."""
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
    return coding, columns


def _require_repeatable(coding: Coding, frame: pd.DataFrame, columns: Columns) -> None:
    """Refuse a formula that would code a row differently among other rows."""
    formula = coding["formula"] or ""
    plain = pd.Index([re.sub(r"\W", "_", str(label)) for label in coding["levels"]])
    if plain.has_duplicates and any(coding["transforms"].values()):  # formulaic files what it learns under that name
        alike = [label for label, same in zip(coding["levels"], plain.duplicated(keep=False), strict=True) if same]
        raise ValueError(f"The formula's transforms cannot tell the columns {listing(alike)} apart. Rename one.")
    doubtful = [columns.arrays[at[0]] for term, at in coding["groups"].items() if at and may_pool_rows(term)]
    for rows in np.unique([pick(array) for array in doubtful for pick in (np.argmin, np.argmax)])[:, None]:
        try:
            again = apply_coding(coding, frame.iloc[rows]).take(np.array([0]))
        except ValueError:
            again = np.array(np.nan)
        if not np.allclose(again, columns.take(rows), rtol=1e-9, atol=0):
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
    values.warn_near_duplicates(levels, what)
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


def _known_codes(series: pd.Series, levels: list[Any], name: Any) -> Array:
    codes = values.codes_in(series, levels)
    if (unseen := codes < 0).any():
        raise ValueError(
            f"Column {show(name)} holds {show(series.iloc[int(np.argmax(unseen))])}, a category not seen in fit "
            f"({listing(levels)}), so it has no coefficient. Recode it as one of those, or merge rare categories "
            "before fitting."
        )
    return codes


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
            codes = _known_codes(series, levels, label)
            arrays.extend(codes == code for code in range(len(levels) - len(coding["groups"][str(label)]), len(levels)))
    return Columns(coding["terms"], coding["intercept"], arrays)


def _plain_frame(coding: Coding, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a formula reads, as NumPy numbers and categoricals."""
    data = {}
    for label, levels in coding["levels"].items():
        series = column(frame, label)
        if levels is not None:
            ordered = values.is_categorical(series) and series.cat.ordered
            data[label] = pd.Categorical.from_codes(_known_codes(series, levels, label), levels, ordered=ordered)
        elif is_factor(coding, label) and series.dtype.kind in "iub":
            data[label] = series.to_numpy(dtype=bool if series.dtype.kind == "b" else np.int64)
        else:  # as floats, since small integer types overflow in products
            data[label] = values.numbers(series, f"Column {show(label)}").astype(float, copy=False)
    return pd.DataFrame(data, index=pd.RangeIndex(len(frame)), copy=False)


def _evaluate_formula(coding: Coding, frame: pd.DataFrame, learn: bool) -> Columns:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    formula = coding["formula"] or ""
    parsed, data = parse(formula, coding["intercept"]), _plain_frame(coding, frame)
    if learn:
        _check_size(most_terms(parsed, data), len(data), f"The formula {formula!r}")
    if not len(parsed):
        return Columns([], False, [])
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
            matrix = spec.get_model_matrix(data, context={})
    except DataMismatchWarning as error:
        raise ValueError(
            f"The formula {formula!r} meets a category not seen in fit, which has no coefficient. {error} Recode it, "
            "or merge rare categories before fitting."
        ) from None
    except FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from error

    spec = matrix.model_spec
    if learn:
        coding["terms"] = list(spec.column_names)
        coding["intercept"] = any(str(term) == "1" for term in parsed)
        coding["groups"] = {str(term): list(at) for term, at in spec.term_indices.items() if str(term) != "1"}
        coding["transforms"] = deepcopy(dict(spec.transform_state))
        coding["factors"] = {
            name: pd.Index(state["categories"]).tolist()
            for name, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
    array = np.asarray(matrix, dtype=float)
    if array.shape[1] != len(coding["terms"]):
        raise ValueError(f"The formula {formula!r} now gives {listing(spec.column_names)}, not the terms seen in fit.")
    if (bad := ~np.isfinite(array)).any():
        j = int(np.argmax(bad.any(axis=0)))
        raise ValueError(
            f"The term {coding['terms'][j]!r} is NaN or infinite at {first_row(frame, bad[:, j])}, as the logarithm of "
            "zero would be. Change the formula, or leave those rows out."
        )
    return Columns(coding["terms"], coding["intercept"], list(array.T))
