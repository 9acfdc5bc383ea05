"""TransitionClassifier."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import warn_collinear
from sklong._base.linear import split_intercept
from sklong._base.predictors import JointClassifier, two_columns
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, Covariance, too_few_units
from sklong._data.design import SurveyDesign
from sklong._data.history import timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._engine.batching import BLOCK_ROWS
from sklong._engine.blocks import reweighted
from sklong._engine.equations import Fit
from sklong._messages import check_choice, check_number, count
from sklong._models.transition import labels as naming
from sklong._models.transition.blocks import ASSOCIATION_FORMULA, cut, first_wave, overall_basis
from sklong._models.transition.chain import run_chain
from sklong._models.transition.equations import ASSOCIATION, BASELINE, TRANSITION, AlternatingLogistic, TransitionBlock
from sklong._models.transition.fit import fit_transitions
from sklong._models.transition.penalties import Settings
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._public import public
from sklong.exceptions import CorrelationWarning

MAX_PARAMETERS = 2000
FLOOR = 0.001  # of a conditional forecast, and after separation of a marginal one
FACTOR_CELLS = 2**23  # the most numbers in a block's information factor
LEAST_ROWS = 2048  # smaller blocks would slow the solver


@public("sklong")
class TransitionClassifier(JointClassifier):
    """Zeng and Cook's joint transition model for one or more binary responses.

    Each response is a Markov chain. Its coefficients are log odds of **leaving** a state by the next wave, given the
    covariates of the wave being left. Odds ratios tie the moves of each pair of responses. A logistic model for the
    first wave starts the chain.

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
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row at risk, in each regression and in the first wave's.
    penalty : {None, "firth"}, default=None
        Firth's penalty keeps the coefficients of the moves and of the first wave finite under separation.
    association_formula : str, optional
        Covariates of the log odds ratios. Each pair of responses gets its own slopes, beside its four intercepts.
    cov_type : str, default="robust"
        ``"robust"`` sums the sandwich over subjects or clusters, and ``"transition"`` over transitions as if these were
        independent. For few units there are ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"jackknife"`` and ``"morel"``, which use t with units less terms as degrees of freedom.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.
    n_jobs : int, optional
        Threads for the blocks of a fit; -1 is all cores. The result does not depend on it. Inside a parallel search
        there is one.
    max_iter : int
        The most iterations. Reaching it gives a ``ConvergenceWarning``.
    tol : float
        Stop once a step moves the fitted values by less than this, in units of the residuals' spread.
    verbose : int, default=0
        Print each iteration to standard error.

    Attributes
    ----------
    classes_ : ndarray of shape (2,), or a list with one per response
        The sorted labels, which are states 0 and 1.
    coef_ : ndarray of shape (n_responses, 2, n_terms)
        By response, state left and term.
    intercept_ : ndarray of shape (n_responses, 2)
        By response and state left.
    log_odds_ratio_ : ndarray of shape (n_pairs, 2, 2)
        By pair of responses, in the order (0, 1), (0, 2), ..., (1, 2), ..., and the state that each leaves.
    n_transitions_ : int
        Steps between consecutive waves.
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
    ``params_`` is indexed by part (``"transition"``, ``"association"``, ``"baseline"``), outcome and term.

    Examples
    --------
    >>> from sklong import TransitionClassifier
    >>> from sklong.datasets import load_wage_panel
    >>> df = load_wage_panel()
    >>> model = TransitionClassifier(subject="id", time="year", formula="educ + exper")
    >>> model.fit(df, df[["union", "married"]]).params_["transition", "union: 0 -> 1"].round(3).to_dict()
    {'Intercept': -0.928, 'educ': -0.096, 'exper': -0.046}
    """

    _cov_types: ClassVar = ("robust", "transition", *CORRECTIONS)
    _keyed_marginal = True

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        association_formula: str | None = None,
        fit_intercept: bool = True,
        missing: str = "raise",
        l2: float = 0.0,
        penalty: str | None = None,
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
        self.association_formula = association_formula
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.l2 = l2
        self.penalty = penalty
        self.cov_type = cov_type
        self.design = design
        self.keep_history = keep_history
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _spec(self) -> Spec:
        check_number("l2", self.l2, 0)
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ["firth"])
        formulas = {ASSOCIATION_FORMULA: self.association_formula}
        return replace(
            super()._spec(), target="binary", several=True, formulas=formulas, dependence="the transition model"
        )

    def _blocks(self, panel: Panel) -> list[TransitionBlock]:
        least = 1 if self.cov_type in CORRECTIONS else LEAST_ROWS
        return list(cut(panel, int(np.clip(_affordable_rows(panel), least, 2 * BLOCK_ROWS))))

    def _fit(self, panel: Panel) -> Fit:
        panel.require_common_waves("the transition model")
        _check_size(panel)
        columns, labels, blocks = panel.columns[MAIN], naming.parameter_labels(panel), self._local_blocks(panel)
        settings = Settings(columns.intercept, self.max_iter, self.tol, float(self.l2), self.penalty == "firth")
        n_steps = naming.check_transitions(panel, blocks, settings.firth)
        overall = overall_basis(blocks, columns.intercept, settings.l2)
        warn_collinear(columns.terms, overall.kept)
        fit = fit_transitions(blocks, labels, settings, iteration_log("Transitions", self.verbose))
        layout = fit.layout
        collinear = {term for term, keep in zip(columns.terms, overall.kept, strict=True) if not keep}
        naming.report_left_out(layout.labels, layout.kept, collinear)

        def refit(weight: Array) -> tuple[Array, bool]:  # from the start, as other weights may empty other cells
            again = fit_transitions(reweighted(self._local_blocks(panel), weight), labels, settings)
            return again.layout.report(again.params), again.solution.sound and (again.layout.kept == layout.kept).all()

        several = len(panel.responses) > 1
        cross, repaired = blocks.total(AlternatingLogistic(layout).cross, fit.params) if several else (None, 0)
        if repaired:
            warn(
                f"In {count(repaired, 'transition')} the pairwise odds ratios fit no joint distribution of the "
                "responses, so the working covariance was made positive definite. The estimates stay consistent.",
                CorrelationWarning,
            )
        fit, units = replace(fit, cross=cross, n_coefficients=overall.rank, refit=refit), units_of(panel)
        covariance, facts = self._covariance(fit, n_steps), {"Transitions": f"{n_steps:,}"}
        only_baseline = fit.solution.converged and not fit.solution.runaway[: layout[BASELINE, 0].start].any()
        what = "the first-wave model" if only_baseline else "the transition model"
        if settings.l2:
            note(f"The estimates are shrunk by l2={settings.l2:g}, and the intervals do not allow for that bias.")
        facts |= {"Penalty": "Firth's"} if settings.firth else {}
        cure = "" if settings.firth else ', or set penalty="firth"'
        self._set_fit(fit, units, what=what, link="logit", facts=facts, cure=cure, covariance=covariance)
        self._state = {"first_wave": first_wave(blocks), "floors": (0.0 if self.converged_ else FLOOR, FLOOR)}
        self.n_transitions_, params = n_steps, self.params_.to_numpy()
        self.coef_, self.intercept_ = split_intercept(self._coefficients(params, TRANSITION), columns.intercept)
        ratios = [params[at][:4] for key, at in layout.reported.items() if key[0] == ASSOCIATION]
        self.log_odds_ratio_ = np.reshape(ratios, (-1, 2, 2))
        self._remember(panel, np.dstack([self._leaving(panel, params), panel.y]))
        return fit

    def _covariance(self, fit: Fit, n_steps: int) -> Covariance | None:
        """None leaves it to `_set_fit`."""
        if self.cov_type == "transition":
            carry = fit.layout.back @ fit.bread
            (meat,) = fit.blocks.total(AlternatingLogistic(fit.layout).meat_by_transition, fit.params)
            degenerate = too_few_units(n_steps, fit.rank, "transition")
            return Covariance(None if degenerate else carry @ meat @ carry.T, "sandwich by transition")  # (2.38)
        return None

    def _coefficients(self, params: Array, part: str) -> Array:
        """Those of the transitions, by response, state and term, or of the first wave, by response and term."""
        shape = (2, -1) if part == TRANSITION else (-1,)
        return params[self.params_.index.get_level_values("part") == part].reshape(len(self._responses), *shape)

    def _leaving(self, panel: Panel, params: Array) -> Array:
        """The probability of leaving, by row, response and state."""
        return _probabilities(panel, self._coefficients(params, TRANSITION))

    def _marginal_events(self, panel: Panel, params: Array) -> Array:
        panel.require_known_waves("the transition model")
        entry = _probabilities(panel, self._coefficients(params, BASELINE))
        if self.n_transitions_:
            entry = run_chain(panel.starts, panel.wave - self._state["first_wave"], entry, self._leaving(panel, params))
        floor = self._state.get("floors", (0, 0))[0]
        return np.clip(entry, floor, 1 - floor)

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(event) for event in self._marginal_events(panel, params).T]

    def _conditional(self, panel: Panel) -> list[Array]:
        params = self.params_.to_numpy()
        events = self._marginal_events(panel, params)
        line = timeline(self._history, panel, np.dstack([self._leaving(panel, params), panel.y]))
        if self.n_transitions_:
            known = line.values[:, :, 2]
            given = run_chain(line.starts, line.wave, known, line.values[:, :, :2], known)[line.new]
            floor = self._state.get("floors", (0, 0))[1]
            events = np.where(np.isnan(given), events, np.clip(given, floor, 1 - floor))
        return [two_columns(event) for event in events.T]

    def transition_proba(self, X: Any) -> Any:
        """Each row's matrix of transitions from its wave to the next.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Covariates of the wave being left.

        Returns
        -------
        ndarray of shape (n_rows, 2, 2), or a list with one per response
            Entry ``[row, a, b]`` is the probability of state b next, from state a now.
        """
        check_is_fitted(self)
        panel = read_new(self._schema, X, keyed=False)
        leave = panel.in_input_order(self._leaving(panel, self.params_.to_numpy()))
        matrices = [
            np.stack([two_columns(p[:, 0]), two_columns(1 - p[:, 1])], axis=1) for p in leave.transpose(1, 0, 2)
        ]
        return matrices[0] if len(matrices) == 1 else matrices

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._table(level, exponentiate)
        odds = "odds" if exponentiate else "log odds"
        guide = [f"transition, 'y: a -> b': the {odds} that y moves to b by the next wave, among subjects now at a."]
        if len(self._responses) > 1:
            guide.append(f"association: the {odds} ratio between the two moves named, among subjects at risk of both.")
        return table, [*guide, f"baseline: the {odds} of the event at the first wave.", *notes]


def _probabilities(panel: Panel, coefficients: Array) -> Array:
    """Logistic probabilities, by row and then by the leading axes of `coefficients`."""
    flat = [panel.predictor(vector) for vector in coefficients.reshape(-1, coefficients.shape[-1])]
    return expit(np.column_stack(flat)).reshape(len(panel), *coefficients.shape[:-1])


def _n_parameters(panel: Panel) -> int:
    n = len(panel.responses)
    return 3 * n * len(panel.columns[MAIN].terms) + n * (n - 1) // 2 * (4 + len(naming.association_terms(panel)))


def _affordable_rows(panel: Panel) -> int:
    """An information factor has, for each row, a vector of all parameters per response and per pair."""
    n = len(panel.responses)
    return FACTOR_CELLS // max(_n_parameters(panel) * n * (n + 1) // 2, 1)


def _check_size(panel: Panel) -> None:
    if ASSOCIATION_FORMULA in panel.columns and len(panel.responses) == 1:
        raise ValueError("association_formula needs two or more responses, but y has one. Leave it out.")
    if (size := _n_parameters(panel)) > MAX_PARAMETERS:
        raise ValueError(
            f"{count(len(panel.responses), 'response')} and {count(len(panel.columns[MAIN].terms), 'term')} make "
            f"{size:,} parameters; the limit is {MAX_PARAMETERS:,}. Use fewer responses or covariates."
        )
