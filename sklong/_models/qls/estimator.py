"""QLSClassifier and QLSRegressor."""

from typing import Any

from sklong._base.correlations import require_subjects
from sklong._data.design import SurveyDesign
from sklong._data.dropout import Dropout
from sklong._data.panel import Schema
from sklong._models.gee import base, outcomes
from sklong._models.gee.fit import MarginalFit
from sklong._models.qls.chain import AutoregressiveQLS, MarkovQLS
from sklong._models.qls.completers import Completers
from sklong._models.qls.linear import ExchangeableQLS, TridiagonalQLS
from sklong._models.qls.unstructured import UnstructuredQLS
from sklong._public import public
from sklong._structures.estimation import CorrelationEstimator


class QLS(base.MarginalEstimator):
    _method = "QLS"
    _structures = ("ar1", "exchangeable", "tridiagonal", "markov", "unstructured")

    def _estimated_scale(self, fit: MarginalFit) -> float:
        return fit.whitened_scale

    def _under_dropout(self, estimator: CorrelationEstimator | None) -> CorrelationEstimator | None:
        return None if estimator is None else Completers(estimator)

    def _correlation_estimator(
        self, schema: Schema, n_subjects: int, n_clusters: int = 0
    ) -> CorrelationEstimator | None:
        n_waves = len(schema["grid"]["times"])
        match self._state["corr"]:
            case "ar1":
                return AutoregressiveQLS()
            case "exchangeable":
                return ExchangeableQLS(n_waves)
            case "tridiagonal":
                return TridiagonalQLS(n_waves)
            case "markov":
                return MarkovQLS()
        require_subjects(schema, n_subjects)
        return UnstructuredQLS(n_waves)


@public("sklong")
class QLSClassifier(outcomes.MarginalClassifier, QLS):
    """Quasi-least squares for a binary outcome: GEE whose working correlation is always positive definite.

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
    corr : {"ar1", "exchangeable", "tridiagonal", "markov", "unstructured"}
        The working correlation. Tridiagonal is zero beyond one wave apart, and markov decays with elapsed time.
    link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
        The link between the probability and the linear predictor.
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
    classes_ : ndarray of shape (2,)
        The sorted labels. The second is the event.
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
    Chaganty and Shults (1999). On eliminating the asymptotic bias in the quasi-least squares estimate of the
    correlation parameter. Journal of Statistical Planning and Inference 76, 145-161.

    Chaganty, Sabo and Deng (2012). Alternatives to mixture model analysis of correlated binomial data. ISRN Probability
    and Statistics.

    Examples
    --------
    >>> from sklong import QLSClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> qls = QLSClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> round(qls.alpha_, 2)
    0.39
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        corr: str = "ar1",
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


@public("sklong")
class QLSRegressor(outcomes.MarginalRegressor, QLS):
    """Quasi-least squares for real values, counts, positive values and proportions.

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
    corr : {"ar1", "exchangeable", "tridiagonal", "markov", "unstructured"}
        The working correlation. Tridiagonal is zero beyond one wave apart, and markov decays with elapsed time.
    family : {"gaussian", "poisson", "negative_binomial", "gamma", "binomial"}, default="gaussian"
        The variance function.
    link : str, optional
        By default the first of: identity, log, inverse (gaussian); log, identity (poisson, negative_binomial); log,
        inverse, identity (gamma); logit, probit, cloglog, log, identity (binomial).
    offset, exposure : str, optional
        Columns added to the linear predictor: the offset as it is, the exposure as its logarithm.
    trials : str, optional
        For the binomial family, the column of trials. y then holds successes or proportions; predictions are
        proportions.
    dispersion : float, optional
        k in the negative binomial's variance μ + kμ². By default it is estimated under independence.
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
    dispersion_ : float
        For the negative binomial family only.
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
    Chaganty and Shults (1999). On eliminating the asymptotic bias in the quasi-least squares estimate of the
    correlation parameter. Journal of Statistical Planning and Inference 76, 145-161.

    Chaganty, Sabo and Deng (2012). Alternatives to mixture model analysis of correlated binomial data. ISRN Probability
    and Statistics.

    Examples
    --------
    >>> from sklong import QLSRegressor
    >>> from sklong.datasets import load_epilepsy
    >>> df = load_epilepsy()
    >>> qls = QLSRegressor(subject="subject", time="period", family="poisson", corr="exchangeable")
    >>> round(qls.fit(df.drop(columns="seizures"), df["seizures"]).alpha_, 2)
    0.39
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        corr: str = "ar1",
        family: str = "gaussian",
        link: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        dispersion: float | None = None,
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
        self.corr = corr
        self.family = family
        self.link = link
        self.offset = offset
        self.exposure = exposure
        self.trials = trials
        self.dispersion = dispersion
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
