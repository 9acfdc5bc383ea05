"""The estimator that GMMClassifier and GMMRegressor share."""

from dataclasses import replace
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._base.checks import on_terms, too_few_subjects, warn_collinear
from sklong._base.estimator import PanelEstimator
from sklong._base.linear import set_coefficients
from sklong._data.panel import MAIN, Panel
from sklong._data.ranges import check_family
from sklong._data.reading import Spec
from sklong._messages import check_choice, check_number, count, listing, show
from sklong._models.gmm import covariance, diagnostics
from sklong._models.gmm.choices import MAX_WAVES, read_choice
from sklong._models.gmm.fit import Estimate, Point, Settings, estimate
from sklong._models.gmm.sample import Unfit, sample_of
from sklong._models.gmm.selection import correlation_tests
from sklong._notes import warn
from sklong._progress import iteration_log
from sklong._results.table import chi_square_test
from sklong._structures.links import LINKS
from sklong.exceptions import InferenceWarning

MAX_CELLS = 2**28  # terms times waves times subjects, missed visits included
STEPS = {"two": "two-step", "iterated": "iterated", "continuous": "continuously updated"}


class State(TypedDict):
    """Plain data: it is part of the stored format."""

    link: str
    steps: str
    first_step: str
    selected: bool  # some moments were chosen by test
    moments: Array  # (term, residual wave, covariate wave): those that entered the objective
    independence: Array  # the coefficients of independence GEE, which also tell one data set from another


class GMMEstimator(PanelEstimator):
    _cov_types: ClassVar = ("windmeijer", "model", "bootstrap")
    _no_conditional = (
        "GMM has no conditional predictions: it estimates the marginal mean and models no dependence between a "
        "subject's outcomes, so earlier outcomes cannot enter a forecast. Leave out observed=, or use GEE with a "
        "working correlation or TransitionClassifier."
    )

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
        return replace(super()._spec(), target="binary" if family == "bernoulli" else "numbers", dependence="GMM")

    def _settings(self, panel: Panel) -> Settings:
        """Check the data against the limits, before anything large is built."""
        family, link = self._model()
        check_family(panel, panel.y[:, 0], family)
        panel.require_common_waves("GMM", MAX_WAVES)
        choice = read_choice(self.moments, panel.schema["codings"][MAIN], panel.waves)
        if (cells := len(choice.labels) * panel.n_waves * panel.n_subjects) > MAX_CELLS:
            raise ValueError(
                f"GMM holds every term of every subject at every wave: {cells:,} numbers here, and the limit is "
                f"{MAX_CELLS:,}. Count time from each subject's entry, use fewer terms, or fit a sample of subjects."
            )
        testing = self.significance, self.test_by
        return Settings(family, link, choice, *testing, self.first_step, self.steps, self.max_iter, self.tol)

    def _fit(self, panel: Panel) -> None:
        settings = self._settings(panel)
        try:
            fitted = estimate(sample_of(panel), settings, iteration_log("GMM", self.verbose))
        except Unfit as error:
            raise ValueError(str(error)) from None
        start, point = fitted.start, fitted.point
        basis, terms = start.basis, start.sample.terms
        warn_collinear(terms, basis.kept)
        converged = diagnostics.check_convergence(fitted, self.steps)
        settings = replace(settings, steps=fitted.steps)
        diagnostics.describe_selection(fitted, settings, panel.waves, self.cov_type)

        self.n_moments_, self.hansen_j_, self.hansen_p_ = fitted.n_moments, np.nan, np.nan
        cov, df = np.full((len(terms), len(terms)), np.nan), fitted.n_moments - basis.rank
        if point is not None:
            diagnostics.check_weights(fitted, point)
            self.hansen_j_ = covariance.hansen_j(fitted, point) if df > 0 else 0.0
            self.hansen_p_ = float(chi_square_test(self.hansen_j_, df)["p_value"])
            if not too_few_subjects(panel.n_subjects, basis.rank):
                cov = self._covariance(fitted, point, settings)
        self.moment_tests_ = _moment_table(fitted, settings, panel.waves)
        self._state = State(
            link=settings.link,
            steps=settings.steps,
            first_step=self.first_step,
            selected=bool(settings.choice.tested.any()),
            moments=fitted.selection.entered,
            independence=basis.back @ start.fit.params,
        )
        params = basis.back @ fitted.params
        self._set_results(
            pd.Index(terms),
            params,
            cov,
            title=type(self).__name__,
            facts=self._facts(settings, terms, df),
            link=settings.link,
            converged=converged,
            n_iter=(fitted.solution or start.fit.solution).n_iter,
        )
        set_coefficients(self, params, start.sample.intercept)

    def _covariance(self, fitted: Estimate, point: Point, settings: Settings) -> Array:
        start, back = fitted.start, fitted.start.basis.back
        if self.cov_type == "bootstrap":
            rng = _generator(self.random_state)
            cov = covariance.bootstrap_covariance(fitted, settings, self.n_resamples, rng, self.n_jobs, self.verbose)
        elif self.cov_type == "model":
            cov = back @ covariance.model_covariance(point) @ back.T
        else:
            cov = back @ covariance.corrected_covariance(fitted, point) @ back.T
            if np.isnan(cov).any():
                warn(
                    "The objective is flat or not at a minimum here, so no standard errors are given. Use fewer "
                    "moments or terms.",
                    InferenceWarning,
                )
        yardstick = start.fit.scale * back @ start.fit.solution.bread() @ back.T
        identity = np.eye(len(back))
        return on_terms(cov, identity, start.basis.kept, start.sample.terms, yardstick, identity[:, :0])

    def _facts(self, settings: Settings, terms: list[str], df: int) -> dict[str, str]:
        names = {"test": f"tested by {self.test_by} at {self.significance:g}", "mask": "mask"}
        labels = settings.choice.labels
        choices = [
            f"{names.get(label, 'type ' + label)}: "
            + listing([term for term, own in zip(terms, labels, strict=True) if own == label], 4)
            for label in dict.fromkeys(labels)
        ]
        errors = {
            "windmeijer": ("Newey and " if settings.steps == "continuous" else "") + "Windmeijer's correction",
            "model": "model (the weight matrix taken as known)",
            "bootstrap": f"bootstrap ({self.n_resamples:,} resamples of subjects)",
        }
        j = f"{self.hansen_j_:.3f} on {count(df, 'degree')} of freedom, p = {self.hansen_p_:.4g}"
        return {
            "Family": f"{settings.family.replace('bernoulli', 'binomial')}, {settings.link} link",
            "Estimator": f"{STEPS[settings.steps]}, from "
            + ("independence GEE" if self.first_step == "gee" else "an identity weight"),
            "Moments": f"{self.n_moments_:,} distinct; " + "; ".join(choices),
            "Hansen's J": "none" if np.isnan(self.hansen_p_) else j,
            "Std. errors": errors[self.cov_type],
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


def _generator(random_state: Any) -> np.random.Generator:
    try:
        legacy = isinstance(random_state, np.random.RandomState)
        return np.random.default_rng(random_state.randint(2**31) if legacy else random_state)
    except (TypeError, ValueError):
        raise ValueError(f"random_state must be a seed such as 0, or a generator; got {show(random_state)}.") from None


def _moment_table(fitted: Estimate, settings: Settings, waves: pd.Index) -> pd.DataFrame:
    """One row per moment of each covariate, and of the intercept if it is not of type III."""
    sample, selection = fitted.start.sample, fitted.selection
    tests = selection.correlations or correlation_tests(fitted.start, settings.family, settings.link)
    first = int(sample.intercept and settings.choice.labels[0] == "III")
    columns = {"correlation": tests.correlation, "p_value": tests.p_value, "used": selection.used}
    if selection.joint is not None:
        columns["joint_p_value"] = selection.joint
    j, t, s = np.indices(selection.used.shape)[:, first:].reshape(3, -1)
    keys = {"term": pd.Index(sample.terms)[j], "residual_wave": waves[t], "covariate_wave": waves[s]}
    return pd.DataFrame(keys | {name: values[first:].ravel() for name, values in columns.items()})
