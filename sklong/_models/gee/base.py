"""The estimator that GEE and QLS share. They differ only in how they estimate the working correlation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._base.correlations import dependence_on, over_waves, reaching
from sklong._base.estimator import PanelEstimator
from sklong._base.linear import set_coefficients
from sklong._base.units import units_of, with_units
from sklong._covariance.doubts import warn_far_from_independence
from sklong._covariance.estimate import CORRECTIONS
from sklong._covariance.units import Units
from sklong._data.history import timeline
from sklong._data.panel import MAIN, Panel, Schema
from sklong._data.reading import Spec
from sklong._engine.batching import rectangles, shared
from sklong._engine.blocks import Blocks, LocalBlocks, reweighted
from sklong._engine.equations import Fit, evaluate
from sklong._engine.layout import Layout, Part
from sklong._messages import check_choice, check_flag, check_number
from sklong._models.gee import equations as eq
from sklong._models.gee.checks import check_bounds, check_estimate, check_range
from sklong._models.gee.dropout import note_informative_dropout, reweigher, weigh
from sklong._models.gee.equations import MarginalBlock
from sklong._models.gee.fit import MarginalFit, Problem, fit_marginal, orthonormalise
from sklong._models.gee.packing import PackedBlocks, pack, worth_packing
from sklong._notes import note
from sklong._progress import iteration_log
from sklong._protocol import QuasiLikelihood
from sklong._structures.correlation import Correlation, Exchangeable, restore
from sklong._structures.estimation import CorrelationEstimator
from sklong._structures.families import FAMILIES, NegativeBinomial
from sklong._structures.links import LINKS
from sklong._structures.nested import Nested, cells_of
from sklong._structures.odds_ratios import OddsRatios

# The most waves for each structure that counts them; None is no limit.
WAVE_LIMITS = {"ar1": None, "tridiagonal": 1000, "toeplitz": 1000, "fixed": 1000, "unstructured": 200}
WAVE_LIMITS |= {"odds_ratio": 200, "odds_ratio_unstructured": 200, "block_exchangeable": 200}
ACROSS = ("nested", "block_exchangeable")  # they tie the subjects of a cluster together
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
    _takes_offset = _on_dask = True
    _method: ClassVar[str]
    _structures: ClassVar[tuple[str, ...]]

    corr: Any
    cluster: Any
    dropout: Any
    link: Any
    df_correction: bool
    scale: float | None
    l2: float
    _state: State

    def _family(self) -> str:
        raise NotImplementedError

    def _correlation_estimator(
        self, schema: Schema, n_subjects: int, n_clusters: int = 0
    ) -> CorrelationEstimator | None:
        """How the working correlation is estimated; None for independence."""
        raise NotImplementedError

    def _learn_outcome(self, panel: Panel) -> None:
        """Find what `_outcome` needs to know of all rows."""

    def _outcome(self, panel: Panel) -> Array:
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
        if corr in ACROSS and self.cluster is None:
            raise ValueError(f"corr={corr!r} correlates the subjects of a cluster. Name that column in cluster=.")
        if (penalty := getattr(self, "penalty", None)) is not None:
            check_choice("penalty", penalty, ["firth"])
            if self._link() != "logit":
                raise ValueError(
                    f'penalty="firth" is for binary or binomial outcomes under the logit link, not {self._link()!r}. '
                    "Change the family or link, or set l2 above 0."
                )
        return replace(super()._spec(), **dependence_on(corr), across_subjects=corr in ACROSS)

    def _ignores_clusters(self) -> bool:
        return super()._ignores_clusters() and self._structure() not in ACROSS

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
        return list(self._each_block(panel))

    def _local_blocks(self, panel: Panel) -> LocalBlocks:
        if not worth_packing(panel):
            return super()._local_blocks(panel)
        packed = [pack(block) for block in self._each_block(panel)]
        return PackedBlocks(with_units(packed, panel), self._threads(panel))

    def _each_block(self, panel: Panel) -> Iterator[MarginalBlock]:
        corr, y = self._state["corr"], self._outcome(panel)
        times, offset, trials = panel.time if corr == "markov" else None, self._offset(panel), self._trials(panel)
        if self.dropout is not None:  # missed visits will have weight 0
            y = np.nan_to_num(y, nan=float(np.nanmean(y)))
        cell = None
        if corr in ACROSS and panel.cluster is not None:
            cell = panel.cluster.codes[panel.subject]
            cell = cell if corr == "nested" else cell * panel.n_waves + panel.wave
        return (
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
                cells=None if cell is None else cells_of(cell[rows]),
            )
            for subjects, rows in rectangles(panel.starts, panel.wave if corr in DENSE else None)
        )

    def _fit(self, panel: Panel) -> Fit:
        self._begin()
        self._learn_outcome(panel)
        if self.dropout is not None:
            self._outcome(panel)  # checked before the dropout model reads it
        if (corr := self._state["corr"]) in WAVE_LIMITS:
            panel.require_common_waves(f"corr={corr!r}", WAVE_LIMITS[corr])
        n_clusters = 0 if panel.cluster is None else len(panel.cluster.ids)
        estimator = self._correlation_estimator(panel.schema, panel.n_subjects, n_clusters)
        weighting, facts = weigh(self, panel)
        blocks = self._all_blocks(panel if weighting is None else weighting.panel)
        if weighting is None:
            fit = self._solve(blocks, estimator, units_of(panel), facts)
        else:
            blocks = _with_weights(blocks, weighting.panel.weight, weighting.weight)
            dropout = weighting.scores, reweigher(panel, self.dropout)
            fit = self._solve(blocks, self._under_dropout(estimator), units_of(panel), facts, dropout)
        if getattr(self, "keep_history", False) and isinstance(blocks, LocalBlocks):
            blocks.blocks.clear()  # which makes room for the history
        forecasts = estimator is not None and self._keeps_history(panel)
        values = cache(lambda: self._row_values(panel, self._means(panel, self.params_.to_numpy())))
        if self.dropout is None:
            note_informative_dropout(panel, lambda: values().reshape(len(panel), -1)[:, :1])
        if forecasts:
            self._remember(panel, values())
        return fit

    def _under_dropout(self, estimator: CorrelationEstimator | None) -> CorrelationEstimator | None:
        return estimator

    def _solve(
        self,
        blocks: Blocks,
        estimator: CorrelationEstimator | None,
        units: Units,
        facts: dict[str, str],
        dropout: tuple[Array, Callable[[Array], tuple[Array, Array]]] | None = None,
    ) -> Fit:
        """Fit blocks, wherever they are, and store the results. `dropout` is its model's scores and its `reweigher`."""
        state, coding = self._state, self._schema["codings"][MAIN]
        basis = orthonormalise(blocks, coding["intercept"], state["l2"])
        warn_collinear(coding["terms"], basis.kept, null=basis.null)
        if not basis.rank:
            raise ValueError("Every term is zero in every row, so there is nothing to fit. Set fit_intercept=True.")
        problem = Problem(
            self._mean_model(),
            estimator,
            self.df_correction,
            estimate_dispersion=state["family"] == "negative_binomial" and getattr(self, "dispersion", None) is None,
            max_iter=self.max_iter,
            tol=self.tol,
            firth=getattr(self, "penalty", None) is not None,
            general=dropout is not None or state["corr"] in ACROSS,
        )
        found = fit_marginal(blocks, problem, basis, iteration_log(self._method, self.verbose))
        correlation = found.estimate.correlation
        self._set_correlation(blocks, found)
        fixed = 1.0 if self.scale is None and (problem.firth or correlation.by_mean) else self.scale
        self.scale_ = float(self._estimated_scale(found) if fixed is None else fixed)

        def refit(weight: Array) -> tuple[Array, bool]:
            again = reweighted(blocks, weight) if dropout is None else _with_weights(blocks, *dropout[1](weight))
            return fit.outcome(fit_marginal(again, problem, basis, near=found).solution)

        fit: Fit = Fit(
            equations=problem.equations(blocks, found.model, correlation, found.params),
            blocks=blocks,
            layout=Layout({MAIN: Part.of(coding["terms"], basis)}),
            solution=found.solution,
            cross=found.solution.scoring.cross,
            scale=self.scale_ if self.cov_type in ("model", "morel") else found.scale,
            first_stage=None if dropout is None else dropout[0],
            refit=refit,
        )
        inside = check_range(blocks, found, state["link"])
        facts = self._facts(found) | ({"Scale": f"{fixed:.6g} (fixed)"} if fixed else {}) | facts
        firth = 'penalty="firth" or ' if hasattr(self, "penalty") and state["link"] == "logit" else ""
        what, cure = f"the {self._method} fit", f", or set {firth}l2 above 0"
        self._set_fit(fit, units, what=what, cure=cure, facts=facts, link=state["link"], sound=inside)
        set_coefficients(self, self.params_.to_numpy(), coding["intercept"])
        if estimator is not None and not (state["l2"] or problem.firth):
            equations = problem.equations(blocks, found.model, Correlation(), found.independence.params)
            plain = replace(fit, equations=equations, solution=found.independence, cross=None)
            warn_far_from_independence(fit, plain, units, self.std_errors_.to_numpy(), state["corr"], rough=True)
        return fit

    def _set_correlation(self, blocks: Blocks, fit: MarginalFit) -> None:
        """Store the correlation of one subject's rows, set ``alpha_``, and check both."""
        corr, correlation = self._state["corr"], fit.estimate.correlation
        self.alpha_: Any = None
        if isinstance(correlation, Nested):
            self.alpha_ = pd.Series(correlation.alphas, name="correlation", dtype=float)
            correlation = Exchangeable(correlation.alphas.get("within_subject", 0.0))
        elif isinstance(correlation, OddsRatios):
            self.alpha_ = correlation.values
            if np.ndim(correlation.values):
                pairs = np.triu_indices(len(correlation.values), 1)
                index = pd.MultiIndex.from_arrays([self.waves_[at] for at in pairs], names=["wave", "later_wave"])
                self.alpha_ = pd.Series(correlation.values[pairs], index, name="odds_ratio")
        elif corr in ("exchangeable", "ar1", "markov", "tridiagonal"):
            self.alpha_ = float(correlation.matrix(np.array([0.0, 1.0]))[0, 1]) if len(self.waves_) > 1 else 0.0
        self._state["correlation"] = (correlation.kind, dict(vars(correlation)))
        check_estimate(fit, corr, self._method == "GEE")
        check_bounds(blocks, fit, correlation, corr, self.n_subjects_)

    def _facts(self, fit: MarginalFit) -> dict[str, str]:
        state = self._state
        family = state["family"].replace("bernoulli", "binomial").replace("_", " ")
        if isinstance(fit.model.family, NegativeBinomial):
            self.dispersion_ = state["dispersion"] = fit.model.family.dispersion
            family += f" (dispersion {self.dispersion_:.4g})"
        if state["l2"]:
            note(f"The estimates are shrunk by l2={state['l2']:g}, and the intervals do not allow for that bias.")
        if getattr(self, "penalty", None) is not None:
            family += " with Firth's penalty"
        name = "odds ratio" if state["corr"] == "odds_ratio" else "alpha"
        alpha = f", {name} = {self.alpha_:.6g}" if isinstance(self.alpha_, float) else ""
        if state["corr"] in ACROSS and self.alpha_ is not None:
            shown = (f"{kind.replace('_', ' ')} {value:.4g}" for kind, value in self.alpha_.items())
            alpha = "; intraclass correlations: " + (", ".join(shown) or "none")
        return {
            "Family": f"{family}, {state['link']} link",
            "Correlation": state["corr"] + alpha + (" per unit of time" if state["corr"] == "markov" else ""),
            "Scale": f"{self.scale_:.6g}",
        }

    @property
    def working_correlation_(self) -> Array:
        """The working correlation between waves, built when asked for."""
        check_is_fitted(self)
        if self._correlation().by_mean:
            raise AttributeError("Under odds ratios, working_correlation_ differs by subject. Read alpha_ instead.")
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
        return self._outcome(panel) - mean, self._spread(panel, mean)

    def _quasi_likelihood(self, panel: Panel, fit: Fit) -> QuasiLikelihood:
        state, plain = self._state, evaluate(eq.GLM(self._mean_model()), fit.blocks, fit.params)
        outcomes = panel.in_input_order(self._outcome(panel)).tobytes()
        scale = self.scale or (None if state["family"] in ("gaussian", "gamma") else 1.0)
        basis = (state["family"], state["dispersion"], outcomes)
        return QuasiLikelihood(plain.objective or 0.0, plain.information, basis, scale)

    def _row_values(self, panel: Panel, mean: Array) -> Array:
        """What a forecast needs of an earlier row: its Pearson residual, and its mean if the correlation does."""
        residual = (self._outcome(panel) - mean) / self._spread(panel, mean)
        return np.column_stack([residual, mean]) if self._correlation().by_mean else residual

    def _conditional_means(self, panel: Panel) -> Array:
        mean = self._means(panel, self.params_.to_numpy())
        line = timeline(self._history, panel, self._row_values(panel, mean))
        correlation = reaching(self._correlation(), panel, self._state["corr"])
        if self._state["corr"] == "odds_ratio_unstructured":
            panel.require_known_waves("corr='odds_ratio_unstructured'")
        shift = correlation.forecast(line.values, line.starts, line.wave, line.time)
        shift = shift[line.leading if isinstance(correlation, Exchangeable) else line.new]  # no row sees its own wave
        limits = self._mean_model().family.forecast_range
        return np.where(shift == 0, mean, np.clip(mean + self._spread(panel, mean) * shift, *limits))


def _with_weights(blocks: Blocks, sampling: Array | None, ipw: Array) -> LocalBlocks:
    assert isinstance(blocks, LocalBlocks)
    blocks = blocks if sampling is None else reweighted(blocks, sampling)
    return replace(blocks, blocks=[replace(block, ipw=ipw[block.rows]) for block in blocks.blocks])
