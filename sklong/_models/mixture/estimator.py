"""LogitNormalBinomial."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, gammaln
from sklearn.utils.validation import check_is_fitted

from sklong._arrays import Array, run_rows
from sklong._base.checks import warn_collinear
from sklong._base.correlations import dependence_on, over_waves, reaching, require_subjects
from sklong._base.likelihood import set_likelihood
from sklong._base.linear import set_coefficients
from sklong._base.predictors import ProportionRegressor, two_columns
from sklong._base.units import units_of
from sklong._covariance.estimate import CORRECTIONS, Covariance, estimate_covariance
from sklong._covariance.units import Units
from sklong._data import ranges
from sklong._data.design import SurveyDesign
from sklong._data.history import Timeline, timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._engine.batching import batches, rectangles, shared
from sklong._engine.blocks import Blocks, reweighted
from sklong._engine.equations import Fit
from sklong._engine.layout import Layout, Part
from sklong._engine.solver import join, unsolved
from sklong._messages import check_choice, count
from sklong._models.gee.fit import fit_rows
from sklong._models.mixture import laplace
from sklong._models.mixture.equations import BETA, MIXING, CountBlock, Mixture
from sklong._models.mixture.fit import maximise, observed_information
from sklong._models.mixture.mixing import Mixing
from sklong._models.mixture.stacks import laid_out
from sklong._notes import note, warn
from sklong._progress import iteration_log
from sklong._public import public
from sklong._structures.correlation import Autoregressive, Correlation, Dense, Exchangeable, restore
from sklong._structures.logit_normal import mean_proportion
from sklong.exceptions import InferenceWarning

MAX_ROWS = 200  # of one subject, or waves
MAX_UNSTRUCTURED = 15
FEW_TRIALS = 10
FEW_EVENTS = 2
BLOCK_CELLS = 2**17  # subjects times the numbers in the Jacobian of one's covariance
_EDGE = 1e-6


@public("sklong")
class LogitNormalBinomial(ProportionRegressor):
    """Binomial counts whose logits are multivariate normal, by maximum likelihood with Laplace's approximation.

    A subject's logits have mean Xβ and covariance φR. Coefficients are subject-specific, and predictions integrate
    over the logits. The approximation understates φ when rows have few trials, and ``fit`` then warns.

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
    trials : str or int
        The column of X with the number of trials. y counts the successes.
    corr : {"exchangeable", "ar1", "unstructured", "independence"}, default="exchangeable"
        The form of R.
    cov_type : str, default="model"
        ``"model"`` is the inverse observed information. It gives way to the sandwich under unequal weights and to any
        ``design``, and is refused with ``cluster``. ``"robust"`` is the sandwich. For few subjects or clusters there
        are ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``, ``"morel"`` and ``"jackknife"``, which use
        t with their number less coefficients as degrees of freedom.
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
    coef_, intercept_ : ndarray and float
        The coefficients on the coded terms.
    scale_ : float
        φ, the variance of a logit.
    working_correlation_ : ndarray of shape (n_waves, n_waves)
        R, the correlation of the logits, in the order of ``waves_``. With ``schedule`` it covers every planned wave.
    alpha_ : float or None
        Its parameter, under exchangeable and ar1.
    loglik_, aic_, bic_ : float
        The approximate log-likelihood, binomial coefficients included. BIC counts subjects.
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

    References
    ----------
    Chaganty, Sabo and Deng (2012). Alternatives to mixture model analysis of correlated binomial data. ISRN Probability
    and Statistics. Section 2.

    Examples
    --------
    >>> from sklong import LogitNormalBinomial
    >>> from sklong.datasets import load_sole_eggs
    >>> df = load_sole_eggs()
    >>> model = LogitNormalBinomial(subject="solution", time="tank", trials="eggs", formula="salinity + temperature")
    >>> round(model.fit(df, df["hatched"]).loglik_, 1), round(model.alpha_, 2)
    (-380.8, 0.95)
    """

    _cov_types: ClassVar = ("model", "robust", *CORRECTIONS)

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        trials: Any = None,
        corr: str = "exchangeable",
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "model",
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
        self.trials = trials
        self.corr = corr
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
        check_choice("corr", self.corr, ("exchangeable", "ar1", "unstructured", "independence"))
        checked = copy(self)
        if self.design is not None and self.cov_type == "model":  # the default gives way to a design
            checked.cov_type = "robust"
        return replace(super(LogitNormalBinomial, checked)._spec(), **dependence_on(self.corr))

    def _mixing(self, panel: Panel) -> Mixing:
        """The form of the covariance, checked against the limits."""
        if self.corr == "independence" or len(panel) == panel.n_subjects:
            return Mixing("independence", 1)
        if self.corr == "exchangeable":
            _require_short(panel.starts)
            return Mixing(self.corr, int(np.diff(panel.starts).max()))
        panel.require_common_waves(f"corr={self.corr!r}", MAX_ROWS if self.corr == "ar1" else MAX_UNSTRUCTURED)
        if self.corr == "unstructured":
            require_subjects(panel.schema, panel.n_subjects)
        return Mixing(self.corr, panel.n_waves)

    def _blocks(self, panel: Panel) -> list[CountBlock]:
        mixing, lengths, blocks = self._mixing(panel), np.diff(panel.starts), []
        per_wave = mixing.size * max(len(mixing.start(1.0)), 4 // mixing.size)
        # Under independence a block is as wide as its longest subject, so those of like length go together.
        group = np.frexp(lengths // 4)[1] * (mixing.size == 1)
        for subjects in batches(
            panel.starts, group=group, size=lambda n: n * max(BLOCK_CELLS // (per_wave * max(n, mixing.size)), 8)
        ):
            first, sizes = panel.starts[subjects], lengths[subjects]
            own, owner = run_rows(first, sizes), np.repeat(np.arange(len(first)), sizes)
            rows = np.repeat(first[:, None], max(mixing.size, sizes.max()), axis=1)
            seen = np.zeros(rows.shape, dtype=bool)
            cells = owner, panel.wave[own] if mixing.corr in ("ar1", "unstructured") else own - first[owner]
            rows[cells], seen[cells] = own, True
            blocks.append(
                CountBlock(
                    subjects=subjects,
                    rows=rows,
                    x=np.moveaxis(panel.columns[MAIN].take(panel.order[rows]), 0, -1),
                    successes=panel.y[rows, 0] * seen,
                    trials=panel.numbers["trials"][rows] * seen,
                    weight=None if panel.weight is None else panel.weight[rows],
                )
            )
        return blocks

    def _fit(self, panel: Panel) -> Fit:
        successes, trials, columns = panel.y[:, 0], panel.numbers["trials"], panel.columns[MAIN]
        share, mixing = ranges.proportions(panel, successes), self._mixing(panel)
        _warn_few_trials(successes, trials)
        basis, plain = fit_rows(
            panel.matrix(), share, intercept=columns.intercept, family="binomial", weight=panel.weight, tol=1e-6
        )
        warn_collinear(columns.terms, basis.kept, null=basis.null)
        blocks = self._local_blocks(panel)
        order: Any = laid_out if mixing.size > 1 else np.ascontiguousarray  # rows are then the integrals
        blocks.rewrite(lambda block: replace(block, x=order(basis.apply(block.x))))
        residual = np.log((successes + 0.5) / (trials - successes + 0.5)) - panel.predictor(basis.back @ plain.params)
        theta = mixing.start(np.clip(np.std(residual), 0.2, 3.0))
        unreported = Part([], np.zeros((0, len(theta))), np.zeros(0, dtype=bool))
        layout = Layout({BETA: Part.of(columns.terms, basis), MIXING: unreported})
        model, start = Mixture(mixing, layout), join([plain.solution, unsolved(theta)])
        solution = maximise(model, blocks, start, self.max_iter, self.tol, iteration_log("Mixture", self.verbose))

        def reporting(fit: Fit, layout: Layout) -> Fit:
            def refit(weight: Array) -> tuple[Array, bool]:
                again = maximise(
                    model, reweighted(blocks, weight / weight.mean()), solution, self.max_iter, self.tol, None
                )
                return replace(fit, layout=layout).outcome(again)

            return replace(fit, layout=layout, refit=refit)

        fit = Fit(equations=model, blocks=blocks, layout=layout, solution=solution, n_coefficients=basis.rank)
        fit = reporting(fit.with_information(observed_information(model, blocks, solution)), layout)
        theta = solution.params[layout[MIXING]]
        facts = self._set_mixing(mixing, theta)
        constants = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        loglik = solution.scoring.objective + (constants.sum() if panel.weight is None else panel.weight @ constants)
        facts |= set_likelihood(self, panel, loglik, layout.size - _unseen_pairs(mixing, blocks))
        by_scale = mixing.jacobian(theta)[None, :, 0, 0]
        # Fay and Graubard's correction keeps only the scores of reported parameters, so all are reported to it.
        back = np.vstack([by_scale, np.eye(len(theta))])
        scale = Part([f"mixing {k}" for k in range(len(back))], back, np.arange(len(back)) > 0, of_mean=False)
        units = units_of(panel)
        covariance = self._covariance(reporting(fit, Layout(layout.parts | {MIXING: scale})), units, len(columns.terms))
        cure = ', or use GEERegressor with family="binomial" and penalty="firth"'
        self._set_fit(fit, units, what="the mixture fit", link="logit", facts=facts, cure=cure, covariance=covariance)
        note("Coefficients are subject-specific: they compare logits at the same value of the random effects.")
        params = self.params_.to_numpy()
        set_coefficients(self, params, columns.intercept)
        self._remember(panel, np.column_stack([panel.predictor(params), successes, trials]))
        return fit

    def _covariance(self, with_scale: Fit, units: Units, size: int) -> Covariance:
        """That of the `size` coefficients. Predictions need their covariance with the scale too, which is stored."""
        cov_type = self.cov_type
        if cov_type == "model" and units.weight is not None and np.ptp(units.weight) > 1e-12:
            cov_type = "robust"
        found = estimate_covariance(with_scale, units, cov_type)
        if found.matrix is None:
            self._state["with_scale"] = np.full(size + 1, np.nan)
            return found
        self._state["with_scale"] = found.matrix[size, : size + 1].copy()
        described = found.description + ("" if found.empirical else " (observed information)")
        return replace(found, matrix=found.matrix[:size, :size], description=described)

    def _set_mixing(self, mixing: Mixing, theta: Array) -> dict[str, str]:
        covariance = mixing.covariance(theta)
        self.scale_ = float(covariance[0, 0])
        matrix = covariance / self.scale_ if self.scale_ > _EDGE**2 else np.eye(mixing.size)
        if self.scale_ < _EDGE:
            note("The scale is at its lower limit of 0: the counts vary no more than binomial ones.")
        elif np.linalg.eigvalsh(matrix)[0] < _EDGE:
            note("The logits' correlation is on the boundary of its range, where likelihood ratio tests are not valid.")
        alpha = float(matrix[0, 1]) if mixing.size > 1 else 0.0
        self.alpha_ = alpha if self.corr in ("exchangeable", "ar1") else None
        correlation = {
            "independence": Correlation(),
            "exchangeable": Exchangeable(alpha),
            "ar1": Autoregressive(alpha),
            "unstructured": Dense((1 - 1e-9) * matrix + 1e-9 * np.eye(mixing.size)),  # invertible, to extend it
        }[mixing.corr]
        self._state: dict[str, Any] = {"corr": self.corr, "correlation": (correlation.kind, dict(vars(correlation)))}
        described = self.corr + ("" if self.alpha_ is None else f", alpha = {alpha:.6g}")
        return {"Correlation": described, "Scale": f"{self.scale_:.6g} (variance of the logits)"}

    @property
    def working_correlation_(self) -> Array:
        """The correlation of the logits between waves, built when asked for."""
        check_is_fitted(self)
        return over_waves(restore(*self._state["correlation"]), self._schema)

    def _uncertain(self) -> tuple[Array, Array]:
        params, covariance = super()._uncertain()
        joint = np.pad(covariance, (0, 1))
        joint[-1] = joint[:, -1] = self._state["with_scale"]
        return np.append(params, self.scale_), joint

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        size = len(self.params_)
        spread = np.sqrt(max(params[size], 0.0) if len(params) > size else self.scale_)
        return [mean_proportion(panel.predictor(params[:size]), spread, np.sqrt(self.scale_))]

    def _line(self, panel: Panel) -> Timeline:
        """Means, successes and trials, the history's included. A count that is not known has no trials."""
        known = ~np.isnan(ranges.proportions(panel, panel.y[:, 0]))
        counts = np.where(known, [panel.y[:, 0], panel.numbers["trials"]], 0.0)
        return timeline(self._history, panel, np.column_stack([panel.predictor(self.params_.to_numpy()), *counts]))

    def _subjects(self, panel: Panel, line: Timeline) -> Iterator[tuple[Array, tuple[Array, ...]]]:
        """Blocks of rows, as (subject, position), with the arguments of `laplace.find_mode`."""
        correlation = reaching(restore(*self._state["correlation"]), panel, self._state["corr"])
        starts = np.arange(len(line.wave) + 1) if correlation.kind == Correlation.kind else line.starts
        _require_short(starts)
        for _, rows in rectangles(starts):
            wave, size = shared(line.wave[rows]).T, len(rows)
            matrix = correlation.between(wave[:, :, None], wave[:, None, :], wave)
            if isinstance(correlation, Exchangeable):  # a negative alpha holds only up to some length
                matrix = np.maximum(matrix, -1 / max(size - 1, 1))
            mean, successes, trials = line.values[rows].T
            yield rows.T, (mean, self.scale_ * np.where(np.eye(size), 1.0, matrix), successes, trials)

    def _conditional(self, panel: Panel) -> list[Array]:
        line = self._line(panel)
        centre, variance = np.empty((2, len(line.wave)))
        for rows, arguments in self._subjects(panel, line):
            centre[rows], variance[rows] = laplace.forecast(*arguments)
        mean, first = line.values[:, 0], line.leading  # rows at one visit have the same past, and do not see each other
        centre = centre[first] + (mean[line.new] - mean[first])
        return [mean_proportion(centre, np.sqrt(variance[first]), np.sqrt(self.scale_))]

    def subject_proba(self, X: Any, y: Any, *, groups: Any = None, time: Any = None) -> Array:
        """Empirical Bayes proportions, at the posterior mode of each subject's logits.

        They use the row's own count and the subject's later ones: they describe a sample, and must not be scored.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order, with their trials.
        y : array-like of shape (n_rows,)
            Successes, NaN where not known.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probabilities of failure and success.
        """
        check_is_fitted(self)
        panel = read_new(self._schema, X, keyed=True, observed=y, groups=groups, time=time)
        if not len(panel):
            return panel.in_input_order(np.empty((0, 2)))
        line = self._line(panel)
        logits = np.empty(len(line.wave))
        for rows, arguments in self._subjects(panel, line):
            logits[rows] = laplace.find_mode(*arguments).logits
        return panel.in_input_order(two_columns(expit(logits[line.new])))


def _unseen_pairs(mixing: Mixing, blocks: Blocks) -> int:
    """How many correlations the data say nothing about."""
    if mixing.corr != "unstructured":
        return 0
    (together,) = blocks.total(lambda block: (block.trials.T @ block.trials,))
    if unseen := int(np.triu(together == 0, 1).sum()):
        note(f"No subject is seen at both of {count(unseen, 'pair')} of waves, whose correlations are arbitrary.")
    return unseen


def _require_short(starts: Array) -> None:
    if (longest := int(np.diff(starts).max())) > MAX_ROWS:
        raise ValueError(
            f"A subject has {longest:,} rows, and the limit for the mixture is {MAX_ROWS}. Use QLSBinomial or "
            "GEERegressor with corr='exchangeable' or 'ar1', which have no limit."
        )


def _warn_few_trials(successes: Array, trials: Array) -> None:
    usual, rarer = np.median(trials), np.median(np.minimum(successes, trials - successes))
    if usual < FEW_TRIALS or rarer < FEW_EVENTS:
        warn(
            f"Laplace's approximation is poor with few trials, and then understates the scale: the median row has "
            f"{usual:g} trials and {rarer:g} of the rarer outcome, where {FEW_TRIALS} and {FEW_EVENTS} are wanted. Use "
            "GEERegressor or QLSRegressor with family='binomial', which need no approximation.",
            InferenceWarning,
        )
