"""anova."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth

from sklong._arrays import Array
from sklong._data import values
from sklong._data.coding import Coding, apply_coding
from sklong._data.formulas import formula_columns
from sklong._data.frames import as_frame, column
from sklong._data.new_rows import conform, read_new
from sklong._data.rows import RESPONSE
from sklong._data.schedule import at_planned_times
from sklong._linalg import inverse
from sklong._messages import check_choice, listing
from sklong._notes import warn
from sklong._protocol import Model
from sklong._results.table import nested_index
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning
from sklong.inference._effects import averaging_weights
from sklong.inference._estimable import directions
from sklong.inference._grid import combinations, is_discrete, mean_of
from sklong.inference._linear import wald_test
from sklong.inference._terms import Term, left_out, terms_of

_FIELDS = ["statistic", "df", "df_denominator", "p_value"]


def anova(estimator: Any, X: Any, *, kind: str = "III", sample_weight: Any = None) -> pd.DataFrame:
    """A Wald test of each term, which does not depend on the reference levels or on the origin of a covariate.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The model. Its ``cov_type`` or ``design`` supplies the covariance.
    X : DataFrame or array
        The rows that it was fitted to. They give the means of numeric covariates.
    kind : {"III", "II"}, default="III"
        These differ for a term inside an interaction. Type III tests its effect averaged equally over the levels of the
        other factors, with numeric covariates at their means. Type II tests it as if the interaction were absent.
    sample_weight : array-like of shape (n_rows,), optional
        Weights for the covariates' means. They multiply those of the estimator's ``design``.

    Returns
    -------
    DataFrame
        One row per term, with ``statistic, df, df_denominator, p_value`` as from `wald_test`. In a model with several
        parts the index names the part too; a multinomial response's categories are tested together.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_respiratory
    >>> from sklong.inference import anova
    >>> df = load_respiratory()
    >>> gee = GEEClassifier(subject="id", time="visit", formula="treat * C(visit)").fit(df, df["outcome"])
    >>> anova(gee, df)["df"].to_dict()
    {'treat': 1.0, 'C(visit)': 3.0, 'treat:C(visit)': 3.0}
    """
    check_choice("kind", kind, ("III", "II"))
    model, rows = model_view(estimator, X)
    schema, terms = model.schema, terms_of(model)
    frame = conform(schema["columns"], schema["named"], schema["owner"], rows)
    frame = frame.iloc[used := np.sort(read_new(schema, rows, keyed=False).rows)]

    @cache  # read when a mean first matters, so that other tests ask for no weights
    def weight() -> Array:
        return averaging_weights(model, rows, as_frame(X)[0], sample_weight)[used]

    if sample_weight is not None:
        weight()
    if not terms or not len(frame):
        raise ValueError("There is nothing to test: the model has no term but its intercept, or X has no complete row.")
    if schema.get("on_schedule"):
        frame = at_planned_times(frame, schema["time"], schema["grid"])
    by_category = "category" in model.params.index.names
    hypotheses: dict[tuple[Any, ...], list[Array]] = {}
    for term in terms:
        above = [other for other in terms if term.is_within(other)]
        matrix = _own(model, term.at)
        if above:
            matrix = _type_two(model, term, above) if kind == "II" else _type_three(model, frame, weight, term, above)
        part = term.part[:1] if by_category else term.part
        hypotheses.setdefault((", ".join(map(str, part)), term.name), []).append(matrix)
    table = pd.DataFrame([_test(model, np.vstack(parts), key[1]) for key, parts in hypotheses.items()], columns=_FIELDS)
    several = len({part for part, _ in hypotheses}) > 1
    index = nested_index(list(hypotheses), ["part", "term"])
    return table.set_axis(index if several else pd.Index([name for _, name in hypotheses], name="term"))


def _own(model: Model, at: list[int]) -> Array:
    """The hypothesis that these coefficients are 0, but for any that were left out."""
    return np.eye(len(model.params))[np.array(at)[~left_out(model)[at]]]


def _type_two(model: Model, term: Term, above: list[Term]) -> Array:
    """The term's coefficients less their regression on those of the interactions that contain it."""
    own, higher = _own(model, term.at), _own(model, [j for other in above for j in other.at])
    covariance = np.nan_to_num(model.covariance)
    return own - own @ covariance @ higher.T @ inverse(higher @ covariance @ higher.T) @ higher


def _type_three(model: Model, frame: pd.DataFrame, weight: Callable[[], Array], term: Term, above: list[Term]) -> Array:
    """Contrasts in the term's own variables of the columns that contain it, averaged over the other variables."""
    family = [term, *above]
    coding = next(c for c in model.schema["codings"].values() if all(each.name in c["groups"] for each in family))
    own, involved = _variables(frame, coding, [term]), _variables(frame, coding, above)
    settings: dict[Hashable, list[Any]] = {}
    for label in dict.fromkeys([*own, *involved, *coding["levels"]]):
        if (levels := coding["levels"][label]) is None and is_discrete(model, series := column(frame, label)):
            levels = values.distinct(series)
        if levels is not None:
            settings[label] = levels if label in involved else levels[:1]
        elif label in own:  # enough values to tell apart the columns of a spline
            seen = np.unique(values.numbers(series, ""))
            settings[label] = seen[np.unique(np.linspace(0, len(seen) - 1, 4 * len(term.at) + 4).astype(int))].tolist()
        else:
            settings[label] = [mean_of(series, weight() if label in involved else None)]
        if label in own and len(settings[label]) < 2:
            raise ValueError(
                f"Column {label!r} of X is always {settings[label][0]!r}, so its effect cannot be tested. Pass the "
                "rows that the model was fitted to."
            )
    grid = combinations(frame, settings)
    design = apply_coding(coding, grid).take(np.arange(len(grid))).T
    design = design.reshape(*(len(settings[label]) for label in own), -1, design.shape[1]).mean(axis=-2)
    for axis in range(len(own)):
        design = np.diff(design, axis=axis)
    matrix = np.zeros((design[..., 0].size, len(model.params)))
    for each in family:
        columns = [j for j in coding["groups"][each.name] if _position(model, each, coding["terms"][j]) is not None]
        at = [_position(model, each, coding["terms"][j]) for j in columns]
        matrix[:, at] = design.reshape(len(matrix), -1)[:, columns]
    return matrix


def _position(model: Model, term: Term, name: str) -> Any:
    """Where a column of the term's design is among the parameters; a part may lack some."""
    labels = model.params.index.get_level_values(-1)
    return next((j for j in term.at if name in (labels[j], str(labels[j]).partition(": ")[2])), None)


def _variables(frame: pd.DataFrame, coding: Coding, terms: list[Term]) -> list[Hashable]:
    provided = [RESPONSE] if RESPONSE in coding["levels"] else []
    found = (
        [factor] if factor in coding["levels"] else formula_columns(factor, frame, "formula", provided)
        for term in terms
        for factor in term.factors
    )
    return list(dict.fromkeys(label for labels in found for label in labels))


def _test(model: Model, matrix: Array, name: str) -> list[float]:
    """Test the independent combinations of the rows that the data determine."""
    errors = model.std_errors
    scale = np.where(errors > 0, errors, np.nanmedian(errors[errors > 0]) if (errors > 0).any() else 1.0)
    used = matrix.any(axis=0)
    if used.any():
        basis = orth((matrix * scale)[:, used].T, 1e-9).T
        matrix = np.zeros((len(basis), len(scale)))
        matrix[:, used] = basis / scale[used]
    # A term that nothing contains keeps its meaning when a later one is left out, as in the summary.
    null = directions(model)
    null = null[(null[:, used & left_out(model)] != 0).any(axis=1)] if len(null) else null
    if len(null) and used.any():
        moved = matrix @ null.T / np.linalg.norm(null / scale, axis=1)
        if (np.abs(moved) > 1e-7).any():
            matrix = null_space(moved.T * (np.abs(moved.T) > 1e-7), 1e-7).T @ matrix
            matrix *= np.abs(matrix * scale) > 1e-9
            warn(
                f"Some combinations of levels have no data, so the test of {listing([name])} covers only the "
                f'{len(matrix)} of its contrasts that the data determine. Merge levels, or use kind="II".',
                InferenceWarning,
            )
    matrix = matrix * ~left_out(model)
    if not matrix.any() or np.isnan(errors[matrix.any(axis=0)]).any():
        return [np.nan, len(matrix), np.nan, np.nan]
    return wald_test(replace(model, null=np.zeros((len(scale), 0))), matrix)[_FIELDS].tolist()
