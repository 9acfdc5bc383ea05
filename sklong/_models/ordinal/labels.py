"""Names and shapes of the ordinal model's results, and what the user is told about its working covariance."""

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.panel import MAIN, Schema
from sklong._messages import count
from sklong._models.ordinal.association import Association, pairs
from sklong._models.ordinal.fit import Fit
from sklong._models.ordinal.margins import MULTINOMIAL
from sklong._notes import note, warn
from sklong._results.table import nested_index
from sklong.exceptions import CorrelationWarning


def _cut_names(schema: Schema) -> list[list[str]]:
    return [[f"{a}|{b}" for a, b in pairwise(classes)] for classes in schema["target"]["classes"] or []]


def parameter_index(schema: Schema, link: str) -> pd.MultiIndex:
    coding, target = schema["codings"][MAIN], schema["target"]
    if link == MULTINOMIAL:
        known = zip(target["names"], target["classes"] or [], strict=True)
        labels = [(name, *rest) for name, classes in known for rest in product(classes[:-1].tolist(), coding["terms"])]
        return nested_index(labels, ["response", "category", "term"])
    slopes = coding["terms"][int(coding["intercept"]) :]
    named = zip(target["names"], _cut_names(schema), strict=True)
    return nested_index([(name, term) for name, cuts in named for term in cuts + slopes], ["response", "term"])


def unpack(schema: Schema, link: str, params: Array) -> list[tuple[Array, Array]]:
    """Per response, the constants (cuts,) and the slopes (cuts or 1, terms) that make its predictors."""
    coding, out, at = schema["codings"][MAIN], [], 0
    skip, n_terms = int(coding["intercept"]), len(coding["terms"])
    for classes in schema["target"]["classes"] or []:
        cuts = len(classes) - 1
        size = cuts * n_terms if link == MULTINOMIAL else cuts + n_terms - skip
        own, at = params[at : at + size], at + size
        if link == MULTINOMIAL:
            table = own.reshape(cuts, n_terms)
            out.append((table[:, 0] * skip, table[:, skip:]))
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
    return -np.vstack(slopes), one_or_list([-c for c in constants]), one_or_list([c.copy() for c in constants])


def association_table(schema: Schema, association: Association | None, terms: list[str]) -> pd.Series | None:
    if association is None:
        return None
    names, cuts = schema["target"]["names"], _cut_names(schema)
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


def report_association(association: Association, names: list[str], y: Array, n_bounded: int, n_shrunk: int) -> None:
    for table, (j, k) in zip(association["tables"], pairs(len(names)), strict=True):
        both = f"{names[j]!r} and {names[k]!r}"
        if not ((y[j] >= 0) & (y[k] >= 0)).any():
            note(f"No row has both {both}, so their association is set to 0.")
        elif association["kind"] == "covariates" and table.mean() < 0:
            warn(
                f'{both} are negatively correlated ({table.mean():.2g} on average), which association="covariates" '
                'cannot express. Reverse the categories of one, or use "constant" or "mixed".',
                CorrelationWarning,
            )
    if not association["converged"]:
        warn(
            "The association's own equations did not converge, so association_ holds no estimates. The coefficients "
            "and their robust standard errors stay valid. Simplify association_formula.",
            CorrelationWarning,
        )
    if association["kind"] == "mixed" and not association["variance"]:
        note('The variance of the random effect is estimated as 0, so the fit is that of association="constant".')
    if n_bounded:
        note(f"In {count(n_bounded, 'row')} the association was held to the bounds that the probabilities allow.")
    if n_shrunk:
        note(f"In {count(n_shrunk, 'row')} the association was shrunk to keep the covariance well conditioned.")


def report_correlation(corr: str, fit: Fit) -> None:
    if fit.estimate is not None and fit.estimate.faults:
        cure = 'corr="exchangeable" allows more' if corr == "pooled" else "A simpler corr may be more efficient"
        warn(
            f"The {corr} estimate is not safely positive definite, and was repaired: {'; '.join(fit.estimate.faults)}. "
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
