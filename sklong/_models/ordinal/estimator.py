"""OrdinalGEEClassifier."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong import _callers
from sklong._arrays import Array
from sklong._base.correlations import dependence_on
from sklong._base.predictors import JointClassifier, unsorted_classes
from sklong._base.units import units_of
from sklong._covariance.doubts import warn_far_from_independence
from sklong._covariance.estimate import CORRECTIONS
from sklong._data.design import SurveyDesign
from sklong._data.dropout import Dropout
from sklong._data.panel import Panel
from sklong._data.reading import Spec
from sklong._engine.equations import Fit, evaluate
from sklong._messages import check_choice, check_flag, check_number
from sklong._models.gee.dropout import note_informative_dropout, weigh
from sklong._models.ordinal import labels, predicting, preparing
from sklong._models.ordinal.equations import Independence, OrdinalBlock, OrdinalGEE
from sklong._models.ordinal.fit import Problem, closing_sums, count_repaired, fit_ordinal
from sklong._models.ordinal.forecast import extended, wave_matrices
from sklong._models.ordinal.margins import MULTINOMIAL, TINY
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._protocol import QuasiLikelihood
from sklong._public import public
from sklong._results.table import nested_index
from sklong.exceptions import DataWarning


@public("sklong")
class OrdinalGEEClassifier(JointClassifier):
    """Generalised estimating equations for one or more ordinal or nominal responses, after Sutradhar (1999).

    Each response has its own categories and population-averaged coefficients. Their robust or design-based standard
    errors hold whether or not ``corr`` and ``association`` are right; conditional predictions do depend on those.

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
    formula : str or dict, optional
        A right-hand side for formulaic, such as ``"age * smoke"``. By default every column that has no other role is a
        covariate. A dict from the names or positions of y's columns gives each response its own formula.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with an empty covariate and empty cells of y, and the summary counts them.
    link : {"logit", "probit", "multinomial"}, default="logit"
        The first two are cumulative, link(P(Y ≤ j)) = θ_j − x'β, so a positive β favours higher categories; with no
        intercept the first threshold is 0. The multinomial logit compares each category with the last.
    categories : list, list of lists or dict, optional
        The categories in order: for all responses, for each, or by name. Without it the order is that of an ordered
        categorical or of numbers. A cumulative link refuses plain text.
    corr : {"independence", "exchangeable", "ar1", "unstructured", "pooled", "odds_ratio"}, default="independence"
        The working correlation between waves. ``"pooled"`` is the paper's: one α for all category indicators.
        ``"odds_ratio"``, for one response, is one local odds ratio for any two waves, as in R's multgee.
    association : {"constant", "independence", "covariates", "mixed"}, default="constant"
        The working correlation between responses within a wave: the same for all rows, none, logistic in covariates,
        or moved by a subject's random effect.
    association_formula : str, optional
        Covariates of the correlation (``"covariates"``) or of the random effect's variance (``"mixed"``).
    household : str or int, optional
        The column of households. They replace subjects as the independent units; if people move, the sets of
        households that they connect do. Except under ``"independence"`` and ``"odds_ratio"``, those first seen in the
        same household are correlated and must share one weight.
    df_correction : bool, default=True
        Take the number of terms off the divisors of moment estimates, as in ``GEEClassifier``.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
        Thresholds and intercepts are not penalised.
    cov_type : str, default="robust"
        ``"robust"``, ``"model"``, or for few units ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"morel"`` or ``"jackknife"``. Those five use t, with the number of subjects, households or clusters less the
        largest response's parameters as degrees of freedom.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    dropout : Dropout, optional
        A model of staying in the study, whose inverse probabilities weight the equations. Rows with an empty outcome
        are then missed visits, and ``dropout_params_`` holds the model's coefficients.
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
    classes_ : ndarray, or a list with one per response
        The categories in order.
    thresholds_ : ndarray of shape (n_classes - 1,), a list with one per response, or None
        θ. None under the multinomial link.
    coef_ : ndarray of shape (n_responses, n_terms)
        β. Under the multinomial link it is shaped as in ``LogisticRegression``, in a list for several responses.
        It is also a list, with one array per response, if their formulas give different terms.
    intercept_ : ndarray, or a list with one per response
        −θ, or as in ``LogisticRegression``.
    alpha_, household_alpha_ : float, ndarray of shape (d, d) or None
        The correlation between a subject's waves (None under unstructured), and between two members at one wave. These
        are blocks over the d whitened residuals of a row, one per threshold, and numbers if d is 1 or under pooled.
        Under ``"odds_ratio"``, ``alpha_`` is that ratio.
    working_correlation_ : ndarray of shape (n_waves * d, n_waves * d)
        The correlation of a subject's whitened residuals. Not given under pooled and odds_ratio, where it varies.
    association_ : Series or None
        By pair of responses, the correlation at each two thresholds or the coefficients of its logit; under
        ``"mixed"`` also the random effect's variance.
    dropout_params_ : Series
        With ``dropout``, the coefficients of the log odds of staying.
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
    ``params_`` is indexed by response and term, thresholds first; under the multinomial link by response, category
    and term.

    References
    ----------
    Sutradhar (1999). Analysis of multivariate ordinal data for longitudinal surveys: part I. Statistics Canada, SSMD
    99-005 E.

    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73, 13-22.

    Touloumis, Agresti and Kateri (2013). GEE for multinomial responses using a local odds ratios parameterization.
    Biometrics 69, 633-640.

    Examples
    --------
    >>> from sklong import OrdinalGEEClassifier, SurveyDesign
    >>> from sklong.datasets import load_api_stratified
    >>> df = load_api_stratified()
    >>> design = SurveyDesign(weights="pw", strata="stype", fpc="fpc")
    >>> model = OrdinalGEEClassifier(subject="school", time="year", formula="meals + ell", design=design)
    >>> model.fit(df, df["band"]).params_["band"].round(3).to_dict()
    {'1|2': -5.916, '2|3': -2.56, 'meals': -0.07, 'ell': -0.022}
    """

    _cov_types: ClassVar = ("robust", "model", *CORRECTIONS)
    _on_dask = True
    _state: predicting.State
    formula: Any

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | dict[Any, str | None] | None = None,
        link: str = "logit",
        categories: Any = None,
        corr: str = "independence",
        association: str = "constant",
        association_formula: str | None = None,
        household: Any = None,
        df_correction: bool = True,
        l2: float = 0.0,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "robust",
        design: SurveyDesign | None = None,
        dropout: Dropout | None = None,
        keep_history: bool = True,
        n_jobs: int | None = None,
        max_iter: int = 100,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.cluster = cluster
        self.formula = formula
        self.link = link
        self.categories = categories
        self.corr = corr
        self.association = association
        self.association_formula = association_formula
        self.household = household
        self.df_correction = df_correction
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.cov_type = cov_type
        self.design = design
        self.dropout = dropout
        self.keep_history = keep_history
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _spec(self) -> Spec:
        check_choice("link", self.link, ("logit", "probit", MULTINOMIAL))
        check_choice("corr", self.corr, ("independence", "exchangeable", "ar1", "unstructured", "pooled", "odds_ratio"))
        check_choice("association", self.association, ("constant", "independence", "covariates", "mixed"))
        check_flag("df_correction", self.df_correction)
        check_number("l2", self.l2, 0)
        _callers.refuse_recoded_categories(self, self.categories)
        varies = self.association in ("covariates", "mixed")
        if self.association_formula is not None and not varies:
            warn(
                f'association_formula is not used under association={self.association!r}. Set association="covariates" '
                'or "mixed", or leave it out.',
                DataWarning,
            )
        dependence = dependence_on(self.corr)
        members = self.household is not None and self.corr not in preparing.APART
        if members:  # they are matched by wave
            dependence["repeats"] = False
        return replace(
            super()._spec(),
            target="nominal" if self.link == MULTINOMIAL else "ordinal",
            several=True,
            per_response=True,
            categories=self.categories,
            formulas={preparing.ASSOCIATION: self.association_formula if varies else None},
            household=self.household,
            members=members,
            **dependence,
        )

    def _blocks(self, panel: Panel) -> list[OrdinalBlock]:
        return preparing.cut_blocks(panel, self.link, self.corr)

    def _fit(self, panel: Panel) -> Fit:
        if preparing.ASSOCIATION in panel.columns and len(panel.responses) == 1:
            raise ValueError("association_formula needs two or more responses, but y has one. Leave it out.")
        if self.corr == "odds_ratio" and len(panel.responses) > 1:
            raise ValueError(
                f'corr="odds_ratio" is for one response, but y has {len(panel.responses)}. Fit them one at a time, or '
                'use corr="exchangeable".'
            )
        if self.categories is None and self.link != MULTINOMIAL:
            _callers.warn_recoded_order(self, panel.schema["target"]["classes"] or [])
        preparing.check_size(panel, self.link, self.association)
        corr, schema, units = self.corr, panel.schema, units_of(panel)
        if corr in ("ar1", *preparing.BY_WAVE) or (
            corr == "exchangeable" and preparing.correlated_members(panel, corr)
        ):
            panel.require_common_waves(f"corr={corr!r}" + " with household=" * (corr == "exchangeable"))
        if self.dropout is not None and self.dropout.level == "subject" and preparing.correlated_members(panel, corr):
            raise ValueError(
                f"Under corr={corr!r} with household=, weighting by subject would be biased: a member's residuals "
                "would be weighed by which waves the others attend, and that depends on the household's outcomes. Use "
                'Dropout(level="observation"), or name the households in cluster= instead.'
            )
        weighting, dropout_facts = weigh(self, panel)
        planned = weighting is not None and weighting.panel is not panel
        blocks = self._all_blocks(panel if weighting is None else weighting.panel)
        if weighting is not None:
            blocks.rewrite(preparing.with_dropout, weighting.weight, planned)
        model, start, rank = preparing.mean_model(blocks, schema, self.link, float(self.l2))
        lost = rank if self.df_correction and units.n_rows > rank else 0
        within = None if self.association == "independence" or len(model.responses) == 1 else self.association
        structure = preparing.structure_of(blocks, schema, corr, lost)
        problem = Problem(model, within, structure, units.n_rows, self.max_iter, self.tol, planned)
        found = fit_ordinal(blocks, problem, start, report=iteration_log("Ordinal GEE", self.verbose))
        equations, params = found.equations, found.solution.params

        n_repaired = blocks.total(count_repaired, equations, params)[0] if corr == "odds_ratio" else 0
        labels.report_correlation(corr, found, n_repaired)
        if hazard := unsorted_classes(schema["target"]):
            note(hazard)
        if self.l2:
            note(f"The estimates are shrunk by l2={self.l2:g}, and the intervals do not allow for that bias.")
        association, correlation = equations.association, equations.correlation
        squares, weight, *counts = blocks.total(closing_sums, equations, params)
        scale = 1.0 if corr == "odds_ratio" else squares / weight / (1 - lost / units.n_rows)
        if association is not None:
            labels.report_association(association, panel.responses, *counts)
        own = None if correlation is None else correlation.own
        self._state = predicting.State(link=self.link, corr=corr, association=association, own=own)
        self.association_ = labels.association_table(schema, association, preparing.association_terms(panel))
        self.alpha_ = None if corr == "unstructured" else _plain(own)
        self.household_alpha_ = None if correlation is None else _plain(correlation.household)

        def refit(weight: Array) -> tuple[Array, bool]:
            again = preparing.under_weights(fit, panel, self.dropout, weight)
            return fit.outcome(fit_ordinal(again, problem, params, near=found).solution)

        fit: Fit = Fit(
            equations=equations,
            blocks=blocks,
            layout=model.layout,
            solution=found.solution,
            cross=found.solution.scoring.cross,
            first_stage=None if weighting is None else weighting.scores,
            scale=scale,
            n_coefficients=max(response.size for response in model.responses),
            refit=refit,
        )
        link = "logit" if self.link == MULTINOMIAL else self.link
        facts = self._facts(panel) | dropout_facts
        self._set_fit(fit, units, what="the ordinal GEE fit", link=link, facts=facts, cure=", or set l2 above 0")
        if self.dropout is None:
            note_informative_dropout(
                panel, partial(predicting.rank_residuals, panel, self.link, self.params_.to_numpy())
            )
        self.coef_, self.intercept_, self.thresholds_ = labels.linear_attributes(
            schema, self.link, self.params_.to_numpy()
        )
        if structure is not None and not self.l2:
            plain = replace(fit, equations=Independence(model), solution=found.independence, cross=None)
            warn_far_from_independence(fit, plain, units, self.std_errors_.to_numpy(), corr)
        if structure is not None and self._keeps_history(panel):
            rows, values = zip(*blocks.collect(predicting.history_of, self._state, equations, params), strict=True)
            self._remember(panel, np.vstack(values)[np.argsort(np.concatenate(rows))])
        return fit

    def _facts(self, panel: Panel) -> dict[str, str]:
        own = "local odds ratio" if self.corr == "odds_ratio" else "alpha"
        numbers = {own: self.alpha_, "between members": self.household_alpha_}
        shown = "".join(f", {name} = {value:.4g}" for name, value in numbers.items() if isinstance(value, float))
        facts = {"Link": "multinomial logit" if self.link == MULTINOMIAL else f"cumulative {self.link}"}
        facts["Correlation"] = self.corr + shown
        if len(panel.responses) > 1:
            facts["Association"] = self.association
        if panel.household is not None:
            facts["Households"] = f"{panel.n_households:,}" + " at entry" * (panel.linked is not None)
        return facts

    def _describe_target(self) -> dict[str, str]:
        target = self._schema["target"]
        sign = ", " if self._state["link"] == MULTINOMIAL else " < "
        known = zip(target["names"], target["classes"] or [], strict=True)
        return {"Categories": "; ".join(f"{name}: {sign.join(map(str, classes))}" for name, classes in known)}

    @property
    def working_correlation_(self) -> Array:
        """The correlation of one subject's whitened residuals at all waves, built when asked for."""
        check_is_fitted(self)
        corr, n_waves = self._state["corr"], len(self.waves_)
        d = sum(len(classes) - 1 for classes in self._schema["target"]["classes"] or [])
        varies = corr in ("pooled", "odds_ratio")
        if varies or n_waves * d > 5 * preparing.MAX_WIDTH:
            reason = "differs by subject" if varies else f"would have {n_waves * d:,} rows"
            raise AttributeError(f"Under corr={corr!r}, working_correlation_ {reason}. Read alpha_ instead.")
        if corr == "independence":
            return np.eye(n_waves * d)
        own = extended(self._state["own"], d, n_waves) if corr == "unstructured" else self._state["own"]
        return wave_matrices(corr, own, d, np.arange(n_waves)[None])[0]

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return predicting.marginal(panel, self._state["link"], params)

    def _conditional(self, panel: Panel) -> list[Array]:
        return predicting.conditional(self._state, self._history, panel, self.params_.to_numpy())

    def _residuals(self, panel: Panel) -> tuple[Any, Array]:
        probas, classes = self._marginal(panel, self.params_.to_numpy()), self._schema["target"]["classes"] or []
        cells = [(name, each) for name, known in zip(panel.responses, classes, strict=True) for each in known.tolist()]
        errors, mean = np.hstack(predicting.indicator_residuals(panel, probas)), np.hstack(probas)
        spread = np.sqrt(np.maximum(mean * (1 - mean), TINY))
        return pd.DataFrame(errors, columns=nested_index(cells, ["response", "category"])), spread

    def _quasi_likelihood(self, panel: Panel, fit: Fit) -> QuasiLikelihood:
        assert isinstance(fit.equations, OrdinalGEE)
        plain = evaluate(Independence(fit.equations.model), fit.blocks, fit.params)
        basis = ("multinomial", None, panel.in_input_order(panel.y).tobytes())
        return QuasiLikelihood(plain.objective or 0.0, plain.information, basis, 1.0)

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._table(level, exponentiate)
        link = self._state["link"]
        if link == MULTINOMIAL:
            return table, ["Each category is compared with the last one of its response.", *notes]
        model = f"The model is {link} P(Y ≤ a) = threshold 'a|b' − x'β, so a positive β favours higher categories."
        return table, [model, *notes]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = True
        tags.classifier_tags.poor_score = self.link != MULTINOMIAL  # on classes that have no order
        return tags


def _plain(block: Any) -> Any:
    """A block with one entry as a number."""
    return None if block is None else float(np.ravel(block)[0]) if np.size(block) == 1 else block.copy()
