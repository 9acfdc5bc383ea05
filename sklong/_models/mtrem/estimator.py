"""MTREMClassifier."""

from dataclasses import replace
from typing import Any, ClassVar, TypedDict

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.likelihood import set_likelihood
from sklong._base.linear import set_coefficients
from sklong._base.predictors import JointClassifier, two_columns
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS
from sklong._data.design import SurveyDesign
from sklong._data.history import Timeline, timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._engine.equations import Fit
from sklong._messages import check_choice, check_flag, check_number, show
from sklong._models.mtrem import diagnostics, prediction
from sklong._models.mtrem.blocks import (
    BASELINE,
    TRANSITION,
    codings,
    cut,
    drop_reference_wave,
    orthonormalise,
    waves_seen,
)
from sklong._models.mtrem.estimates import (
    covariance_of,
    dependence,
    flat_directions,
    limited_groups,
    stack,
    stages_of,
    unbroken_loglik,
)
from sklong._models.mtrem.fit import MAX_NODES, Settings, StageFit, fit_stage
from sklong._models.mtrem.form import Form, group_of, is_general
from sklong._models.mtrem.labels import LOADINGS, summary_table, wave_names, working_layout
from sklong._models.mtrem.links import LINKS, Link
from sklong._models.mtrem.prediction import OUTCOME
from sklong._models.mtrem.recursion import MAX_ORDER
from sklong._models.mtrem.scales import parameter_scales
from sklong._notes import note
from sklong._progress import iteration_log
from sklong._public import public
from sklong._structures.families import Binomial


class _LaterKeys(TypedDict, total=False):
    """What stored fits of format 1 lack."""

    bounded: str  # which probabilities are kept from 0 and 1: "forecasts", or "all" after separation
    marginal_terms: Array  # positions among the terms of `formula`
    order: int
    share_baseline: bool
    unbroken_loglik: float  # for comparing orders where there are gaps


class State(_LaterKeys):
    """Plain data: it is part of the stored format."""

    constraint: str
    waves: Array  # the baseline's wave, and the first of each later group
    baseline_coding: str
    baseline_terms: Array  # positions among that coding's terms


@public("sklong")
class MTREMClassifier(JointClassifier):
    """Asar and Ilk's marginalised transition random effects model for one or more binary responses.

    Three models describe each outcome and agree with each other: given covariates, given also the last outcomes, and
    given also a random effect that ties the responses of one wave together. By default the first wave has its own
    coefficients. In formulas, ``response`` is the categorical of y's columns: ``"x + response"`` gives each response
    its own intercept, as does having no formula, and ``"x * response"`` its own slope too.

    Parameters
    ----------
    subject : str or int, optional
        Column, index level or (for an array) column position that identifies subjects. Without it, and without
        ``groups`` in ``fit``, each row is its own subject.
    time : str or int, optional
        The same for time. Without it, row order within a subject is time order.
    schedule : list, optional
        The planned times, in the units of ``time``. Each row belongs to the nearest, and these are the waves, attended
        or not. By default every distinct time is a wave.
    cluster : str or int, optional
        A column or index level above the subject, such as a clinic. It is then the independent unit of the standard
        errors. A subject is a (cluster, subject) pair, so ids may repeat between clusters.
    formula : str, optional
        A right-hand side for formulaic, such as ``"age * smoke"``. By default every column that has no other role is a
        covariate.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with an empty covariate and empty cells of y, and the summary counts them.
    baseline_formula : str, optional
        Covariates at the first wave. By default those of ``formula``, less what is constant or collinear there.
    transition_formula : str, default="1"
        Covariates of the effect of each earlier outcome.
    order : int, default=1
        How many of its own earlier outcomes a response depends on, at most 6. Wave t has ``min(order, t - 1)`` lags.
    link : {"probit", "logit"}, default="probit"
        The link of all three models. Under the logit, exponentiated coefficients are true odds ratios.
    share_baseline : bool, default=False
        Give the first wave the later waves' coefficients and loadings, and fit all waves at once.
    constraint : {"exact", "linearized"}, default="exact"
        How the transition model is made to agree with the marginal one. ``"linearized"`` reproduces the paper, and
        biases the marginal coefficients.
    pool_waves : bool, default=False
        Share the transition coefficients and sigma between all waves after the first, as long series need.
    n_nodes : int, default=20
        Gauss-Hermite nodes. They are doubled while that is too few for the fitted dependence; the summary counts them.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
        The baseline's slopes and all transition coefficients are penalised likewise, each by the rows of its waves.
    cov_type : str, default="robust"
        ``"robust"``, ``"model"`` (the paper's empirical information; the observed one with ``share_baseline``), or
        for few subjects ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``, ``"jackknife"`` or
        ``"morel"``. Those five use t. All allow for the estimated baseline.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.
    n_jobs : int, optional
        The most threads for a fit; -1 is all cores. The result does not depend on it. Work too light to gain from
        threads stays on one, as does a fit inside a parallel search.
    max_iter : int
        The most iterations. Reaching it gives a ``ConvergenceWarning``.
    tol : float
        Stop once a step moves the fitted values by less than this, in units of the residuals' spread.
    verbose : int, default=0
        Print each iteration to standard error.

    Attributes
    ----------
    classes_ : ndarray of shape (2,), or a list with one per response
        The sorted labels. The second is the event.
    coef_ : ndarray of shape (1, n_terms)
        Marginal coefficients after the first wave; the baseline's if there is a single wave.
    intercept_ : ndarray of shape (1,)
        Their intercept.
    transition_coef_ : ndarray of shape (n_waves - 1, order * n_transition_terms)
        A row per later wave, or one with ``pool_waves``. The columns are the terms of lag 1, the intercept included,
        then those of lag 2, and so on. A lag that a wave lacks has 0.
    loadings_ : ndarray of shape (n_responses,)
        After the first wave; the baseline's if there is a single wave.
    sigma_ : ndarray of shape (n_waves,)
        The random effect's standard deviation by wave. With ``pool_waves``, at the first wave and after it.
    loglik_, aic_, bic_ : float
        The log-likelihood of all waves, and its criteria. BIC counts subjects.
    params_, std_errors_ : Series
        Estimates and standard errors by term. A term that was left out has estimate 0 and standard error NaN.
    cov_params_ : DataFrame
        Covariance of ``params_``.
    converged_ : bool
        Whether the estimates solve their equations.
    n_iter_ : int
        Iterations used.
    waves_ : Index
        The sorted distinct times seen in ``fit``.
    n_subjects_, n_rows_ : int
        Subjects and rows used.
    n_features_in_ : int
        Columns of X, keys included.
    feature_names_in_ : ndarray of str
        Their names, when all are text.

    Notes
    -----
    ``params_`` is indexed by part (``"baseline"``, ``"marginal"``, ``"transition"``, ``"baseline_loading"``,
    ``"loading"``, ``"sigma"``) and term. What is fixed, or at a boundary, has standard error NaN. With
    ``share_baseline`` the two baseline parts are absent.

    References
    ----------
    Asar, Ö. and Ilk, O. (2015). First-order marginalised transition random effects models with probit link function.
    Manuscript of 10 July 2015. Section 2 has the model of any order, and sections 3 and 4 the default one.

    Examples
    --------
    >>> from sklong import MTREMClassifier
    >>> from sklong.datasets import load_mtrem_two_responses
    >>> df = load_mtrem_two_responses()
    >>> model = MTREMClassifier(subject="id", time="wave", formula="x + response", baseline_formula="x")
    >>> model.fit(df, df[["y1", "y2"]]).params_["marginal"].round(2).to_dict()
    {'Intercept': -0.62, 'x': 1.02, 'response[T.y2]': -0.25}
    """

    _cov_types: ClassVar = ("robust", "model", *CORRECTIONS)
    _keyed_marginal = _on_dask = True
    _scales = staticmethod(parameter_scales)
    _state: State

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        baseline_formula: str | None = None,
        transition_formula: str = "1",
        order: int = 1,
        link: str = "probit",
        share_baseline: bool = False,
        constraint: str = "exact",
        pool_waves: bool = False,
        n_nodes: int = 20,
        l2: float = 0.0,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "robust",
        design: SurveyDesign | None = None,
        keep_history: bool = True,
        n_jobs: int | None = None,
        max_iter: int = 200,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.formula = formula
        self.baseline_formula = baseline_formula
        self.transition_formula = transition_formula
        self.order = order
        self.link = link
        self.share_baseline = share_baseline
        self.constraint = constraint
        self.pool_waves = pool_waves
        self.n_nodes = n_nodes
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.cov_type = cov_type
        self.design = design
        self.keep_history = keep_history
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _spec(self) -> Spec:
        self._check_form()
        check_flag("pool_waves", self.pool_waves)
        check_number("n_nodes", self.n_nodes, 2, 10_000, whole=True)
        check_number("l2", self.l2, 0)
        if not isinstance(self.transition_formula, str):
            raise ValueError(
                f"{TRANSITION} must be text, such as '1' or 'response'; got {show(self.transition_formula)}."
            )
        formulas = {BASELINE: self.baseline_formula, TRANSITION: self.transition_formula}
        spec = replace(super()._spec(), target="binary", several=True, by_response=True)
        return replace(spec, formulas=formulas, dependence="MTREM")

    def _check_form(self) -> None:
        check_choice("constraint", self.constraint, ("exact", "linearized"))
        check_choice("link", self.link, tuple(LINKS))
        check_number("order", self.order, 1, MAX_ORDER, whole=True)
        check_flag("share_baseline", self.share_baseline)
        if self.share_baseline and self.baseline_formula is not None:
            raise ValueError(
                f"With share_baseline=True the first wave follows formula, so {BASELINE}={show(self.baseline_formula)} "
                "does not apply. Remove one of the two."
            )
        if self.constraint == "linearized" and is_general(self.order, self.link, self.share_baseline):
            raise ValueError(
                'constraint="linearized" reproduces the paper\'s model, which has order=1, link="probit" and '
                'share_baseline=False. For any other, use constraint="exact".'
            )

    def _blocks(self, panel: Panel) -> list[Any]:
        return list(cut(panel, int(self.order), is_general(self.order, self.link, self.share_baseline)))

    def _form(self, waves: Array) -> Form:
        """What can be fitted to these waves."""
        order, shared = int(np.clip(waves[-1] - waves[0], 1, self.order)), bool(self.share_baseline) and len(waves) > 1
        return Form(waves[: 2 if self.pool_waves else None], int(waves[-1]), order, self.link, shared, self.constraint)

    def _fit(self, panel: Panel) -> Fit:
        diagnostics.check_size(panel)
        blocks, units, l2 = self._all_blocks(panel), units_of(panel), float(self.l2)
        waves = waves_seen(blocks)
        diagnostics.check_panel(panel, blocks, waves, self.pool_waves, int(self.order))
        form = self._form(waves)
        names, marginal_terms = wave_names(panel, form.waves, self.pool_waves), drop_reference_wave(panel, blocks, form)
        bases = orthonormalise(panel, blocks, form, l2)
        baseline_terms = diagnostics.report_baseline(panel, form, bases)
        diagnostics.report_later(panel, form, bases, names, marginal_terms)
        layout = working_layout(panel, form, bases, names, baseline_terms, marginal_terms)

        fits, params, settings = [], np.zeros(layout.size), Settings(self.max_iter, self.tol)
        for stage in stages_of(layout, form, bases, int(self.n_nodes)):
            label = "MTREM" if form.shared else "Follow-up" if stage.later else "Baseline"
            fits.append(fit_stage(stage, blocks, params, replace(settings, report=iteration_log(label, self.verbose))))
            params = fits[-1].solution.params
        parts, limited = [dependence(each) for each in fits], limited_groups(blocks, fits[-1])
        diagnostics.check_fits(fits, parts, limited, panel.responses, names)
        fit, logliks = stack(fits, parts, limited, layout, blocks, settings)

        covariance = covariance_of(fit, fits, units, self.cov_type)
        n_free = sum(basis.rank for basis in bases.values()) + sum(each.n_dependence for each in fits)
        facts = _facts(form, fits, logliks, set_likelihood(self, panel, sum(logliks), n_free))
        failed = [each.stage.name for each in fits if not each.solution.converged or not flat_directions(each).all()]
        what, cure = failed[0] if len(failed) == 1 else "the model", ", or raise l2" if l2 else ", or set l2 above 0"
        self._set_fit(
            fit, units, what=what, link=form.link, facts=facts, cure=cure, sound=not limited, covariance=covariance
        )
        self._state = {
            "constraint": form.constraint,
            "waves": form.waves,
            "baseline_coding": codings(panel)[0],
            "baseline_terms": baseline_terms,
            "marginal_terms": marginal_terms,
            "order": form.order,
            "share_baseline": form.shared,
            "bounded": "all" if limited or fit.solution.runaway.shape[1] else "forecasts",
        }
        if l2:
            note(f"The estimates are shrunk by l2={l2:g}, and the intervals do not allow for that bias.")
        elif units.survey is not None or units.name == "cluster":
            note("The log-likelihood, AIC and BIC treat subjects as independent. Compare models with wald_test.")
        elif (unbroken := unbroken_loglik(fits[-1], blocks, settings)) is not None:
            self._state["unbroken_loglik"] = sum(logliks[:-1]) + unbroken
            note(
                "There are gaps, across which a higher order sees more outcomes, so AIC and BIC favour it. Compare "
                "orders with likelihood_ratio_test, which allows for that."
            )
        self._set_parts(panel, form)
        if self._keeps_history(panel):
            self._remember(panel, self._row_values(panel))
        return fit

    def _part(self, name: str, params: Array | None = None) -> Array:
        values = self.params_.to_numpy() if params is None else params
        return values[self.params_.index.get_level_values("part") == name]

    def _set_parts(self, panel: Panel, form: Form) -> None:
        n_later, n_terms = len(form.waves) - 1, len(panel.columns[TRANSITION].terms)
        coding, part = (MAIN, "marginal") if n_later else (self._state["baseline_coding"], "baseline")
        set_coefficients(self, self._part(part), panel.columns[coding].intercept)
        alpha, values = np.zeros((n_later, form.order, n_terms)), self._part("transition")
        for (_, group, lag), each in zip(form.transitions, values.reshape(len(form.transitions), n_terms), strict=True):
            alpha[group - 1, lag - 1] = each
        self.transition_coef_ = alpha.reshape(n_later, form.order * n_terms)
        self.loadings_, self.sigma_ = self._part(LOADINGS[n_later > 0]), self._part("sigma")

    @property
    def _link(self) -> Link:
        return LINKS[self._report["link"]]

    @property
    def _general(self) -> bool:
        return is_general(self._state.get("order", 1), self._report["link"], self._state.get("share_baseline", False))

    def _alpha(self) -> Array:
        """By group of waves, the first included, by lag and by term."""
        alpha, order = np.insert(self.transition_coef_, 0, 0.0, axis=0), self._state.get("order", 1)
        return alpha.reshape(len(alpha), order, alpha.shape[1] // order)

    def _marginal_predictors(self, panel: Panel, params: Array) -> tuple[Array, Array, Array]:
        """By row and response: at the row's own wave, as if at the first wave, and as if at a later one."""
        panel.require_known_waves("MTREM")
        state = self._state

        def of(part: str, coding: str, terms: Any) -> Array:
            coefficients = np.zeros(len(panel.columns[coding].terms))
            coefficients[terms] = self._part(part, params)
            return panel.predictor(coefficients, coding)

        later = of("marginal", MAIN, state.get("marginal_terms", slice(None))) if len(state["waves"]) > 1 else None
        if later is not None and state.get("share_baseline"):
            return later, later, later
        first = of("baseline", state["baseline_coding"], state["baseline_terms"])
        if later is None:
            return first, first, first
        return np.where((panel.wave > state["waves"][0])[:, None], later, first), first, later

    def _row_values(self, panel: Panel) -> Array:
        """What the history keeps of each cell, as `prediction` lays it out."""
        predictors, z = self._marginal_predictors(panel, self.params_.to_numpy()), panel.matrix(TRANSITION)
        if self._general:
            return np.dstack([*predictors, z, panel.y])
        gamma = (z * self._alpha()[group_of(self._state["waves"], panel.wave)]).sum(axis=2)
        return np.dstack([predictors[0], gamma, panel.y])

    def _transition_predictors(self, panel: Panel) -> tuple[Timeline, Array, Array]:
        """The timeline, each cell's predictor, and whether that depends on an earlier outcome."""
        line, waves = timeline(self._history, panel, self._row_values(panel), -1), self._state["waves"]
        if self._general:
            return line, *prediction.general_predictors(line, self._link, waves, self._alpha())
        return line, *prediction.first_order_predictors(line, self._state["constraint"], waves[0])

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(event) for event in self._link.cdf(self._marginal_predictors(panel, params)[0]).T]

    def _conditional(self, panel: Panel) -> list[Array]:
        line, predictors, informed = self._transition_predictors(panel)
        events = self._link.cdf(predictors[line.new])
        if "bounded" in self._state:
            events = np.where(informed[line.new], np.clip(events, *Binomial.forecast_range), events)
        return [two_columns(event) for event in events.T]

    def _bounded(self, parts: list[Array]) -> list[Array]:
        """After separation no probability is certain. The delta method, which needs the slopes, bypasses this."""
        if self._state.get("bounded") != "all":
            return parts
        return [two_columns(np.clip(part[:, 1], *Binomial.forecast_range)) for part in parts]

    def _outputs(self, X: Any, observed: Any, groups: Any, time: Any) -> list[Array]:
        return self._bounded(super()._outputs(X, observed, groups, time))

    def _subject_level(self, X: Any, y: Any, groups: Any, time: Any) -> tuple[Panel, Array, Array, Array]:
        """The panel, each cell's predictor at z = 0 and its slope in z, and each subject's fitted z."""
        check_is_fitted(self)
        if y is None:
            raise ValueError("A subject's random effect is fitted to its outcomes, but y is None. Pass y.")
        panel = read_new(self._schema, X, keyed=True, observed=y, groups=groups, time=time)
        if not len(panel):
            return panel, panel.y, panel.y, np.empty(0)
        line, predictors, _ = self._transition_predictors(panel)
        group = group_of(self._state["waves"], line.wave)
        first = self.loadings_ if self._state.get("share_baseline") else self._part(LOADINGS[0])
        sd = np.where(group[:, None] > 0, self.loadings_, first) * self.sigma_[group, None]
        largest = np.abs(np.r_[first, self.loadings_]).max() * self.sigma_.max()
        centre = self._link.centre(predictors, sd, int(min(40 + 10 * largest**2, MAX_NODES))).value
        effects = prediction.posterior_modes(self._link, line.starts, line.values[:, :, OUTCOME], centre, sd)
        return panel, centre[line.new], sd[line.new], effects

    def random_effects(self, X: Any, y: Any, *, groups: Any = None, time: Any = None) -> pd.Series:
        """Each subject's standardised random effect: its posterior mode given all the subject's outcomes.

        Parameters
        ----------
        X, y, groups, time
            As for `subject_proba`.

        Returns
        -------
        Series
            Indexed by subject, under its cluster if there is one. The effect on a response's predictor is this times
            its loading and the wave's sigma.
        """
        panel, _, _, effects = self._subject_level(X, y, groups, time)
        return pd.Series(effects, index=panel.subject_index, name="random_effect")

    def subject_proba(
        self, X: Any, y: Any, *, average_subject: bool = False, groups: Any = None, time: Any = None
    ) -> Any:
        """Probabilities given the earlier outcomes and the subject's fitted random effect.

        The effect is fitted to all the subject's outcomes, **the row's own included**. Use this to describe a sample,
        never to score a model: ``predict_proba(X, observed=y)`` is the forecast.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        y : array-like of shape (n_rows,) or (n_rows, n_responses)
            Their outcomes, NaN where not known. The subject's other waves in the training data count too.
        average_subject : bool, default=False
            Set the random effect to 0, as in the paper's "Conditional*".
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows, 2), or a list with one per response
        """
        check_flag("average_subject", average_subject)
        panel, centre, sd, effects = self._subject_level(X, y, groups, time)
        if not average_subject:
            centre = centre + sd * effects[panel.subject, None]
        parts = self._bounded([two_columns(event) for event in panel.in_input_order(self._link.cdf(centre)).T])
        return parts[0] if len(parts) == 1 else parts

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        form = self._report["link"], self._state.get("order", 1)
        return summary_table(self.params_, self.std_errors_, level, self._report["df"], exponentiate, *form)


def _facts(form: Form, fits: list[StageFit], logliks: list[float], likelihood: dict[str, str]) -> dict[str, str]:
    facts = {"Model": f"order {form.order}, {form.link} link", "Constraint": form.constraint} | likelihood
    if len(fits) > 1:
        facts["By stage"] = f"{logliks[0]:.3f} at baseline, {logliks[1]:.3f} in follow-up"
    if nodes := [f"{each.stage.n_nodes} nodes in {each.stage.name}" for each in fits if each.linked.any()]:
        facts["Quadrature"] = ", ".join(nodes)
    return facts
