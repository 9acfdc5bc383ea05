"""TransitionClassifier."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array
from sklong._base.checks import refuse_identical, warn_collinear
from sklong._base.linear import split_intercept
from sklong._base.predictors import JointClassifier
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, Covariance, too_few_units
from sklong._data.design import SurveyDesign
from sklong._data.new_rows import read_new
from sklong._data.panel import Panel, coding_name, warn_uneven
from sklong._data.reading import Spec
from sklong._engine.batching import BLOCK_ROWS
from sklong._engine.blocks import reweighted
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout
from sklong._messages import check_choice, check_number, count, listing
from sklong._models.transition import labels as naming
from sklong._models.transition.blocks import cut, overall_bases
from sklong._models.transition.equations import ASSOCIATION, ByRows, TransitionBlock
from sklong._models.transition.fit import fit_transitions
from sklong._models.transition.penalties import Settings
from sklong._models.transition.plan import (
    ASSOCIATION_FORMULA,
    MAX_PARAMETERS,
    Plan,
    check_size,
    make_plan,
    most_parameters,
    state_counts,
)
from sklong._models.transition.prediction import FLOOR, Predictor, bounded
from sklong._models.transition.separate import under_independence
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._protocol import QuasiLikelihood
from sklong._public import public
from sklong._results.table import nested_index
from sklong.exceptions import CorrelationWarning, DataWarning

FACTOR_CELLS = 2**24  # the most numbers in a block's information factor
LEAST_ROWS = 2048  # smaller blocks would slow the solver, so only a correction, which builds those factors, gets them


@public("sklong")
class TransitionClassifier(JointClassifier):
    """Zeng and Cook's joint transition model for one or more responses, each with two or more states.

    Each response is a Markov chain. Its coefficients are log odds of **moving** to another state by the next wave,
    against staying, given the covariates of the wave being left. Odds ratios tie the moves of each pair of responses. A
    logistic model for the first wave starts the chain.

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
        A right-hand side for formulaic, such as ``"age * smoke"``, or a dict with one for each column of y. By default
        every column that has no other role is a covariate.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with an empty covariate and empty cells of y, and the summary counts them.
    order : int, default=1
        How many of a response's last states its next one depends on. With fewer at hand, as at the second wave or
        after a gap, a model of lower order applies. So it does for a history that is too rare to fit.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row at risk, in each regression and in the first wave's.
    penalty : {None, "firth"}, default=None
        Firth's penalty keeps the coefficients of the moves and of the first wave finite under separation.
    association_formula : str, optional
        Covariates of the log odds ratios. Each pair of responses gets its own slopes, beside an intercept per pair
        of states.
    cov_type : str, default="robust"
        ``"robust"`` sums the sandwich over subjects or clusters, and ``"transition"`` over transitions as if these were
        independent. For few units there are ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"jackknife"`` and ``"morel"``, which use t with units less terms as degrees of freedom.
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
    classes_ : ndarray of shape (n_states,), or a list with one per response
        The states: sorted or, if there are more than two, in the order of an ordered categorical.
    coef_ : ndarray of shape (n_responses, 2, n_terms), or list
        By response, state left and term. With more states, a higher order or a dict of formulas, it is a list with an
        array of shape (n_moves, n_terms) per response, whose moves run as in ``params_``.
    intercept_ : ndarray of shape (n_responses, 2), or list
        Likewise, by response and move.
    log_odds_ratio_ : ndarray of shape (n_pairs, 2, 2), or list
        By pair of responses, in the order (0, 1), (0, 2), ..., (1, 2), ..., and the state that each leaves. With more
        states it is a list with a table per pair. NaN marks two states that are never both at risk of being left.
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
    ``params_`` is indexed by part (``"transition"``, ``"association"``, ``"baseline"``), outcome and term. A move
    reads ``"y: 1 -> 2"``, and under order 2 ``"y: 0, 1 -> 0"``, oldest first. Unless all responses are binary and
    ``order=1``, a move that is never seen has no parameters, so absorbing states need no declaring.

    References
    ----------
    Zeng and Cook (2007), as set out in chapter 2 of a thesis that applies their model to Canada's National
    Longitudinal Survey of Children and Youth. Its section 4.2 proposes more states, a higher order and covariates for
    the odds ratios.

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
    _keyed_marginal = _on_dask = True
    formula: Any
    _state: dict[str, Any]

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | Mapping[Any, str] | None = None,
        association_formula: str | None = None,
        fit_intercept: bool = True,
        missing: str = "raise",
        order: int = 1,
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
        self.order = order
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
        check_number("order", self.order, 1, whole=True)
        check_number("l2", self.l2, 0)
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ["firth"])
        return replace(
            super()._spec(),
            target="nominal",
            several=True,
            per_response=True,
            formulas={ASSOCIATION_FORMULA: self.association_formula},
            dependence="the transition model",
        )

    def _amend(self, panel: Panel) -> None:
        _sort_binary(panel)

    def _blocks(self, panel: Panel) -> list[TransitionBlock]:
        sizes, order = state_counts(panel.schema), int(self.order)
        # An information factor has, for each row, a vector of all parameters per possible move and per pair.
        depth = sum(sizes) + len(sizes) * (len(sizes) - 3) // 2
        affordable = FACTOR_CELLS // (depth * min(most_parameters(panel.schema, order), MAX_PARAMETERS))
        least = 1 if self.cov_type in CORRECTIONS else LEAST_ROWS
        return list(cut(panel, order, int(np.clip(affordable, least, 2 * BLOCK_ROWS))))

    def _fit(self, panel: Panel) -> Fit:
        panel.require_common_waves("the transition model")
        schema, order = panel.schema, int(self.order)
        check_size(schema, order)
        blocks, settings = (
            self._all_blocks(panel),
            Settings(self.max_iter, self.tol, self.l2, self.penalty == "firth"),
        )
        overall = overall_bases(blocks, schema, settings.l2)
        ranks = [overall[coding_name(schema, name)].rank for name in panel.responses]
        plan = make_plan(blocks, schema, order, ranks)
        _check_moves(panel, plan, settings.firth)
        collinear: set[str] = set()
        for name, basis in overall.items():
            warn_collinear(terms := schema["codings"][name]["terms"], basis.kept)
            collinear |= {term for term, keep in zip(terms, basis.kept, strict=True) if not keep}
        labels = naming.parameter_labels(schema, plan)
        fit = fit_transitions(blocks, plan, labels, settings, iteration_log("Transitions", self.verbose))
        layout = fit.layout
        naming.report_left_out(layout.labels, layout.kept, collinear)

        def refit(weight: Array) -> tuple[Array, bool]:  # from the start, as other weights may empty other cells
            again = fit_transitions(reweighted(self._local_blocks(panel), weight), plan, labels, settings)
            return again.layout.report(again.params), again.solution.sound and (again.layout.kept == layout.kept).all()

        widest = max(part.back.shape[1] for key, part in layout.parts.items() if key[0] != ASSOCIATION)
        fit = replace(fit, cross=_cross(fit) if plan.cells else None, n_coefficients=max(*ranks, widest), refit=refit)
        self._report_fit(fit, panel, plan)
        floors = (0.0 if self.converged_ else FLOOR, FLOOR)  # of marginal and of conditional predictions
        self._state = {"first_wave": plan.first_wave, "chains": plan.chains, "floors": floors}
        self.n_transitions_ = plan.n_steps
        self._set_coefficients(plan, layout)
        if self._keeps_history(panel):
            self._remember(panel, self._predictor().kept(panel))
        return fit

    def _report_fit(self, fit: Fit, panel: Panel, plan: Plan) -> None:
        facts = {"Transitions": f"{plan.n_steps:,}" + (f", of order {self.order}" if self.order > 1 else "")}
        facts |= {"Penalty": "Firth's"} if self.penalty else {}
        if self.l2:
            note(f"The estimates are shrunk by l2={self.l2:g}, and the intervals do not allow for that bias.")
        entry = min((fit.layout[key].start for key in plan.entries), default=fit.layout.size)
        only_baseline = fit.solution.converged and not fit.solution.runaway[:entry].any()
        self._set_fit(
            fit,
            units_of(panel),
            what="the first-wave model" if only_baseline else "the transition model",
            link="logit",
            facts=facts,
            cure="" if self.penalty else ', or set penalty="firth"',
            covariance=_by_transition(fit, plan.n_steps) if self.cov_type == "transition" else None,
        )

    def _set_coefficients(self, plan: Plan, layout: Layout) -> None:
        sizes, params = state_counts(self._schema), self.params_.to_numpy()
        parts = [
            split_intercept(r.moves, has) for r, has in zip(self._predictor().responses, plan.intercepts, strict=True)
        ]
        gather: Any = np.array if plan.joint and "own_codings" not in self._schema else list
        self.coef_, self.intercept_ = (gather(part) for part in zip(*parts, strict=True))
        tables = {pair: np.full([sizes[j] for j in pair], np.nan) for pair in combinations(range(len(sizes)), 2)}
        for key, cells in plan.cells.items():
            tables[key[1:]][tuple(cells.T)] = params[layout.reported[key]][: len(cells)]
        ratios: Any = list(tables.values())
        self.log_odds_ratio_ = np.reshape(ratios, (-1, 2, 2)) if max(sizes) == 2 else ratios

    def _predictor(self, params: Array | None = None) -> Predictor:
        return Predictor.stored(self._schema, self._state, self.params_.to_numpy() if params is None else params)

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        panel.require_known_waves("the transition model")
        predictor, (floor, least) = self._predictor(params), self._state.get("floors", (0, 0))
        parts = predictor.marginal(panel, self._state["first_wave"] if self.n_transitions_ else None)
        for proba in parts:  # a state that no move seen in fit leads to may yet occur
            at = (proba == 0).any(axis=1) | bool(floor)
            proba[at] = bounded(proba[at], least)
        return parts

    def _conditional(self, panel: Panel) -> list[Array]:
        marginal, floor = self._marginal(panel, self.params_.to_numpy()), self._state.get("floors", (0, 0))[1]
        if not self.n_transitions_:
            return marginal
        parts = zip(marginal, self._predictor().conditional(panel, self._history), strict=True)
        return [np.where(np.isnan(given), alone, bounded(given, floor)) for alone, given in parts]

    def _residuals(self, panel: Panel) -> tuple[Any, Array]:
        """Given the earlier states, without bounds: for each event or, unless all responses are binary, each state."""
        panel.require_known_waves("the transition model")
        predictor, classes = self._predictor(), self._schema["target"]["classes"] or []
        means = predictor.marginal(panel, self._state["first_wave"] if self.n_transitions_ else None)
        if self.n_transitions_:
            given = predictor.conditional(panel, self._history)
            means = [np.where(np.isnan(own), alone, own) for alone, own in zip(means, given, strict=True)]
        mean = np.hstack(means)
        seen = [
            (y[:, None] == np.arange(len(known))) + 0 * y[:, None] for y, known in zip(panel.y.T, classes, strict=True)
        ]
        error, spread = np.hstack(seen) - mean, np.sqrt(np.maximum(mean * (1 - mean), 1e-15))
        if max(map(len, classes)) == 2:
            return pd.DataFrame(error[:, 1::2], columns=panel.responses), spread[:, 1::2]
        cells = [(name, each) for name, known in zip(panel.responses, classes, strict=True) for each in known.tolist()]
        return pd.DataFrame(error, columns=nested_index(cells, ["response", "category"])), spread

    def _quasi_likelihood(self, panel: Panel, fit: Fit) -> QuasiLikelihood:
        value, information = fit.blocks.total(under_independence, fit.layout, fit.params)
        return QuasiLikelihood(value, information, ("transition", None, panel.in_input_order(panel.y).tobytes()), 1.0)

    def transition_proba(self, X: Any, *, order: int | None = None) -> Any:
        """Each row's matrix of transitions from its wave to the next.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Covariates of the wave being left.
        order : int, optional
            A lower order than the model's gives the transitions after so short a history.

        Returns
        -------
        ndarray of shape (n_rows, n_states, n_states), or a list with one per response
            Entry ``[row, a, b]`` is the probability of state b next, from state a now. Each further order adds an axis:
            ``[row, a, b, c]`` is the probability of c next, after a and then b.
        """
        check_is_fitted(self)
        predictor = self._predictor()
        fitted = predictor.chains[0]["order"]
        check_number("order", fitted if order is None else order, 1, fitted, whole=True)
        panel = read_new(self._schema, X, keyed=False)
        matrices = [
            panel.in_input_order(r.matrices(panel.matrix(r.coding), order or fitted)) for r in predictor.responses
        ]
        return matrices[0] if len(matrices) == 1 else matrices

    def _table(self, level: float, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
        table, notes = super()._table(level, exponentiate)
        odds, binary = "odds" if exponentiate else "log odds", max(state_counts(self._schema)) == 2
        against = "" if binary else " rather than stays"
        guide = [
            f"transition, 'y: a -> b': the {odds} that y moves to b by the next wave{against}, among subjects now at a."
        ]
        if self._predictor().chains[0]["order"] > 1:
            guide.append(
                "transition, 'y: a, b -> c': the same among subjects now at b, and at a one wave earlier. A shorter "
                "history applies where no longer one is seen or fitted."
            )
        if len(self._responses) > 1:
            guide.append(f"association: the {odds} ratio between the two moves named, among subjects at risk of both.")
        event = "the event" if binary else "the event or, in 'y: b vs a', of b rather than a"
        return table, [*guide, f"baseline: the {odds} of {event} at the first wave.", *notes]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = True
        return tags


def _sort_binary(panel: Panel) -> None:
    """As in the other binary models, the greater of two labels is the event, even in an ordered categorical."""
    target = panel.schema["target"]
    classes = target["classes"] or []
    for j, labels in enumerate(known.tolist() for known in classes):
        if len(labels) == 2 and labels != sorted(labels, key=str if any(isinstance(a, str) for a in labels) else None):
            classes[j], panel.y[:, j] = classes[j][::-1].copy(), 1 - panel.y[:, j]
    if max(map(len, classes)) == 2:
        target["kind"] = "binary"


def _check_moves(panel: Panel, plan: Plan, firth: bool) -> None:
    """Refuse or warn of panels in which some kind of transition cannot be estimated."""
    names = listing(panel.responses)
    if not plan.n_steps:
        single = np.ptp(panel.collect(_first_and_last_wave)) == 0
        cause = "There is a single wave" if single else "No subject is seen at two consecutive waves"
        warn(
            f"{cause}, so {names} show no transition. Only the first-wave model is fitted, and it predicts every wave. "
            "Name the keys in subject= and time=, and give at least two waves.",
            DataWarning,
        )
        return
    warn_uneven(
        panel,
        f"the transitions of {names} have one model for every step, long or short. Add the length of the coming step "
        "as a covariate, or keep evenly spaced waves.",
    )
    refuse_identical(panel)
    if plan.joint:
        naming.report_binary_moves(panel.schema, plan, firth)
    else:
        naming.report_chains(panel.schema, plan)


def _first_and_last_wave(panel: Panel) -> tuple[int, int]:
    return panel.wave.min(), panel.wave.max()


def _cross(fit: Fit) -> Array:
    assert isinstance(fit.equations, ByRows)
    cross, repaired = fit.blocks.total(fit.equations.cross, fit.params)
    if repaired:
        warn(
            f"In {count(repaired, 'transition')} the pairwise odds ratios fit no joint distribution of the responses, "
            "so the working covariance was made positive definite. The estimates stay consistent.",
            CorrelationWarning,
        )
    return cross


def _by_transition(fit: Fit, n_steps: int) -> Covariance:
    """(2.38)"""
    assert isinstance(fit.equations, ByRows)
    carry, (meat,) = fit.layout.back @ fit.bread, fit.blocks.total(fit.equations.meat_by_transition, fit.params)
    degenerate = too_few_units(n_steps, fit.rank, "transition")
    return Covariance(None if degenerate else carry @ meat @ carry.T, "sandwich by transition")
