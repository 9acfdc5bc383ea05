"""Residuals, influence and information criteria."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklong._base.units import units_of
from sklong._covariance import sandwich
from sklong._covariance.estimate import estimate_covariance
from sklong._data.ids import id_ranks
from sklong._data.new_rows import read_new
from sklong._data.panel import Panel
from sklong._messages import check_choice, check_number
from sklong._notes import warn
from sklong._protocol import Model
from sklong._wrappers import forecaster_view, model_view, unwrap
from sklong.exceptions import InferenceWarning
from sklong.inference._delta import warn_unconverged


def with_data(estimator: Any, X: Any, y: Any) -> tuple[Model, Any, Any]:
    """The model inside any wrappers, with X and y as they reach it."""
    model, rows = model_view(estimator, X)
    final, reached = unwrap(estimator, X)
    outer = forecaster_view(final)
    return (
        model,
        rows,
        y if outer is None or not outer.members or y is None else outer.scoring_target(reached, y).squeeze(axis=1),
    )


def _residual_parts(model: Model, X: Any, y: Any, groups: Any, time: Any) -> tuple[Panel, Any, Any]:
    """A model with several residuals in a row gives them as a DataFrame, whose columns say what they are."""
    if y is None:
        raise ValueError("Residuals need the outcomes. Pass y.")
    panel = read_new(model.schema, X, keyed=True, observed=y, groups=groups, time=time)
    return panel, *model.residuals(panel)


def standardised(model: Model, X: Any, y: Any, groups: Any, time: Any) -> tuple[Panel, Any, Any]:
    """A panel, the one response residual of each row, and its standard deviation at unit scale."""
    panel, error, spread = _residual_parts(model, X, y, groups, time)
    if np.ndim(error) > 1:
        raise ValueError(f"This is for GEE and QLS estimators, which have one residual per row; got {model.name}.")
    return panel, error, spread


def residuals(estimator: Any, X: Any, y: Any, *, kind: str = "pearson", groups: Any = None, time: Any = None) -> Any:
    """Residuals of a fit, on its own rows or on others.

    Parameters
    ----------
    estimator : fitted GEE, QLS, ordinal or transition estimator, Pipeline or search
        The model. Its residuals are marginal, but a transition model's are given the earlier states. Those of
        ``QLSBinomial`` are on its transformed scale.
    X, y, groups, time
        As in ``fit``.
    kind : {"pearson", "response"}, default="pearson"
        y − μ over the root of the variance function, without the scale; or y − μ itself.

    Returns
    -------
    Series or DataFrame
        One per row of X, NaN where y or a covariate is empty. The ordinal and transition models give a DataFrame. In
        the ordinal model's, each response and category has a column, for the indicator of that category.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import residuals
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> residuals(gee, df, df["wheeze"], kind="response").head(2).round(2).tolist()
    [-0.16, -0.14]
    """
    check_choice("kind", kind, ("pearson", "response"))
    panel, error, spread = _residual_parts(*with_data(estimator, X, y), groups, time)
    values = panel.in_input_order(np.asarray(error) / (np.asarray(spread) if kind == "pearson" else 1.0))
    index = X.index if isinstance(X, pd.DataFrame) else None
    if values.ndim == 1:
        return pd.Series(values, index=index, name=kind)
    return pd.DataFrame(values, index=index, columns=getattr(error, "columns", panel.responses))


def influence(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, groups: Any = None, time: Any = None
) -> pd.DataFrame:
    """How much each subject moves a fit, by one-step deletion at the fitted correlation.

    Parameters
    ----------
    estimator : fitted GEE, QLS, ordinal or transition estimator, Pipeline or search
        The model.
    X, y, sample_weight, groups, time
        What it was fitted to.

    Returns
    -------
    DataFrame
        One row per subject. ``leverage`` is the trace of its block of the hat matrix, and sums to the number p of
        coefficients. ``dfbeta[term]`` is the estimate less the estimate without it. ``cooks_distance`` measures that
        change by the model-based covariance, over p.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import influence
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> list(influence(gee, df, df["wheeze"]).columns)
    ['leverage', 'cooks_distance', 'dfbeta[Intercept]', 'dfbeta[age]', 'dfbeta[smoke]']
    """
    model, X, y = with_data(estimator, X, y)
    warn_unconverged(model)
    panel, fit = model.solve_again(X, y, sample_weight, groups, time)
    model.residuals(panel)  # refuses a model that has no diagnostics
    leverage, change = sandwich.deletion(fit, panel.n_subjects)
    scale = getattr(model.estimator, "scale_", fit.scale)
    distance = ((change @ fit.solution.scoring.information) * change).sum(axis=1) / (len(fit.params) * scale)
    dfbeta = dict(zip((f"dfbeta[{name}]" for name in fit.layout.names), fit.layout.back @ change.T, strict=True))
    table = pd.DataFrame({"leverage": leverage, "cooks_distance": distance} | dfbeta, index=panel.subject_index)
    return table.iloc[np.argsort(id_ranks(panel.ids))] if panel.cluster is None else table.sort_index()


def qic(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    scale: float | None = None,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
) -> Any:
    """Criteria for choosing among fits by estimating equations. Lower is better.

    With Q the quasi-likelihood and Ω the information, both under independence at the fit's own estimates and divided
    by the scale, and V the robust covariance: CIC = tr(ΩV), QIC = −2Q + 2 CIC, and QICu = −2Q + 2p. Choose a working
    correlation by CIC, and covariates by QIC or QICu.

    Parameters
    ----------
    estimator : fitted GEE, QLS, ordinal or transition estimator, Pipeline or search, or a dict of them
        The model, or the models to compare.
    X, y, sample_weight, groups, time
        What they were fitted to.
    scale : float, optional
        It must be the same for all models compared. By default it is the estimator's fixed ``scale``, or else 1 for
        categories, proportions and counts, and otherwise the Pearson estimate of the largest model.

    Returns
    -------
    Series, or for a dict a DataFrame with one row per model
        ``qic, qicu, cic, quasi_likelihood, n_params, scale``.

    References
    ----------
    Pan (2001). Akaike's information criterion in generalized estimating equations. Biometrics 57, 120-125.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import qic
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> qic(gee, df, df["wheeze"])[["qic", "cic"]].round(1).tolist()
    [1829.8, 4.8]
    """
    several = isinstance(estimator, Mapping)
    rows, pearson, found = {}, {}, {}
    for name, each in estimator.items() if several else [(None, estimator)]:
        model, *data = with_data(each, X, y)
        warn_unconverged(model)
        panel, fit = model.solve_again(*data, sample_weight, groups, time)
        found[name], pearson[name] = model.quasi_likelihood(panel, fit), fit.scale
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # fit has given them all
            robust = estimate_covariance(fit, units_of(panel), "robust").matrix
        kept = fit.layout.kept
        spread = np.linalg.norm(fit.layout.back[kept], axis=1)
        forth = np.linalg.pinv(fit.layout.back[kept] / spread[:, None]) / spread
        trace = (
            np.nan if robust is None else np.vdot(found[name].information, forth @ robust[np.ix_(kept, kept)] @ forth.T)
        )
        rows[name] = {"cic": trace, "quasi_likelihood": found[name].value, "n_params": len(fit.params)}
    if len({each.basis for each in found.values()}) != 1:
        raise ValueError(
            "The models must share their rows, their outcomes, their family and, if negative binomial, a dispersion=."
        )
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), tupleize_cols=False))
    largest = list(rows)[int(table["n_params"].argmax())]
    scale = found[largest].scale if scale is None else scale
    if scale is None:
        scale = pearson[largest]
        if not several:
            warn(
                "This QIC uses the fit's own scale, so it cannot be compared with that of a model with other "
                "covariates. Pass the models together in a dict, or give them one scale=.",
                InferenceWarning,
            )
    check_number("scale", scale, 0, strict=True)
    table[["cic", "quasi_likelihood"]] /= scale
    table.insert(0, "qicu", 2 * (table["n_params"] - table["quasi_likelihood"]))
    table.insert(0, "qic", 2 * (table["cic"] - table["quasi_likelihood"]))
    table["scale"] = scale
    return table if several else table.iloc[0].rename(None)
