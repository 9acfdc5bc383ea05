"""The estimator that GEE and QLS share. They differ only in the rule for the working correlation."""

from dataclasses import replace
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import check_solution, on_terms, warn_collinear
from sklong._base.correlations import over_waves, reaching
from sklong._base.estimator import PanelEstimator
from sklong._base.linear import set_coefficients
from sklong._data.history import timeline
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec
from sklong._engine.batching import rectangles, shared
from sklong._engine.blocks import Block, Blocks, LocalBlocks
from sklong._messages import check_choice, check_flag, check_number, count
from sklong._models.gee import equations as eq
from sklong._models.gee.bounds import beyond_bounds
from sklong._models.gee.covariance import COV_TYPES, Fitted, covariance, warn_dominated
from sklong._models.gee.fit import Fit, Problem, Rule, fit_marginal, orthonormalise
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._structures.correlation import Correlation, restore
from sklong._structures.families import FAMILIES, NegativeBinomial
from sklong._structures.links import LINKS
from sklong.exceptions import CorrelationWarning

# The most waves for each structure that counts them; None is no limit.
WAVE_LIMITS = {"ar1": None, "tridiagonal": 1000, "toeplitz": 1000, "fixed": 1000, "unstructured": 200}


class State(TypedDict):
    """Plain data: it is part of the stored format."""

    family: str
    link: str
    dispersion: float
    successes: bool  # y counts successes, as opposed to giving proportions
    corr: str
    correlation: tuple[str, dict[str, Any]]
    l2: float


class MarginalEstimator(PanelEstimator):
    _cov_types = COV_TYPES
    _method: ClassVar[str]
    _structures: ClassVar[tuple[str, ...]]

    corr: Any
    link: Any
    df_correction: bool
    scale: float | None
    l2: float
    _state: State

    def _family(self) -> str:
        raise NotImplementedError

    def _rule(self, schema: Schema, n_subjects: int) -> Rule | None:
        """How the working correlation is estimated; None for independence."""
        raise NotImplementedError

    def _outcome(self, panel: Panel, learn: bool) -> Array:
        """The response in panel order, checked, on the scale of the mean."""
        return panel.y[:, 0]

    def _offset(self, panel: Panel) -> Array | None:
        return None

    def _trials(self, panel: Panel) -> Array | None:
        return None

    def _estimated_scale(self, fit: Fit) -> float:
        return fit.scale

    def _structure(self) -> str:
        check_choice("corr", self.corr, self._structures)
        return self.corr

    def _link(self) -> str:
        links = FAMILIES[self._family()].links
        link = links[0] if self.link is None else self.link
        check_choice("link", link, links)
        return link

    def _spec(self) -> Spec:
        self._link()
        check_flag("df_correction", self.df_correction)
        check_number("l2", self.l2, 0)
        if self.scale is not None:
            check_number("scale", self.scale, 0, strict=True)
        corr = self._structure()
        return replace(super()._spec(), dependence=None if corr == "independence" else f"corr={corr!r}")

    def _begin(self) -> None:
        self._state = State(
            family=self._family(),
            link=self._link(),
            dispersion=float(getattr(self, "dispersion", None) or 0.0),
            successes=False,
            corr=self._structure(),
            correlation=(Correlation.kind, {}),
            l2=float(self.l2),
        )

    def _mean_model(self) -> eq.MeanModel:
        state = self._state
        negative = state["family"] == "negative_binomial"
        return eq.MeanModel(
            NegativeBinomial(state["dispersion"]) if negative else FAMILIES[state["family"]], LINKS[state["link"]]
        )

    def _correlation(self) -> Correlation:
        return restore(*self._state["correlation"])

    def _blocks(self, panel: Panel, y: Array, by_pattern: bool, timed: bool) -> list[Block]:
        times = panel.time if timed else None
        offset, trials = self._offset(panel), self._trials(panel)
        return [
            Block(
                subjects=subjects,
                first=rows[0].copy(),
                x=panel.columns[MAIN].take(panel.order[rows]),
                y=y[rows],
                wave=shared(panel.wave[rows]),
                time=None if times is None else shared(times[rows]),
                offset=None if offset is None else offset[rows],
                trials=None if trials is None else trials[rows],
                weight=None if panel.weight is None else panel.weight[rows],
            )
            for subjects, rows in rectangles(panel.starts, panel.wave if by_pattern else None)
        ]

    def _fit_blocks(self, panel: Panel) -> Fitted:
        self._begin()
        y, corr = self._outcome(panel, learn=True), self._state["corr"]
        if corr in WAVE_LIMITS:
            panel.require_common_waves(f"corr={corr!r}", WAVE_LIMITS[corr])
        rule = self._rule(panel.schema, panel.n_subjects)
        blocks = LocalBlocks(self._blocks(panel, y, bool(rule and rule.by_pattern), bool(rule and rule.timed)))
        return self._estimate(blocks, rule, panel)

    def _fit(self, panel: Panel) -> None:
        fitted = self._fit_blocks(panel)
        blocks, fit = fitted.blocks, fitted.fit
        assert isinstance(blocks, LocalBlocks)
        if fitted.problem.rule is not None and getattr(self, "keep_history", False):
            residual = np.empty(len(panel))
            while blocks.blocks:  # each block is freed as the history grows
                block = blocks.blocks.pop()
                weighted, _ = eq.pearson(block, fit.model, fit.params)
                residual[block.rows] = weighted if block.weight is None else weighted / np.sqrt(block.weight)
            self._remember(panel, residual)

    def _estimate(self, blocks: Blocks, rule: Rule | None, panel: Panel | None) -> Fitted:
        """Fit blocks, wherever they are, and store the results."""
        state, coding = self._state, self._schema["codings"][MAIN]
        terms = coding["terms"]
        basis, penalty = orthonormalise(blocks, coding["intercept"], state["l2"])
        warn_collinear(terms, basis.kept)
        if not basis.rank:
            raise ValueError("Every term is zero in every row, so there is nothing to fit. Set fit_intercept=True.")
        free_dispersion = state["family"] == "negative_binomial" and getattr(self, "dispersion", None) is None
        problem = Problem(self._mean_model(), rule, self.df_correction, free_dispersion, self.max_iter, self.tol)
        fit = fit_marginal(blocks, problem, penalty, iteration_log(self._method, self.verbose))
        converged = check_solution(fit.solution, basis.back, terms, f"the {self._method} fit", ", or set l2 above 0")

        correlation = fit.estimate.correlation
        state["correlation"] = (correlation.kind, dict(vars(correlation)))
        self._check_correlation(blocks, fit)
        self.alpha_ = self._alpha(correlation)
        self.scale_ = float(self._estimated_scale(fit) if self.scale is None else self.scale)
        facts = self._facts(fit)

        fitted = Fitted(blocks, panel, self.n_subjects_, basis, penalty, problem, fit)
        working, df, facts["Std. errors"] = covariance(fitted, self.cov_type, self.scale_)
        if self.cov_type != "model":
            warn_dominated(fitted, working, terms)
        exact = fit.scale * (self.cov_type != "model")
        cov = on_terms(working, basis.back, basis.kept, terms, exact * fit.solution.bread(), fit.solution.runaway)
        params = basis.back @ fit.params
        self._set_results(
            pd.Index(terms),
            params,
            cov,
            title=type(self).__name__,
            facts=facts,
            link=state["link"],
            converged=converged,
            n_iter=fit.solution.n_iter,
            df=df,
        )
        set_coefficients(self, params, coding["intercept"])
        return fitted

    def _alpha(self, correlation: Correlation) -> float | None:
        if self._state["corr"] in ("exchangeable", "ar1", "markov", "tridiagonal"):
            return float(correlation.matrix(np.array([0.0, 1.0]))[0, 1]) if len(self.waves_) > 1 else 0.0
        return None

    def _facts(self, fit: Fit) -> dict[str, str]:
        state = self._state
        family = state["family"].replace("bernoulli", "binomial").replace("_", " ")
        if isinstance(fit.model.family, NegativeBinomial):
            self.dispersion_ = state["dispersion"] = fit.model.family.dispersion
            family += f" (dispersion {self.dispersion_:.4g})"
        if state["l2"]:
            note(f"The estimates are shrunk by l2={state['l2']:g}, and the intervals do not allow for that bias.")
        alpha = "" if self.alpha_ is None else f", alpha = {self.alpha_:.6g}"
        return {
            "Family": f"{family}, {state['link']} link",
            "Correlation": state["corr"] + alpha + (" per unit of time" if state["corr"] == "markov" else ""),
            "Scale": f"{self.scale_:.6g}" + ("" if self.scale is None else " (fixed)"),
        }

    def _check_correlation(self, blocks: Blocks, fit: Fit) -> None:
        # A moment estimate that fails at first, though it recovers, is where other packages break down.
        corr, fault = self._state["corr"], fit.estimate.fault or (self._method == "GEE" and fit.first_fault)
        if fit.estimate.remark:
            note(fit.estimate.remark)
        if fault:
            when = "" if fit.estimate.fault else " in the first step (the last one is valid)"
            cure = (
                "Quasi-least squares (QLSClassifier, QLSRegressor) cannot fail so; or use"
                if self._method == "GEE"
                else "Use"
            )
            warn(
                f"The {corr} estimate is not a valid correlation matrix{when}: {fault}. It was repaired. {cure} a "
                "simpler corr.",
                CorrelationWarning,
            )
        if self._state["family"] == "bernoulli" and fit.estimate.correlation.kind != Correlation.kind:
            (broken,) = blocks.total(beyond_bounds, *fit.at)
            if broken:
                warn(
                    f"For {broken:,} of {count(self.n_subjects_, 'subject')}, the {corr} correlation passes the bounds "
                    "that binary outcomes with the fitted means allow. Coefficients and robust standard errors stay "
                    "valid, but do not report it as the outcomes' correlation.",
                    CorrelationWarning,
                )

    @property
    def working_correlation_(self) -> Array:
        """The working correlation between waves, built when asked for."""
        check_is_fitted(self)
        return over_waves(self._correlation(), self._schema)

    def _predictor(self, panel: Panel, params: Array) -> Array:
        eta, offset = panel.predictor(params), self._offset(panel)
        return eta if offset is None else eta + offset

    def _means(self, panel: Panel, params: Array) -> Array:
        model = self._mean_model()
        return np.clip(model.link.mean(self._predictor(panel, params)), *model.family.support)

    def _spread(self, panel: Panel, mean: Array) -> Array:
        """Standard deviations at unit scale, above zero even where a new row's mean is at the edge of its range."""
        variance, trials = self._mean_model().family.variance(mean), self._trials(panel)
        variance = np.where(variance > 0, variance, 1e-3)
        return np.sqrt(variance if trials is None else variance / trials)

    def _conditional_means(self, panel: Panel) -> Array:
        mean = self._means(panel, self.params_.to_numpy())
        spread = self._spread(panel, mean)
        line = timeline(self._history, panel, (self._outcome(panel, learn=False) - mean) / spread)
        correlation = reaching(self._correlation(), panel, self._state["corr"])
        shift = correlation.forecast(line.values, line.starts, line.wave, line.time)[line.new]
        return np.where(shift == 0, mean, np.clip(mean + spread * shift, *self._mean_model().family.forecast_range))
