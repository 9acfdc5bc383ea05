"""Names and shapes of the ordinal model's results, and what the user is told about its working covariance."""

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, spans
from sklong._data.coding import Coding
from sklong._data.panel import Schema, coding_name
from sklong._messages import count
from sklong._models.ordinal.association import Association, pairs
from sklong._models.ordinal.fit import OrdinalFit
from sklong._models.ordinal.margins import MULTINOMIAL
from sklong._notes import note, warn
from sklong._results.table import nested_index
from sklong.exceptions import CorrelationWarning


def cut_names(schema: Schema) -> list[list[str]]:
    return [[f"{a}|{b}" for a, b in pairwise(classes)] for classes in schema["target"]["classes"] or []]


def mean_codings(schema: Schema) -> list[Coding]:
    return [schema["codings"][coding_name(schema, j)] for j in range(len(schema["target"]["names"]))]


def _slope_names(coding: Coding) -> list[str]:
    return coding["terms"][int(coding["intercept"]) :]


def parameter_labels(schema: Schema, link: str) -> tuple[list[list[tuple[Any, ...]]], list[str]]:
    """Each response's labels, and the names of their levels."""
    codings, target = mean_codings(schema), schema["target"]
    if link == MULTINOMIAL:
        known = zip(target["names"], target["classes"] or [], codings, strict=True)
        labels = [list(product([name], classes[:-1].tolist(), coding["terms"])) for name, classes, coding in known]
        return labels, ["response", "category", "term"]
    named = zip(target["names"], cut_names(schema), map(_slope_names, codings), strict=True)
    return [[(name, term) for term in cuts + slopes] for name, cuts, slopes in named], ["response", "term"]


def unpack(schema: Schema, link: str, params: Array) -> list[tuple[Array, Array]]:
    """Per response, the constants (cuts,) and the slopes (cuts or 1, terms) that make its predictors."""
    parts, out = spans(list(map(len, parameter_labels(schema, link)[0]))), []
    for part, cuts, coding in zip(parts, map(len, cut_names(schema)), mean_codings(schema), strict=True):
        own, skip = params[part], int(coding["intercept"])
        if link == MULTINOMIAL:
            out.append((own.reshape(cuts, -1)[:, 0] * skip, own.reshape(cuts, -1)[:, skip:]))
        else:
            out.append((own[:cuts], -own[None, cuts:]))
    return out


def linear_attributes(schema: Schema, link: str, params: Array) -> tuple[Any, Any, Any]:
    """``coef_``, ``intercept_`` and ``thresholds_``."""
    constants, slopes = zip(*unpack(schema, link, params), strict=True)

    def one_or_list(parts: list[Array]) -> Any:
        return parts[0] if len(parts) == 1 else parts

    def by_class(values: Array) -> Array:
        return -values if len(values) == 1 else np.concatenate([values, np.zeros_like(values[:1])])

    if link == MULTINOMIAL:
        return one_or_list([by_class(part) for part in slopes]), one_or_list([by_class(c) for c in constants]), None
    same_terms = len({tuple(_slope_names(coding)) for coding in mean_codings(schema)}) == 1
    coef = -np.vstack(slopes) if same_terms else [-own[0] for own in slopes]
    return coef, one_or_list([-c for c in constants]), one_or_list([c.copy() for c in constants])


def association_table(schema: Schema, association: Association | None, terms: list[str]) -> pd.Series | None:
    if association is None:
        return None
    names, cuts = schema["target"]["names"], cut_names(schema)
    values: dict[tuple[Any, ...], float] = {}
    for pair, (j, k) in enumerate(pairs(len(names))):
        if association["kind"] == "covariates":
            entries = zip(terms, association["coef"][pair], strict=True)
        else:
            cells = [f"{a} with {b}" for a, b in product(cuts[j], cuts[k])]
            entries = zip(cells, association["tables"][pair].ravel(), strict=True)
        values |= {(f"{names[j]} with {names[k]}", term): value for term, value in entries}
    if association["kind"] == "mixed":
        values["random effect", "variance"] = association["variance"]
        values |= {("random effect share", t): value for t, value in zip(terms, association["coef"][0], strict=True)}
    return pd.Series(list(values.values()), index=nested_index(list(values), ["part", "term"]), name="estimate")


def report_association(association: Association, names: list[str], n_bounded: int, n_shrunk: int, met: Array) -> None:
    """`met` counts the rows that have each two responses."""
    for table, (j, k) in zip(association["tables"], pairs(len(names)), strict=True):
        both = f"{names[j]!r} and {names[k]!r}"
        if not met[j, k]:
            note(f"No row has both {both}, so their association is set to 0.")
        elif association["kind"] == "covariates" and table.mean() < 0:
            warn(
                f'{both} are negatively correlated ({table.mean():.2g} on average), which association="covariates" '
                'cannot express. Reverse the categories of one, or use "constant" or "mixed".',
                CorrelationWarning,
            )
    if not association["converged"]:
        warn(
            "The association between responses did not converge, so do not report association_. The coefficients "
            "and their robust standard errors stay valid. Simplify association_formula.",
            CorrelationWarning,
        )
    if association["kind"] == "mixed" and not association["variance"]:
        note('The variance of the random effect is estimated as 0, so the fit is that of association="constant".')
    if n_bounded:
        note(f"In {count(n_bounded, 'row')} the association was cut to the most that the probabilities allow.")
    if n_shrunk:
        note(f"In {count(n_shrunk, 'row')} the correlation between responses was shrunk, as it was nearly perfect.")


def report_correlation(corr: str, fit: OrdinalFit, n_repaired: int) -> None:
    if n_repaired:
        warn(
            f"For {count(n_repaired, 'subject')}, the local odds ratio gives a covariance over all waves that is "
            "invalid or nearly so, and it was shrunk. Coefficients and robust standard errors stay valid.",
            CorrelationWarning,
        )
    if (correlation := fit.equations.correlation) is not None and correlation.faults:
        cure = 'Try corr="exchangeable"' if corr == "pooled" else "A simpler corr may be more efficient"
        warn(
            f"The {corr} correlation is invalid or nearly so, and was repaired: {'; '.join(correlation.faults)}. "
            f"Coefficients and robust standard errors stay valid. {cure}.",
            CorrelationWarning,
        )
    if fit.held and fit.solution.converged:
        warn(
            f"Re-estimating the {corr} correlation at each step did not settle, so it is held at its estimate from the "
            "independence fit. Coefficients and robust standard errors stay valid. A simpler corr, or a larger "
            "max_iter, may settle.",
            CorrelationWarning,
        )
