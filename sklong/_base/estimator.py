"""The skeleton of an estimator: fit, results and summary."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, TypedDict, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.attributes import set_data_attributes
from sklong._base.checks import check_solution
from sklong._base.units import with_units
from sklong._covariance.doubts import note_held_by_penalty
from sklong._covariance.estimate import CORRECTIONS, Covariance, completed, estimate_covariance
from sklong._covariance.units import Units
from sklong._dask.panel import PartitionedPanel
from sklong._data.dropout import check_dropout
from sklong._data.frames import is_lazy
from sklong._data.history import History, remember
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec, read_training
from sklong._engine.blocks import Blocks, LocalBlocks
from sklong._engine.equations import Fit
from sklong._engine.threads import Threads
from sklong._messages import check_choice, check_flag, check_number, listing, show
from sklong._notes import note, recording, warn
from sklong._protocol import QuasiLikelihood
from sklong._results.summary import Summary
from sklong._results.table import critical_value, exponentiated, nested_index, tidy
from sklong._storage import Stored
from sklong.exceptions import DataWarning

Self = TypeVar("Self", bound="PanelEstimator")

_FITTED = ("_schema", "_report", "_history", "_state", "_likelihood")  # all the private fitted state
_RATIOS = {"logit": "odds ratios", "log": "ratios of means (risks or rates)", "cloglog": "hazard ratios"}


class _LaterKeys(TypedDict, total=False):
    """What stored fits of format 1 lack."""

    null: Array  # (params, any) directions that the data do not determine
    n_units: int  # independent ones


class Report(_LaterKeys):
    """What the summary says beside the table. Plain data: it is part of the stored format."""

    title: str
    facts: dict[str, str]
    notes: list[str]
    df: float | None  # of t; None for the normal
    link: str  # decides what exponentiated coefficients mean


class PanelEstimator(Stored, BaseEstimator):
    """A subclass supplies `_spec`, `_blocks`, `_fit`, `_marginal` and `_conditional`. Fitted state is plain data."""

    # Under metadata routing, keys reach the estimator without a set_fit_request call.
    __metadata_request__fit: ClassVar = {"groups": True, "time": True}

    _cov_types: ClassVar[tuple[str, ...]] = ()
    _takes_offset: ClassVar[bool] = False  # formulas may have offset() terms
    _keyed_marginal: ClassVar[bool] = False  # marginal predictions need subject and time
    _on_dask: ClassVar[bool] = False  # `_fit` also serves a panel in partitions
    _no_conditional: ClassVar[str | None] = None  # why there are no conditional predictions

    subject: Any
    time: Any
    schedule: Any
    formula: str | None
    fit_intercept: bool
    missing: str
    cov_type: str
    max_iter: int
    tol: float
    verbose: int

    _schema: Schema
    _report: Report
    _history: History | None

    def _spec(self) -> Spec:
        """Check the arguments, and say what to read. Subclasses extend this with `dataclasses.replace`."""
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("cov_type", self.cov_type, self._cov_types)
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("keep_history", getattr(self, "keep_history", False))
        check_number("max_iter", self.max_iter, 1, whole=True)
        if (n_jobs := getattr(self, "n_jobs", None)) is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
            raise ValueError(f"n_jobs must be a number of threads, or -1 for all cores; got {show(n_jobs)}.")
        check_number("tol", self.tol, 0)
        design = getattr(self, "design", None)
        if design is not None and self.cov_type != "robust":
            raise ValueError(
                f"With design=, standard errors come from the design, so cov_type={self.cov_type!r} does not apply. "
                'Leave cov_type at "robust".'
            )
        owner = type(self).__name__
        shared = (self.subject, self.time, self.formula, self.fit_intercept, self.missing, self.schedule)
        cluster, dropout = getattr(self, "cluster", None), getattr(self, "dropout", None)
        if cluster is not None and self._ignores_clusters():
            raise ValueError(
                f"cov_type={self.cov_type!r} treats subjects as independent, ignoring cluster={show(cluster)}. "
                'Use cov_type="robust", or a correction such as "mancl_derouen".'
            )
        if dropout is not None:
            check_dropout(dropout, self.cov_type)
        return Spec(owner, *shared, cluster=cluster, design=design, dropout=dropout)

    def _ignores_clusters(self) -> bool:
        return self.cov_type in ("model", "transition")

    def _blocks(self, panel: Panel) -> list[Any]:
        """The panel cut into the model's blocks. It may be one partition of many, so nothing is learned here."""
        raise NotImplementedError

    def _cut(self, panel: Panel) -> list[Any]:
        return with_units(self._blocks(panel), panel)

    def _local_blocks(self, panel: Panel) -> LocalBlocks:
        return LocalBlocks(self._cut(panel), self._threads(panel))

    def _threads(self, panel: Panel) -> Threads:
        n_terms = max((len(columns.terms) for columns in panel.columns.values()), default=0)
        return Threads(getattr(self, "n_jobs", None), n_terms)

    def _all_blocks(self, panel: Panel) -> Blocks:
        """The blocks, wherever the panel's rows are."""
        return panel.blocks(copy(self)._cut) if isinstance(panel, PartitionedPanel) else self._local_blocks(panel)

    def _amend(self, panel: Panel) -> None:
        """Change a panel that has just been read, and its schema. On Dask it has only examples of the rows."""

    def _fit(self, panel: Panel) -> Fit | None:
        """Solve the equations on `_all_blocks`, and call `_set_fit` and perhaps `_remember`."""
        raise NotImplementedError

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        """Per response, in panel order: (rows, classes) probabilities or (rows,) means.

        `params` is laid out like ``params_``. The delta method differentiates by it, so use no other copy of it.
        """
        raise NotImplementedError

    def _uncertain(self) -> tuple[Array, Array]:
        """All the estimates that `_marginal` depends on, ``params_`` first, and their covariance."""
        return self.params_.to_numpy(), self.cov_params_.to_numpy()

    def _conditional(self, panel: Panel) -> list[Array]:
        """The same given strictly earlier outcomes: those in ``panel.y`` and in the history."""
        raise NotImplementedError

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            One row per subject and wave, in any order. All but GMM and ``LogitNormalBinomial`` also take a Dask
            DataFrame.
        y : array-like of shape (n_rows,) or (n_rows, n_responses)
            Outcomes, matched to X by position.
        sample_weight : array-like of shape (n_rows,), optional
            Sampling weights, which multiply a subject's contribution. Only their ratios matter.
        groups, time : array-like of shape (n_rows,), optional
            Subject and time of each row. Each is used only if ``subject`` or ``time`` names no column.

        Returns
        -------
        self
        """
        with self._fitting():
            self._fit_data(X, y, sample_weight, groups, time)
        return self

    def _fit_data(self, X: Any, y: Any, sample_weight: Any, groups: Any, time: Any) -> None:
        if self._on_dask and is_lazy(X):
            from sklong._dask.reading import read_partitioned

            self._fit_panel(read_partitioned(self._spec(), self._amend, X, y, sample_weight, groups, time))
        else:
            self._fit_panel(self._read(X, y, sample_weight, groups, time))

    def _read(self, X: Any, y: Any, sample_weight: Any, groups: Any, time: Any) -> Panel:
        spec = self._spec()  # a model of dropout needs one row per visit
        spec = spec if spec.dropout is None else replace(spec, repeats=False)
        self._amend(panel := read_training(spec, X, y, sample_weight, groups, time))
        return panel

    def _fit_panel(self, panel: Panel) -> Fit | None:
        self._set_schema(panel.schema, len(panel), panel.n_subjects)
        return self._fit(panel)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Start from no fitted state, leave none after an error, and keep the notes."""
        self._forget()
        try:
            with recording() as notes:
                yield
        except BaseException:
            self._forget()
            raise
        self._report["notes"] = notes

    def _forget(self) -> None:
        for name in list(vars(self)):
            if (name.endswith("_") and not name.startswith("_")) or name in _FITTED:
                delattr(self, name)

    def _set_schema(self, schema: Schema, n_rows: int, n_subjects: int) -> None:
        for name, coding in schema["codings"].items():
            if coding.get("offset") and not (self._takes_offset and name == MAIN):
                raise ValueError(
                    f"{type(self).__name__} takes no offset() in {name}. Enter it as an ordinary covariate, or use "
                    "GEERegressor, which also has offset= and exposure=."
                )
        self._schema, self._history = schema, None
        set_data_attributes(self, schema, n_rows, n_subjects)

    def _set_fit(
        self,
        fit: Fit,
        units: Units,
        *,
        what: str,
        link: str,
        facts: dict[str, str] | None = None,
        cure: str = "",
        sound: bool = True,
        covariance: Covariance | None = None,
        params: Array | None = None,
    ) -> None:
        """Check a solution, find its covariance and store the results.

        `what` names the fit in warnings, and `cure` adds to their advice on separation. `sound` is false if the model
        has itself warned of its estimates. It gives `covariance` for a ``cov_type`` of its own, and `params` if they
        are not linear in the working ones.
        """
        layout = fit.layout
        converged = check_solution(fit.solution, layout.back, layout.names, what, cure)
        covariance = covariance or estimate_covariance(fit, units, self.cov_type, CORRECTIONS[0] in self._cov_types)
        if getattr(self, "penalty", None) == "firth" and covariance.empirical and covariance.matrix is not None:
            note_held_by_penalty(fit, covariance.matrix)
        clusters = {"Clusters": f"{units.count:,}"} if units.name == "cluster" else {}
        self._set_results(
            nested_index(layout.labels, list(layout.levels)) if layout.levels else pd.Index(layout.labels),
            layout.report(fit.params) if params is None else params,
            completed(covariance, fit),
            title=type(self).__name__,
            facts=clusters | (facts or {}) | {"Std. errors": covariance.description},
            link=link,
            converged=converged and sound,
            n_iter=fit.solution.n_iter,
            df=covariance.df,
        )
        self._report["null"], self._report["n_units"] = layout.null, units.count

    def _set_results(
        self,
        index: pd.Index,
        params: Array,
        covariance: Array,
        *,
        title: str,
        facts: dict[str, str],
        link: str,
        converged: bool,
        n_iter: int,
        df: float | None = None,
    ) -> None:
        """Store the estimates. NaN on the diagonal of `covariance` marks a parameter with no standard error."""
        unknown = np.isnan(np.diag(covariance))
        covariance = np.where(unknown[:, None] | unknown, np.nan, (covariance + covariance.T) / 2)
        self.params_ = pd.Series(params, index=index, name="estimate")
        self.std_errors_ = pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0)), index=index, name="std_error")
        self.cov_params_ = pd.DataFrame(covariance, index=index, columns=index)
        self.converged_, self.n_iter_ = bool(converged), int(n_iter)
        facts = {"Data": self._describe_data(), **self._describe_target(), **facts}
        facts["Converged"] = f"{'yes' if converged else 'NO'}, after {n_iter} iteration{'' if n_iter == 1 else 's'}"
        self._report = Report(title=title, facts=facts, notes=[], df=df, link=link)

    def _describe_data(self) -> str:
        return f"{self.n_rows_:,} rows, {self.n_subjects_:,} subjects, {len(self.waves_):,} waves"

    def _describe_target(self) -> dict[str, str]:
        names, classes = self._schema["target"]["names"], self._schema["target"]["classes"]
        if classes is None:
            return {"Response": ", ".join(names)}
        if all(len(known) == 2 for known in classes):
            return {
                "Event": "; ".join(
                    f"{n} = {show(c[1])} (not {show(c[0])})" for n, c in zip(names, classes, strict=True)
                )
            }
        return {"Categories": "; ".join(f"{n}: {listing(c, 12)}" for n, c in zip(names, classes, strict=True))}

    def _keeps_history(self, panel: Panel) -> bool:
        wanted = bool(getattr(self, "keep_history", False))
        if wanted and not panel.in_memory:
            note("A fit on Dask keeps no history: conditional predictions use only the rows passed to them.")
        return wanted and panel.in_memory

    def _remember(self, panel: Panel, values: Array) -> None:
        if getattr(self, "keep_history", False):
            self._history = remember(panel, values)

    def _outputs(self, X: Any, observed: Any, groups: Any, time: Any) -> list[Array]:
        """Predictions per response, in the order of X."""
        check_is_fitted(self)
        if observed is not None and self._no_conditional:
            raise ValueError(self._no_conditional)
        keyed = observed is not None or self._keyed_marginal
        if self._on_dask and is_lazy(X):
            from sklong._dask.predicting import lazy_outputs

            return lazy_outputs(copy(self)._outputs, self._schema, keyed, X, observed, groups, time)
        panel = read_new(self._schema, X, keyed=keyed, observed=observed, groups=groups, time=time)
        if not len(panel):
            classes = self._schema["target"]["classes"]
            parts = [np.empty(0)] if classes is None else [np.empty((0, len(known))) for known in classes]
        elif observed is None:
            parts = self._marginal(panel, self.params_.to_numpy())
        else:
            if self._schema["has_subject"] and not self._schema["has_time"] and 1 < len(panel) == panel.n_subjects:
                warn(
                    "Without times, no training row counts as earlier, and no subject has two rows here, so these "
                    "conditional predictions are the marginal ones. Name the time column in time=.",
                    DataWarning,
                )
            parts = self._conditional(panel)
        return [panel.in_input_order(part) for part in parts]

    def _residuals(self, panel: Panel) -> tuple[Array, Array]:
        """Outcomes less their marginal means, and their standard deviations at unit scale."""
        raise ValueError(f"Residuals are for GEE, QLS, ordinal and transition models; got {type(self).__name__}.")

    def _quasi_likelihood(self, panel: Panel, fit: Fit) -> QuasiLikelihood:
        raise ValueError(f"qic is for GEE, QLS, ordinal and transition models; got {type(self).__name__}.")

    @property
    def _responses(self) -> list[str]:
        return self._schema["target"]["names"]

    def _scoring_target(self, X: Any, y: Any) -> Any:
        """y on the scale of the predictions."""
        return y

    def summary(self, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """The estimates with their tests and confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level.
        exponentiate : bool, default=False
            Give estimates and intervals as ratios, such as odds ratios. Standard errors stay on the log scale.

        Returns
        -------
        Summary
        """
        check_is_fitted(self)
        report = self._report
        critical_value(level, report["df"])
        table, notes = self._table(level, exponentiate)
        law = "normal" if report["df"] is None else f"t with {report['df']:g} degrees of freedom"
        facts = report["facts"] | {"Intervals": f"{100 * level:g}%, {law}"}
        summary = Summary(report["title"], facts, table, notes + report["notes"])
        small = getattr(self, "_state", {}).get("corr") == "unstructured" and len(self.waves_) <= 8
        if small and len(matrix := getattr(self, "working_correlation_", ())) == len(self.waves_):
            summary._more = {"Correlation between waves": pd.DataFrame(matrix, self.waves_, self.waves_).round(3)}
        return summary

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        """The summary's table, and the notes on how to read it."""
        table = tidy(self.params_, self.std_errors_, self.params_.index, level, self._report["df"])
        if not exponentiate:
            return table, []
        link = self._report["link"]
        meaning = _RATIOS.get(link, f"exp(coefficient), which under the {link} link is no odds ratio or risk ratio")
        return exponentiated(table), [f"Estimates and intervals are {meaning}. Standard errors are on the log scale."]
