"""Forest plots: of coefficients, and of cross-validated scores."""

from typing import Any, cast

import numpy as np
import pandas as pd

from sklong._messages import check_choice
from sklong._public import public
from sklong._wrappers import model_view
from sklong.inference._terms import matching
from sklong.model_selection import compare
from sklong.plotting._canvas import COLOURS, axes_for, plain, pyplot


def _forest(display: Any, ax: Any, labels: list[Any]) -> Any:
    ax = axes_for(display, ax, (7, 1.3 + 0.35 * len(labels)))
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


@public("sklong.plotting")
class CoefficientsDisplay:
    """A forest plot of coefficients or ratios, with their intervals.

    Parameters
    ----------
    table : DataFrame
        With ``estimate``, ``conf_low`` and ``conf_high``: a summary's table, or one from ``sklong.inference``.
    ratios : bool, default=False
        Use a log axis, and mark 1 instead of 0.
    label : str, default="Estimate"
        The axis label.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import CoefficientsDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke").fit(df, df["wheeze"])
    >>> list(CoefficientsDisplay.from_estimator(gee, exponentiate=True).table.index)
    ['age', 'smoke']
    """

    def __init__(self, table: pd.DataFrame, *, ratios: bool = False, label: str = "Estimate") -> None:
        self.table = table
        self.ratios = ratios
        self.label = label

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, terms: Any = None, exponentiate: bool = False, level: float = 0.95, ax: Any = None
    ) -> "CoefficientsDisplay":
        """Plot a fit's summary. ``terms`` are names as in ``wald_test``; by default all but the intercepts."""
        model = model_view(estimator)[0]
        table, plain_table = model.summary(level, exponentiate).table, model.summary(level, False).table
        shown = table.index.get_level_values(-1) != "Intercept"
        if terms is not None:
            at = np.concatenate([matching(model, name) for name in (terms if isinstance(terms, list) else [terms])])
            shown = table.index.isin(model.params.index[at])
        shown = shown if shown.any() else ~shown
        if exponentiate:  # some parts of a model, such as loadings, are no ratios
            shown &= (table["estimate"] != plain_table["estimate"]).to_numpy()
        ratio = "Odds ratio" if model.link == "logit" else "Ratio"
        label = f"{ratio if exponentiate else 'Coefficient'} ({100 * level:g}% interval)"
        return cls(table[shown], ratios=exponentiate, label=label).plot(ax)

    def plot(self, ax: Any = None) -> "CoefficientsDisplay":
        """Draw on ``ax``, or on a new figure."""
        ax, rows = _forest(self, ax, list(self.table.index)), np.arange(len(self.table))
        ax.axvline(float(self.ratios), color="0.6", linewidth=1)
        ax.hlines(rows, self.table["conf_low"], self.table["conf_high"], color="C0")
        ax.plot(self.table["estimate"], rows, "o", color="C0")
        if self.ratios:
            ax.set_xscale("log")
            low, high = ax.get_xlim()
            if high < 1000 * low:
                wide = pyplot().LogLocator(subs=(1, 2, 5))
                ax.xaxis.set_major_locator(wide if high > 8 * low else pyplot().MaxNLocator(6))
                ax.xaxis.set_major_formatter("{x:g}")
                ax.xaxis.set_minor_locator(pyplot().NullLocator())
        ax.set_xlabel(plain(self.label))
        return self


@public("sklong.plotting")
class ComparisonDisplay:
    """The table from ``compare``: marginal beside conditional scores, with the intervals of AUROC.

    Parameters
    ----------
    table : DataFrame
        What ``compare`` returned.
    metric : str, optional
        One of its columns; by default ``"auroc"``, or ``"r2"`` for regressors. A difference from the reference,
        such as ``"log_loss_diff"``, is drawn with its interval.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import ComparisonDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1")
    >>> ComparisonDisplay.from_estimator({"gee": gee}, df, df["wheeze"], cv=3).table.shape
    (2, 7)
    """

    def __init__(self, table: pd.DataFrame, *, metric: str | None = None) -> None:
        self.table = table
        self.metric = metric

    @classmethod
    def from_estimator(
        cls, estimators: Any, X: Any, y: Any, *, cv: Any, metric: str | None = None, ax: Any = None, **arguments: Any
    ) -> "ComparisonDisplay":
        """Run ``compare``, which also takes ``arguments``, and plot its table."""
        pyplot()
        return cls(compare(estimators, X, y, cv=cv, **arguments), metric=metric).plot(ax)

    def plot(self, ax: Any = None) -> "ComparisonDisplay":
        """Draw on ``ax``, or on a new figure."""
        table, metric = self.table, self.metric or self.table.columns[0]
        check_choice("metric", metric, table.columns)
        rows, labels = cast(pd.MultiIndex, table.index).droplevel("prediction").to_flat_index().factorize()
        ax = _forest(self, ax, list(labels))
        for shift, (name, colour) in zip((-0.12, 0.12), COLOURS.items(), strict=True):
            own = table.index.get_level_values("prediction") == name
            if own.any():
                ax.plot(table[metric][own], rows[own] + shift, "o", color=colour, label=name)
            if f"{metric}_low" in table:
                ax.hlines(rows[own] + shift, table[f"{metric}_low"][own], table[f"{metric}_high"][own], color=colour)
        names = {"auroc": "AUROC (95% interval)", "r2": "R²", "log_loss_diff": "log loss", "rmse_diff": "RMSE"}
        label = (names | {"auroc_diff": "AUROC"}).get(metric, metric)
        if metric.endswith("_diff"):
            label += ", less the reference's (95% interval)"
        if (
            ideal := 0 if metric.endswith(("_diff", "_intercept")) else 1 if metric.endswith("_slope") else None
        ) is not None:
            ax.axvline(ideal, color="0.6", linewidth=1)
        ax.set_xlabel(f"Out-of-fold {label}")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return self
