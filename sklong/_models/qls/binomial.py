"""QLSBinomial."""

from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._base.predictors import ProportionRegressor
from sklong._data import ranges
from sklong._data.design import SurveyDesign
from sklong._data.dropout import Dropout
from sklong._data.panel import Panel
from sklong._engine.equations import Fit
from sklong._messages import check_choice, count
from sklong._models.gee.fit import MarginalFit
from sklong._models.qls.estimator import QLS
from sklong._notes import note
from sklong._public import public
from sklong._structures.links import LINKS


@public("sklong")
class QLSBinomial(ProportionRegressor, QLS):
    """Quasi-least squares on the logits or probits of observed proportions, after Chaganty, Sabo and Deng.

    y counts successes. A row with none or all has one half added to its successes and to its failures. Predictions
    transform the fitted line back, so they are median proportions, not means.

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
        The column of X with the number of trials.
    corr : {"ar1", "exchangeable", "tridiagonal", "markov", "unstructured"}
        The working correlation. Tridiagonal is zero beyond one wave apart, and markov decays with elapsed time.
    link : {"logit", "probit"}, default="logit"
        The transformation of the proportions.
    df_correction : bool, default=True
        Take the number of coefficients off the divisors of the scale and of moment estimates of correlation, as R's gee
        does. ``False`` follows geepack.
    scale : float, optional
        A fixed scale for the model-based covariance. By default it is estimated, for every family.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
    cov_type : str, default="robust"
        ``"robust"``, ``"model"``, or for few subjects ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"morel"`` or ``"jackknife"``. Those five use t with independent units less coefficients as degrees of freedom.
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
    coef_, intercept_ : ndarray or float
        The coefficients on the coded terms, shaped as in scikit-learn's linear models.
    working_correlation_ : ndarray of shape (n_waves, n_waves)
        In the order of ``waves_``.
    alpha_ : float or None
        The correlation's parameter, if it has just one. Under markov it is the correlation one unit of time apart.
    scale_ : float
        The scale, φ.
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
    and Statistics.

    Examples
    --------
    >>> from sklong import QLSBinomial
    >>> from sklong.datasets import load_sole_eggs
    >>> df = load_sole_eggs()
    >>> qls = QLSBinomial(subject="solution", time="tank", trials="eggs", formula="salinity + temperature")
    >>> qls.fit(df, df["hatched"]).params_.round(3).to_dict()
    {'Intercept': -1.937, 'salinity': -0.018, 'temperature': 0.37}
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        trials: Any = None,
        corr: str = "unstructured",
        link: str = "logit",
        df_correction: bool = True,
        scale: float | None = None,
        l2: float = 0.0,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "robust",
        design: SurveyDesign | None = None,
        dropout: Dropout | None = None,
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
        self.link = link
        self.df_correction = df_correction
        self.scale = scale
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

    def _family(self) -> str:
        return "gaussian"

    def _link(self) -> str:
        check_choice("link", self.link, ("logit", "probit"))
        return "identity"

    def _learn_outcome(self, panel: Panel) -> None:
        if n_extreme := sum(panel.collect(_count_extreme)):
            note(
                f"{count(n_extreme, 'row')} with no successes or no failures would have no {self.link}, so one "
                "half (0.5) was added to both counts there."
            )

    def _outcome(self, panel: Panel) -> Array:
        successes = panel.y[:, 0]
        share, trials = ranges.proportions(panel, successes), panel.numbers["trials"]
        extreme = (share == 0) | (share == 1)
        link = self._report["link"] if hasattr(self, "_report") else self.link
        return LINKS[link].link(np.where(extreme, (successes + 0.5) / (trials + 1), share))

    def _solve(self, *arguments: Any, **keywords: Any) -> Fit:
        fit = super()._solve(*arguments, **keywords)
        self._report["link"] = self.link
        return fit

    def _facts(self, fit: MarginalFit) -> dict[str, str]:
        return super()._facts(fit) | {"Family": f"linear in the {self.link} of the observed proportion"}

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [LINKS[self._report["link"]].mean(self._means(panel, params))]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [LINKS[self._report["link"]].mean(self._conditional_means(panel))]


def _count_extreme(panel: Panel) -> int:
    return int(np.isin(panel.y[:, 0] / ranges.positive(panel, "trials"), (0, 1)).sum())
