"""The estimator that GEE and QLS share. They differ only in how they estimate the working correlation."""

from dataclasses import replace
from typing import Any, ClassVar, TypedDict

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._base.correlations import dependence_on, over_waves, reaching
from sklong._base.estimator import PanelEstimator
from sklong._base.linear import set_coefficients
from sklong._base.units import units_of
from sklong._covariance.doubts import warn_far_from_independence
from sklong._covariance.estimate import CORRECTIONS
from sklong._covariance.units import Units
from sklong._data.history import timeline
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec
from sklong._engine.batching import rectangles, shared
from sklong._engine.blocks import Blocks, reweighted
from sklong._engine.equations import Fit, evaluate
from sklong._engine.layout import Layout, Part
from sklong._messages import check_choice, check_flag, check_number, count
from sklong._models.gee import equations as eq
from sklong._models.gee.bounds import at_limits, beyond_bounds
from sklong._models.gee.equations import MarginalBlock
from sklong._models.gee.fit import MarginalFit, Problem, fit_marginal, orthonormalise
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._protocol import QuasiLikelihood
from sklong._structures.correlation import Correlation, restore
from sklong._structures.estimation import CorrelationEstimator
from sklong._structures.families import FAMILIES, NegativeBinomial
from sklong._structures.links import LINKS
from sklong.exceptions import CorrelationWarning

# The most waves for each structure that counts them; None is no limit.
WAVE_LIMITS = {"ar1": None, "tridiagonal": 1000, "toeplitz": 1000, "fixed": 1000, "unstructured": 200}
DENSE = ("tridiagonal", "toeplitz", "fixed", "unstructured")  # subjects with the same waves share a factorisation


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
    _cov_types = ("robust", "model", *CORRECTIONS)
    _takes_offset = True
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

    def _correlation_estimator(self, schema: Schema, n_subjects: int) -> CorrelationEstimator | None:
        """How the working correlation is estimated; None for independence."""
        raise NotImplementedError

    def _outcome(self, panel: Panel, learn: bool) -> Array:
        """The response in panel order, checked, on the scale of the mean."""
        return panel.y[:, 0]

    def _offset(self, panel: Panel) -> Array | None:
        offset = panel.columns[MAIN].offset
        return None if offset is None else offset[panel.order]

    def _trials(self, panel: Panel) -> Array | None:
        return None

    def _estimated_scale(self, fit: MarginalFit) -> float:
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
        return replace(super()._spec(), **dependence_on(corr))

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

    def _blocks(self, panel: Panel) -> list[MarginalBlock]:
        corr, y = self._state["corr"], self._outcome(panel, learn=False)
        times, offset, trials = panel.time if corr == "markov" else None, self._offset(panel), self._trials(panel)
        return [
            MarginalBlock(
                subjects=subjects,
                rows=rows.astype(np.min_scalar_type(-len(panel))),
                x=panel.columns[MAIN].take(panel.order[rows]),
                y=y[rows],
                wave=shared(panel.wave[rows]),
                time=None if times is None else shared(times[rows]),
                offset=None if offset is None else offset[rows],
                trials=None if trials is None else trials[rows],
                weight=None if panel.weight is None else panel.weight[rows],
            )
            for subjects, rows in rectangles(panel.starts, panel.wave if corr in DENSE else None)
        ]

    def _fit(self, panel: Panel) -> Fit:
        self._begin()
        self._outcome(panel, learn=True)
        if (corr := self._state["corr"]) in WAVE_LIMITS:
            panel.require_common_waves(f"corr={corr!r}", WAVE_LIMITS[corr])
        estimator = self._correlation_estimator(panel.schema, panel.n_subjects)
        blocks = self._local_blocks(panel)
        fit = self._solve(blocks, estimator, units_of(panel))
        if estimator is not None and getattr(self, "keep_history", False):
            residual = np.empty(len(panel))
            while blocks.blocks:  # each block is freed as the history grows
                block = blocks.blocks.pop()
                weighted, _ = eq.pearson(block, self._mean_model(), fit.params)
                residual[block.rows] = weighted if block.weight is None else weighted / np.sqrt(block.weight)
            self._remember(panel, residual)
        return fit

    def _solve(self, blocks: Blocks, estimator: CorrelationEstimator | None, units: Units) -> Fit:
        """Fit blocks, wherever they are, and store the results."""
        state, coding = self._state, self._schema["codings"][MAIN]
        basis = orthonormalise(blocks, coding["intercept"], state["l2"])
        warn_collinear(coding["terms"], basis.kept, null=basis.null)
        if not basis.rank:
            raise ValueError("Every term is zero in every row, so there is nothing to fit. Set fit_intercept=True.")
        free_dispersion = state["family"] == "negative_binomial" and getattr(self, "dispersion", None) is None
        problem = Problem(self._mean_model(), estimator, self.df_correction, free_dispersion, self.max_iter, self.tol)
        found = fit_marginal(blocks, problem, basis, iteration_log(self._method, self.verbose))
        correlation = found.estimate.correlation
        state["correlation"] = (correlation.kind, dict(vars(correlation)))
        self._check_correlation(blocks, found)
        self.alpha_ = self._alpha(correlation)
        self.scale_ = float(self._estimated_scale(found) if self.scale is None else self.scale)

        def refit(weight: Array) -> tuple[Array, bool]:
            return fit.outcome(fit_marginal(reweighted(blocks, weight), problem, basis, near=found).solution)

        fit: Fit = Fit(
            equations=found.equations,
            blocks=blocks,
            layout=Layout({MAIN: Part.of(coding["terms"], basis)}),
            solution=found.solution,
            scale=self.scale_ if self.cov_type in ("model", "morel") else found.scale,
            refit=refit,
        )
        inside = self._check_range(blocks, found)
        what, facts = f"the {self._method} fit", self._facts(found)
        self._set_fit(fit, units, what=what, cure=", or set l2 above 0", facts=facts, link=state["link"], sound=inside)
        set_coefficients(self, self.params_.to_numpy(), coding["intercept"])
        if estimator is not None and not state["l2"]:
            plain = replace(fit, equations=eq.GEE(found.model), solution=found.independence)
            warn_far_from_independence(fit, plain, units, self.std_errors_.to_numpy(), state["corr"])
        return fit

    def _check_range(self, blocks: Blocks, fit: MarginalFit) -> bool:
        """Warn unless the fitted means stay clear of a limit that the link does not keep them from."""
        if fit.model.link.stays_within(fit.model.family.support):
            return True
        at_zero, at_one = blocks.total(at_limits, fit.model, fit.params)
        if at_zero or at_one:
            binomial = fit.model.family.support[1] == 1
            cure = 'For risk ratios use GEERegressor with family="poisson"; or use' if binomial else "Use"
            warn(
                f"Under link={self._state['link']!r} the fitted {'risk' if binomial else 'mean'} has reached "
                f"{int(bool(at_one))}, the boundary of its range, in {count(at_one or at_zero, 'row')}, so the "
                f"standard errors are not valid. {cure} the default link.",
                ConvergenceWarning,
            )
        return not (at_zero or at_one)

    def _alpha(self, correlation: Correlation) -> float | None:
        if self._state["corr"] in ("exchangeable", "ar1", "markov", "tridiagonal"):
            return float(correlation.matrix(np.array([0.0, 1.0]))[0, 1]) if len(self.waves_) > 1 else 0.0
        return None

    def _facts(self, fit: MarginalFit) -> dict[str, str]:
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

    def _check_correlation(self, blocks: Blocks, fit: MarginalFit) -> None:
        # A moment estimate that fails at first, though it recovers, is where other packages break down.
        corr, fault = self._state["corr"], fit.estimate.fault or (self._method == "GEE" and fit.first_fault)
        if fit.estimate.remark:
            note(fit.estimate.remark)
        if fault:
            when = "" if fit.estimate.fault else " in the first step (the last one is valid)"
            cure = "QLSClassifier and QLSRegressor always give a valid one; or use" if self._method == "GEE" else "Use"
            warn(
                f"The {corr} estimate is not a valid correlation matrix{when}: {fault}. It was repaired. {cure} a "
                "simpler corr.",
                CorrelationWarning,
            )
        if self._state["family"] == "bernoulli" and fit.estimate.correlation.kind != Correlation.kind:
            (broken,) = blocks.total(beyond_bounds, fit.model, fit.params, fit.estimate.correlation)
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

    def _residuals(self, panel: Panel) -> tuple[Array, Array]:
        mean = self._means(panel, self.params_.to_numpy())
        return self._outcome(panel, learn=False) - mean, self._spread(panel, mean)

    def _quasi_likelihood(self, panel: Panel, fit: Fit) -> QuasiLikelihood:
        state, plain = self._state, evaluate(eq.GLM(self._mean_model()), fit.blocks, fit.params)
        outcomes = panel.in_input_order(self._outcome(panel, learn=False)).tobytes()
        scale = self.scale or (None if state["family"] in ("gaussian", "gamma") else 1.0)
        basis = (state["family"], state["dispersion"], outcomes)
        return QuasiLikelihood(plain.objective or 0.0, plain.information, basis, scale)

    def _conditional_means(self, panel: Panel) -> Array:
        mean = self._means(panel, self.params_.to_numpy())
        spread = self._spread(panel, mean)
        line = timeline(self._history, panel, (self._outcome(panel, learn=False) - mean) / spread)
        correlation = reaching(self._correlation(), panel, self._state["corr"])
        shift = correlation.forecast(line.values, line.starts, line.wave, line.time)
        shift = shift[line.leading if self._state["corr"] == "exchangeable" else line.new]  # no row sees its own wave
        return np.where(shift == 0, mean, np.clip(mean + spread * shift, *self._mean_model().family.forecast_range))
