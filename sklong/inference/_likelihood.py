"""likelihood_ratio_test."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sklong._data.panel import MAIN
from sklong._messages import listing
from sklong._notes import warn
from sklong._protocol import Model
from sklong._results.table import chi_square_test
from sklong._wrappers import model_view
from sklong.exceptions import InferenceWarning
from sklong.inference._delta import warn_unconverged


def likelihood_ratio_test(first: Any, second: Any) -> pd.Series:
    """Compare two nested fits by maximum likelihood, given in either order.

    Where the smaller model puts a variance at 0 or a correlation at 1, the p-value is conservative. Two orders of
    MTREM on a panel with gaps are compared by the likelihoods in which each gap restarts the history, since only those
    are nested; the statistic is then not twice the difference in ``loglik_``.

    Parameters
    ----------
    first, second : fitted estimators, Pipelines or searches
        Of one class with a likelihood (a mixed model, ``MTREMClassifier`` or ``LogitNormalBinomial``), fitted to the
        same outcomes without weights, clusters, a survey design or a penalty. REML fits need the same fixed effects.

    Returns
    -------
    Series
        ``statistic, df, df_denominator, p_value``, as from `wald_test`.

    Examples
    --------
    >>> from sklong import LogitNormalBinomial
    >>> from sklong.datasets import load_sole_eggs
    >>> from sklong.inference import likelihood_ratio_test
    >>> df = load_sole_eggs()
    >>> small, large = (
    ...     LogitNormalBinomial(subject="solution", time="tank", trials="eggs", formula=formula).fit(df, df["hatched"])
    ...     for formula in ("salinity", "salinity + temperature")
    ... )
    >>> likelihood_ratio_test(small, large)[["statistic", "df"]].round(1).tolist()
    [6.3, 1.0]
    """
    models = [model_view(estimator)[0] for estimator in (first, second)]
    (small, less), (large, more) = sorted(((m, _likelihood(m)) for m in models), key=lambda pair: pair[1]["n_free"])
    if type(small.estimator) is not type(large.estimator) or less["data"] != more["data"]:
        raise ValueError(
            f"The fits are not of one model to the same data: {small.name} on {small.estimator.n_rows_:,} rows, and "
            f"{large.name} on {large.estimator.n_rows_:,}. Fit both to the same rows and outcomes; with "
            'missing="drop", first drop the rows that either would.'
        )
    if small.link != large.link:
        raise ValueError(
            f"The models are not nested: their links are {small.link} and {large.link}. Compare their aic_."
        )
    orders = [model.state.get("order", 1) for model in (small, large)]
    if orders[0] > orders[1]:
        raise ValueError("The models are not nested: the one with fewer parameters has the higher order.")
    key = "unbroken_loglik" if orders[0] < orders[1] else ""
    logliks = [model.state.get(key, model.estimator.loglik_) for model in (small, large)]
    if "restricted" in small.state:
        _check_mixed(small, large)
    statistic, df = 2 * (logliks[1] - logliks[0]), more["n_free"] - less["n_free"]
    if not df or statistic < -1e-3:
        cause = "the larger has the lower likelihood" if df else "they have the same number of parameters"
        raise ValueError(f"The models are not nested: {cause}. Compare their aic_ or bic_.")
    if extra := [
        label for part, labels in _parts(small).items() for label in labels if label not in _parts(large)[part]
    ]:
        warn(
            f"Only the smaller model uses {listing(dict.fromkeys(extra))} where it does. Unless it is still a special "
            "case of the larger, this test is invalid: compare aic_ or bic_.",
            InferenceWarning,
        )
    return chi_square_test(max(statistic, 0.0), df)


def _likelihood(model: Model) -> Mapping[str, Any]:
    if model.likelihood is None:
        raise ValueError(f"{model.name} has no likelihood. Use wald_test, or qic for GEE and QLS.")
    if model.likelihood["weighted"]:
        raise ValueError("Under sampling weights the likelihood ratio is not chi-square. Use wald_test.")
    for name in ("design", "cluster"):
        if getattr(model.estimator, name, None) is not None:
            raise ValueError(
                f"The likelihood treats subjects as independent, so with {name}= its ratio is not chi-square. Use "
                "wald_test."
            )
    if getattr(model.estimator, "l2", 0):
        raise ValueError("A fit with l2 above 0 does not maximise the likelihood. Refit with l2=0.")
    warn_unconverged(model)
    return model.likelihood


def _check_mixed(small: Model, large: Model) -> None:
    """Two mixed models must have the same kind of likelihood."""
    one, other = small.state["restricted"], large.state["restricted"]
    if (one is None) != (other is None):
        raise ValueError("Only one of the fits is by REML, so their likelihoods differ in kind. Give both reml=False.")
    terms = [
        {*coding["terms"], *coding.get("offset", ())} for coding in (m.schema["codings"][MAIN] for m in (small, large))
    ]
    if one is not None and (terms[0] != terms[1] or abs(one - other) > 1e-7):
        raise ValueError(
            "REML likelihoods cannot be compared between fits with different fixed effects. Refit both with "
            "reml=False, or use wald_test."
        )
    if small.state["n_nodes"] and large.state["n_nodes"] and small.estimator.n_nodes != large.estimator.n_nodes:
        warn(
            "The fits differ in n_nodes, so part of this statistic may be the error of an approximation. Give both the "
            "same n_nodes.",
            InferenceWarning,
        )


def _parts(model: Model) -> dict[str, list[Any]]:
    """The columns that each formula reads, and the structures that the model includes."""
    columns = {name: list(coding["levels"]) for name, coding in model.schema["codings"].items()}
    corr = model.state.get("corr", "independence")
    structures = ["independence", corr, *(["exchangeable", "ar1"] if corr == "unstructured" else [])]
    parts: dict[str, list[Any]] = {
        "baseline_formula": columns[MAIN],
        "corr": structures,
        "first wave": [] if model.state.get("share_baseline") else ["share_baseline=False"],
        "constraint": [model.state.get("constraint")],
    }
    return parts | columns
