"""TransitionClassifier."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array, sum_by
from sklong._base.checks import check_solution, clustered_covariance, on_terms, too_few_subjects, warn_collinear
from sklong._base.linear import split_intercept
from sklong._base.predictors import JointClassifier, two_columns
from sklong._data.design import SurveyDesign
from sklong._data.history import timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._engine.basis import basis_of
from sklong._messages import count
from sklong._models.transition import labels as naming
from sklong._models.transition.chain import run_chain
from sklong._models.transition.fit import Part, Rows, fit_first_wave, fit_transitions, step_influence
from sklong._notes import warn
from sklong._progress import iteration_log
from sklong._public import public
from sklong._results.table import nested_index
from sklong.exceptions import CorrelationWarning

ASSOCIATION = "association_formula"
MAX_PARAMETERS = 2000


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
    formula : str, optional
        A right-hand side for formulaic, such as ``"age * smoke"``. By default every column that has no other role is a
        covariate.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with an empty covariate and empty cells of y, and the summary counts them.
    association_formula : str, optional
        Covariates of the log odds ratios. Each pair of responses gets its own slopes, beside its four intercepts.
    cov_type : {"robust", "transition"}, default="robust"
        Sum the sandwich over subjects, or over transitions as if these were independent.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    keep_history : bool, default=True
        Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.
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

    _cov_types: ClassVar = ("robust", "transition")
    _keyed_marginal = True

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        formula: str | None = None,
        association_formula: str | None = None,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "robust",
        design: SurveyDesign | None = None,
        keep_history: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
        self.schedule = schedule
        self.formula = formula
        self.association_formula = association_formula
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.cov_type = cov_type
        self.design = design
        self.keep_history = keep_history
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _spec(self) -> Spec:
        formulas = {ASSOCIATION: self.association_formula}
        return replace(
            super()._spec(), target="binary", several=True, formulas=formulas, dependence="the transition model"
        )

    def _rows(self, panel: Panel) -> tuple[Rows, list[naming.Label]]:
        panel.require_common_waves("the transition model")
        z, z_terms = np.zeros((len(panel), 0)), []
        if ASSOCIATION in panel.columns:
            if len(panel.responses) == 1:
                raise ValueError("association_formula needs two or more responses, but y has one. Leave it out.")
            skip = int(panel.columns[ASSOCIATION].intercept)
            z, z_terms = panel.matrix(ASSOCIATION)[:, skip:], panel.columns[ASSOCIATION].terms[skip:]
        n, columns = len(panel.responses), panel.columns[MAIN]
        if (size := 3 * n * len(columns.terms) + n * (n - 1) // 2 * (4 + len(z_terms))) > MAX_PARAMETERS:
            raise ValueError(
                f"{count(n, 'response')} and {count(len(columns.terms), 'term')} make {size:,} parameters; the limit "
                f"is {MAX_PARAMETERS:,}. Use fewer responses or covariates."
            )
        steps = np.flatnonzero((np.diff(panel.subject) == 0) & (np.diff(panel.wave) == 1))
        entries = np.flatnonzero(panel.wave == panel.wave.min())
        naming.check_transitions(panel, steps)
        rows = Rows(panel.matrix(), z, panel.y, columns.intercept, steps, entries)
        return rows, naming.parameter_labels(panel, columns.terms, z_terms)

    def _fit(self, panel: Panel) -> None:
        rows, labels = self._rows(panel)
        terms, weight = panel.columns[MAIN].terms, np.ones(len(panel)) if panel.weight is None else panel.weight
        overall = basis_of(rows.x, weight, rows.intercept)
        warn_collinear(terms, overall.kept)
        joint, data = fit_transitions(rows, weight, self.max_iter, self.tol, iteration_log("Transitions", self.verbose))
        baselines, entry_influence = zip(*fit_first_wave(rows, weight, self.tol), strict=True)
        parts = [joint, *baselines]
        params, kept = _assemble(parts, len(terms)), np.concatenate([part.kept for part in parts])

        names = [f"{term} in {outcome}" for _, outcome, term in labels]
        naming.report_left_out(labels, kept, {term for term, keep in zip(terms, overall.kept, strict=True) if not keep})
        converged = check_solution(joint.solution, joint.back, names[: len(joint.kept)], "the transition model")
        for name, part in zip(panel.responses, baselines, strict=True):
            converged &= check_solution(part.solution, part.back, terms, f"the first-wave model of {name!r}")
        if repaired := joint.solution.scoring.detail:
            warn(
                f"In {count(repaired, 'transition')} the pairwise odds ratios fit no joint distribution, so the "
                "working covariance was repaired. The estimates stay consistent.",
                CorrelationWarning,
            )

        def refit(weight: Array) -> tuple[Array, bool]:
            again = [fit_transitions(rows, weight, self.max_iter, self.tol)[0]]
            again += [part for part, _ in fit_first_wave(rows, weight, self.tol)]
            sound = all(part.solution.converged and not part.solution.runaway.shape[1] for part in again)
            return _assemble(again, len(terms)), sound and (np.concatenate([part.kept for part in again]) == kept).all()

        influences = (step_influence(joint, data), np.hstack(entry_influence))
        if self.cov_type == "transition":
            covariance, df, described = (
                block_diag(*(part.T @ part for part in influences)),
                None,
                "sandwich by transition",
            )
            if too_few_subjects(len(rows.steps), overall.rank, "transition"):
                covariance[:] = np.nan
        else:
            owners = (panel.subject[rows.steps], panel.subject[rows.entries])
            totals = [sum_by(owner, part, panel.n_subjects) for owner, part in zip(owners, influences, strict=True)]
            covariance, df, described = clustered_covariance(panel, np.hstack(totals), params, refit, overall.rank)
        model_based = block_diag(*(part.back @ part.solution.bread() @ part.back.T for part in parts))
        runaway = block_diag(*(part.back @ part.solution.runaway for part in parts))
        self._set_results(
            nested_index(labels, ["part", "outcome", "term"]),
            params,
            on_terms(covariance, np.eye(len(params)), kept, names, model_based, runaway),
            title=type(self).__name__,
            facts={"Transitions": f"{len(rows.steps):,}", "Std. errors": described},
            link="logit",
            converged=converged,
            n_iter=joint.solution.n_iter,
            df=df,
        )
        self._state = {"first_wave": int(panel.wave.min())}
        self.n_transitions_ = len(rows.steps)
        leave, association, _ = self._unpack(params)
        self.coef_, self.intercept_ = split_intercept(leave, rows.intercept)
        self.log_odds_ratio_ = association[:, :4].reshape(-1, 2, 2).copy()
        self._remember(panel, np.dstack([self._leaving(panel, params), panel.y]))

    def _unpack(self, params: Array) -> tuple[Array, Array, Array]:
        """Transition, association and first-wave coefficients."""
        n, size = len(self._responses), len(self._responses) * len(self._schema["codings"][MAIN]["terms"])
        association = params[2 * size : -size].reshape(n * (n - 1) // 2, -1) if n > 1 else np.zeros((0, 4))
        return params[: 2 * size].reshape(n, 2, -1), association, params[-size:].reshape(n, -1)

    def _leaving(self, panel: Panel, params: Array) -> Array:
        """The probability of leaving, by row, response and state."""
        return _probabilities(panel, self._unpack(params)[0])

    def _marginal_events(self, panel: Panel, params: Array) -> Array:
        panel.require_known_waves("the transition model")
        entry = _probabilities(panel, self._unpack(params)[2])
        if not self.n_transitions_:
            return entry
        return run_chain(panel.starts, panel.wave - self._state["first_wave"], entry, self._leaving(panel, params))

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(event) for event in self._marginal_events(panel, params).T]

    def _conditional(self, panel: Panel) -> list[Array]:
        params = self.params_.to_numpy()
        events = self._marginal_events(panel, params)
        line = timeline(self._history, panel, np.dstack([self._leaving(panel, params), panel.y]))
        if self.n_transitions_:
            known = line.values[:, :, 2]
            given = run_chain(line.starts, line.wave, known, line.values[:, :, :2], known)[line.new]
            events = np.where(np.isnan(given), events, given)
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


def _assemble(parts: list[Part], n_terms: int) -> Array:
    """All parameters. A state with nobody at risk borrows the first-wave model, as if the past did not matter."""
    joint, baselines = parts[0].params, np.array([part.params for part in parts[1:]])
    leave = joint[: 2 * baselines.size].reshape(-1, 2, n_terms)
    unseen = ~parts[0].kept[: leave.size].reshape(leave.shape).any(axis=2)
    leave[unseen] = np.stack([baselines, -baselines], axis=1)[unseen]
    return np.concatenate([joint, baselines.ravel()])
