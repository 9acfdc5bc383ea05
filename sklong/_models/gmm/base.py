"""The estimator that GMMClassifier and GMMRegressor share."""

from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._base.estimator import PanelEstimator
from sklong._base.linear import set_coefficients
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, FEW_UNITS, Covariance, estimate_covariance, too_few_units
from sklong._covariance.units import Units
from sklong._data.panel import MAIN, Panel
from sklong._data.ranges import check_family
from sklong._data.reading import Spec
from sklong._data.waves import planned_waves
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout, Part
from sklong._messages import as_generator, check_choice, check_number, count, listing, show
from sklong._models.gee.equations import MeanModel
from sklong._models.gmm import covariance, diagnostics
from sklong._models.gmm.choices import MAX_WAVES, read_choice
from sklong._models.gmm.equations import MomentBlock
from sklong._models.gmm.fit import GMMFit, Settings, estimate
from sklong._models.gmm.sampling import Sampling, hotelling_test, sampling_of
from sklong._models.gmm.selection import correlation_tests
from sklong._models.gmm.start import NotEstimable, cut, fit_independence
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._results.table import chi_square_test
from sklong._structures.families import FAMILIES
from sklong._structures.links import LINKS
from sklong.exceptions import InferenceWarning

MAX_CELLS = 2**28  # terms times waves times subjects, missed visits included
STEPS = {"two": "two-step", "iterated": "iterated", "continuous": "continuously updated"}


_CURES = {
    "bernoulli": ', or use GEEClassifier with penalty="firth"',
    "poisson": ", or use GEERegressor with l2 above 0",
}


class _Dependent(TypedDict, total=False):
    """Only where subjects are not independent."""

    test_df: int  # of the moments' covariance between units
    n_restrictions: int  # distinct moments less coefficients


class State(_Dependent):
    """Plain data: it is part of the stored format."""

    link: str
    steps: str
    first_step: str
    selected: bool  # some moments were chosen by test
    moments: Array  # (term, residual wave, covariate wave): those that entered the objective
    independence: Array  # the coefficients of independence GEE, which also tell one data set from another


class GMMEstimator(PanelEstimator):
    _cov_types: ClassVar = ("windmeijer", "model", "bootstrap", "jackknife")
    _no_conditional = (
        "GMM has no conditional predictions: it estimates the marginal mean and models no dependence between a "
        "subject's outcomes, so earlier outcomes cannot enter a forecast. Leave out observed=, or use GEE with a "
        "working correlation or TransitionClassifier."
    )

    cluster: Any
    design: Any
    moments: Any
    significance: float
    test_by: str
    first_step: str
    steps: str
    n_resamples: int
    random_state: Any
    n_jobs: int | None
    _state: State

    def _model(self) -> tuple[str, str]:
        """The family and the link, checked."""
        raise NotImplementedError

    def _spec(self) -> Spec:
        family, _ = self._model()
        check_number("significance", self.significance, 0, 1)
        check_choice("test_by", self.test_by, ("moment", "lag", "side"))
        check_choice("first_step", self.first_step, ("gee", "identity"))
        check_choice("steps", self.steps, STEPS)
        check_number("n_resamples", self.n_resamples, 2, 100_000, whole=True)
        self._check_cov_type()
        unsurveyed = copy(self)  # the base admits a design only with cov_type="robust"
        unsurveyed.design = None
        target = "binary" if family == "bernoulli" else "numbers"
        return replace(PanelEstimator._spec(unsurveyed), target=target, dependence="GMM", design=self.design)

    def _check_cov_type(self) -> None:
        name = self.cov_type
        if isinstance(name, str) and name in CORRECTIONS and name not in self._cov_types:
            reason = (
                "it adds a share of a model-based covariance, and GMM has no model of the outcomes' covariance"
                if name == "morel"
                else "it corrects for each unit's leverage in a sum of independent scores, but GMM estimates the "
                "weights of its moments from all units together"
            )
            raise ValueError(
                f'cov_type={name!r} does not apply to GMM: {reason}. Use cov_type="jackknife", which also estimates '
                "the weights again and uses t."
            )
        check_choice("cov_type", name, self._cov_types)
        if self.design is not None and name != "windmeijer":
            raise ValueError(
                f"With design=, standard errors come from the design, so cov_type={name!r} does not apply. "
                'Leave cov_type at "windmeijer".'
            )
        if self.cluster is not None and name == "model":
            raise ValueError(
                f"cov_type='model' treats subjects as independent, ignoring cluster={show(self.cluster)}. Use "
                'cov_type="windmeijer", which is robust, or for few clusters "jackknife".'
            )

    def _settings(self, panel: Panel) -> Settings:
        """Check the data against the limits, before anything large is built."""
        family, link = self._model()
        check_family(panel, panel.y[:, 0], family)
        panel.require_common_waves("GMM", MAX_WAVES)
        n_planned = len(planned_waves(panel.schema["grid"])[0])
        choice = read_choice(self.moments, panel.schema["codings"][MAIN], panel.waves, n_planned)
        if (cells := len(choice.labels) * panel.n_waves * panel.n_subjects) > MAX_CELLS:
            raise ValueError(
                f"GMM holds every term of every subject at every wave: {cells:,} numbers here, and the limit is "
                f"{MAX_CELLS:,}. Count time from each subject's entry, use fewer terms, or fit a sample of subjects."
            )
        testing = self.significance, self.test_by
        return Settings(family, link, choice, *testing, self.first_step, self.steps, self.max_iter, self.tol)

    def _blocks(self, panel: Panel) -> list[MomentBlock]:
        rows = np.full((panel.n_waves, panel.n_subjects), -1, dtype=np.min_scalar_type(-len(panel)))
        rows[panel.wave, panel.subject] = np.arange(len(panel))
        weight = (rows >= 0) * (1.0 if panel.weight is None else panel.weight[panel.starts[:-1]])
        return cut(rows, panel.y[rows, 0], weight, lambda at: panel.columns[MAIN].take(panel.order[rows[:, at]]))

    def _fit(self, panel: Panel) -> Fit:
        settings, terms, intercept = self._settings(panel), panel.columns[MAIN].terms, panel.columns[MAIN].intercept
        model = MeanModel(FAMILIES[settings.family], LINKS[settings.link])
        try:
            start = fit_independence(self._local_blocks(panel), terms, intercept, model, sampling_of(panel))
            fitted = estimate(start, settings, iteration_log("GMM", self.verbose))
        except NotEstimable as error:
            raise ValueError(str(error)) from None
        basis, point = start.basis, fitted.point
        warn_collinear(terms, basis.kept, null=basis.null)
        sound = diagnostics.check_minimum(fitted, self.steps)
        settings = replace(settings, steps=fitted.steps)
        diagnostics.describe_selection(fitted, settings, panel.waves, self.cov_type)

        self.n_moments_, self.hansen_j_, self.hansen_p_ = fitted.n_moments, np.nan, np.nan
        influence, df = None, fitted.n_moments - basis.rank
        if point is not None:
            diagnostics.check_sides(fitted, settings)
            diagnostics.check_weights(fitted, point)
            self.hansen_j_ = covariance.hansen_j(fitted, point) if df > 0 else 0.0
            self.hansen_p_ = _hansen_p(self.hansen_j_, df, start.sampling)
            find = covariance.uncorrected_influence if self.cov_type == "model" else covariance.corrected_influence
            influence = find(fitted, point)
        self.moment_tests_ = _moment_table(fitted, settings, panel.waves)
        self._state = State(
            link=settings.link,
            steps=settings.steps,
            first_step=self.first_step,
            selected=bool(settings.choice.tested.any()),
            moments=fitted.selection.entered,
            independence=basis.back @ start.fit.params,
        )
        if start.sampling is not None:
            self._state["test_df"], self._state["n_restrictions"] = start.sampling.df, df
        fit = covariance.as_fit(fitted, settings, Layout({MAIN: Part.of(terms, basis)}), influence)
        units = units_of(panel)
        self._set_fit(
            fit,
            units,
            what="the GMM fit" if fitted.solution else "the independence fit that GMM starts from",
            link=settings.link,
            facts=self._facts(settings, terms, df),
            cure=_CURES.get(settings.family, ""),
            sound=sound,
            covariance=self._covariance(fit, units, fitted, settings, influence is not None),
        )
        set_coefficients(self, self.params_.to_numpy(), intercept)
        return fit

    def _covariance(self, fit: Fit, units: Units, fitted: GMMFit, settings: Settings, strict: bool) -> Covariance:
        """`strict` says that the minimum is so, and that `fit` therefore has the subjects' influences."""
        described = {
            "windmeijer": ("Newey and " if settings.steps == "continuous" else "") + "Windmeijer's correction",
            "model": "model (the weight matrix taken as known)",
            "bootstrap": f"bootstrap ({self.n_resamples:,} resamples of {units.name}s)",
            "jackknife": "jackknife",
        }[self.cov_type]
        if fitted.point is None or (units.survey is None and too_few_units(units.count, fit.rank, units.name)):
            return Covariance(None, described)
        if self.cov_type == "bootstrap":
            seeds = as_generator(self.random_state).integers(2**63, size=self.n_resamples)
            matrix = covariance.bootstrap_covariance(fitted.start, settings, seeds, self.n_jobs, self.verbose)
            return Covariance(matrix, described, units.count - fit.rank if units.grouped else None)
        if strict and (units.survey is not None or self.cov_type == "jackknife"):
            return estimate_covariance(fit, units, "jackknife" if units.survey is None else "robust")
        if strict:
            if units.grouped and units.count < FEW_UNITS:
                note(
                    f"With under {FEW_UNITS} clusters these standard errors tend to be too small. "
                    'Use cov_type="jackknife".'
                )
            by = f" by {units.name}" if units.grouped else ""
            return replace(estimate_covariance(fit, units, "robust", advise=False), description=described + by)
        warn(
            "The moments do not pin the estimates down (GMM's objective is flat, or not at a minimum), so no standard "
            "errors are given. Use fewer moments or terms.",
            InferenceWarning,
        )
        return Covariance(None, described)

    def _facts(self, settings: Settings, terms: list[str], df: int) -> dict[str, str]:
        names = {"test": f"tested by {self.test_by} at {self.significance:g}", "mask": "mask"}
        labels = settings.choice.labels
        choices = [
            f"{names.get(label, 'type ' + label)}: "
            + listing([term for term, own in zip(terms, labels, strict=True) if own == label], 4)
            for label in dict.fromkeys(labels)
        ]
        j = f"{self.hansen_j_:.3f} on {count(df, 'degree')} of freedom, p = {self.hansen_p_:.4g}"
        if "test_df" in self._state:
            j = f"{self.hansen_j_:.3f}, p = {self.hansen_p_:.4g} by F({df}, {self._state['test_df'] - df + 1})"
        return {
            "Family": f"{settings.family.replace('bernoulli', 'binomial')}, {settings.link} link",
            "Estimator": f"{STEPS[settings.steps]}, from "
            + ("independence GEE" if self.first_step == "gee" else "an identity weight"),
            "Moments": f"{self.n_moments_:,} distinct; " + "; ".join(choices),
            "Hansen's J": "none" if np.isnan(self.hansen_p_) else j,
        }

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._table(level, exponentiate)
        if self.hansen_p_ < 0.05:
            message = (
                f"Hansen's J rejects the moments (p = {self.hansen_p_:.2g}), so the estimates may be biased. Either "
                'some moments are invalid (read moment_tests_, and try type "III"), or the mean model is wrong at some '
                "wave (try adding the wave as a categorical term)."
            )
            warn(message, InferenceWarning)
            notes.append(f"Warning: {message}")
        return table, notes

    def _means(self, panel: Panel, params: Array) -> Array:
        return LINKS[self._state["link"]].mean(panel.predictor(params))


def _hansen_p(j: float, df: int, sampling: Sampling | None) -> float:
    if sampling is None or df < 1:
        return float(chi_square_test(j, df)["p_value"])
    if np.isnan(j):
        note(
            f"Hansen's J is not given. It tests {count(df, 'combination')} of moments, too many for the "
            f"{sampling.name}s, which give {count(sampling.df, 'degree')} of freedom."
        )
        return np.nan
    return float(hotelling_test(j, df, sampling.df)["p_value"])


def _moment_table(fitted: GMMFit, settings: Settings, waves: pd.Index) -> pd.DataFrame:
    """One row per moment of each covariate, and of the intercept if it is not of type III."""
    start, selection = fitted.start, fitted.selection
    tests = selection.correlations or correlation_tests(fitted.start, settings.family, settings.link)
    first = int(start.intercept and settings.choice.labels[0] == "III")
    columns = {"correlation": tests.correlation, "p_value": tests.p_value, "used": selection.used}
    if selection.joint is not None:
        columns["joint_p_value"] = selection.joint
    j, t, s = np.indices(selection.used.shape)[:, first:].reshape(3, -1)
    keys = {"term": pd.Index(start.terms)[j], "residual_wave": waves[t], "covariate_wave": waves[s]}
    return pd.DataFrame(keys | {name: values[first:].ravel() for name, values in columns.items()})
