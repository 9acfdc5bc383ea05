"""GEEClassifier and GEERegressor."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.design import SurveyDesign
from sklong._data.dropout import Dropout
from sklong._data.panel import Schema
from sklong._messages import check_number, listing, show
from sklong._models.gee import base, outcomes
from sklong._public import public
from sklong._structures import moments
from sklong._structures.estimation import CorrelationEstimator
from sklong._structures.nested import NestedMoments
from sklong._structures.odds_ratios import RawOddsRatios


class _GEE(base.MarginalEstimator):
    _method = "GEE"
    _structures: ClassVar[tuple[str, ...]] = (
        "independence",
        "exchangeable",
        "ar1",
        "markov",
        "toeplitz",
        "unstructured",
        *base.ACROSS,
    )

    max_lag: int | None

    def _structure(self) -> str:
        if self.max_lag is not None:
            check_number("max_lag", self.max_lag, 1, whole=True)
        return "fixed" if np.ndim(self.corr) else super()._structure()

    def _correlation_estimator(
        self, schema: Schema, n_subjects: int, n_clusters: int = 0
    ) -> CorrelationEstimator | None:
        waves = schema["grid"]["labels"]
        match self._state["corr"]:
            case "exchangeable":
                return moments.ExchangeableMoments()
            case "ar1":
                return moments.AutoregressiveMoments()
            case "markov":
                return moments.MarkovMoments()
            case "toeplitz":
                return moments.ToeplitzMoments(len(waves), min(self.max_lag or len(waves), len(waves) - 1))
            case "unstructured":
                return moments.UnstructuredMoments(len(waves))
            case "fixed":
                return moments.Fixed(_fixed_matrix(self.corr, waves))
            case "nested":
                return NestedMoments(n_clusters, 1, by_wave=False)
            case "block_exchangeable":
                return NestedMoments(n_clusters, len(waves), by_wave=True)
            case "odds_ratio" | "odds_ratio_unstructured":
                return RawOddsRatios(len(waves), common=self._state["corr"] == "odds_ratio")
        return None


def _fixed_matrix(corr: Any, waves: pd.Index) -> Array:
    size = len(waves)
    if isinstance(corr, pd.DataFrame) and corr.index.equals(corr.columns) and list(corr.index) != list(range(size)):
        at = corr.index.get_indexer(waves)
        if (at < 0).any():
            raise ValueError(f"corr has no row for the wave {show(waves[at < 0][0])}. Label it with the times.")
        at = np.concatenate([at, np.arange(at.max() + 1, len(corr))])  # later waves serve forecasts
        corr, size = corr.iloc[at, at], len(at)
    matrix = np.array(corr, dtype=float)
    if matrix.shape != (size, size):
        raise ValueError(
            f"A fixed corr needs one row and column per wave, but it has shape {matrix.shape} and there are {size} "
            f"waves ({listing(waves)}). A DataFrame labelled by time may cover more waves than the data."
        )
    symmetric = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not symmetric or np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise ValueError("A fixed corr must be symmetric and positive definite, with ones on its diagonal.")
    return (matrix + matrix.T) / 2


@public("sklong")
class GEEClassifier(outcomes.MarginalClassifier, _GEE):
    """Generalised estimating equations for a binary outcome.

    Coefficients are population-averaged. Their robust standard errors hold whether or not the working correlation is
    right; conditional predictions do depend on it.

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
    corr : str or array-like, default="independence"
        The working correlation: ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"markov"`` (decays with elapsed
        time), ``"toeplitz"``, ``"unstructured"``, or a fixed matrix with one row per wave. A DataFrame is matched to
        the waves by its labels, and may cover more of them.
        With ``cluster``, ``"nested"`` has one correlation within a subject and one between a cluster's subjects, and
        ``"block_exchangeable"`` splits the second into the same wave and different waves.
        ``"odds_ratio"`` has one odds ratio between any two waves, and ``"odds_ratio_unstructured"`` one for each two.
    max_lag : int, optional
        Under toeplitz, the correlation is zero past this lag. By default every lag is estimated.
    link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
        The link between the probability and the linear predictor.
    df_correction : bool, default=True
        Take the number of coefficients off the divisors of the scale and of moment estimates of correlation, as R's gee
        does. ``False`` follows geepack.
    scale : float, optional
        A fixed scale for the model-based covariance. By default it is estimated, for every family.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
    penalty : {"firth"}, optional
        Firth's penalty, for the logit link. It keeps the estimates finite under separation, and holds the scale at 1.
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
    alpha_ : float, Series or None
        The correlation's parameter, if it has just one. Under markov it is the correlation one unit of time apart.
        A labelled Series holds intraclass correlations, or the odds ratio of each two waves.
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
    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73, 13-22.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> gee.params_.round(3).to_dict()
    {'Intercept': -1.898, 'age': -0.115, 'smoke': 0.244}
    >>> gee.predict_proba(df, observed=df["wheeze"])[:4, 1].round(2).tolist()
    [0.16, 0.08, 0.08, 0.07]
    """

    _structures = (*_GEE._structures, "odds_ratio", "odds_ratio_unstructured")

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        corr: Any = "independence",
        max_lag: int | None = None,
        link: str = "logit",
        df_correction: bool = True,
        scale: float | None = None,
        l2: float = 0.0,
        penalty: str | None = None,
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
        self.corr = corr
        self.max_lag = max_lag
        self.link = link
        self.df_correction = df_correction
        self.scale = scale
        self.l2 = l2
        self.penalty = penalty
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
class GEERegressor(outcomes.MarginalRegressor, _GEE):
    """Generalised estimating equations for real values, counts, positive values and proportions.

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
    corr : str or array-like, default="independence"
        The working correlation: ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"markov"`` (decays with elapsed
        time), ``"toeplitz"``, ``"unstructured"``, or a fixed matrix with one row per wave. A DataFrame is matched to
        the waves by its labels, and may cover more of them.
        With ``cluster``, ``"nested"`` has one correlation within a subject and one between a cluster's subjects, and
        ``"block_exchangeable"`` splits the second into the same wave and different waves.
    max_lag : int, optional
        Under toeplitz, the correlation is zero past this lag. By default every lag is estimated.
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
    penalty : {"firth"}, optional
        Firth's penalty, for the logit link. It keeps the estimates finite under separation, and holds the scale at 1.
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
    alpha_ : float, Series or None
        The correlation's parameter, if it has just one. Under markov it is the correlation one unit of time apart.
        A labelled Series holds intraclass correlations, or the odds ratio of each two waves.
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
    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73, 13-22.

    Examples
    --------
    >>> from sklong import GEERegressor
    >>> from sklong.datasets import load_epilepsy
    >>> df = load_epilepsy()
    >>> gee = GEERegressor(subject="subject", time="period", family="poisson", corr="exchangeable")
    >>> gee.fit(df.drop(columns="seizures"), df["seizures"]).params_.round(2).to_dict()
    {'Intercept': 1.71, 'trt[T.progabide]': -0.02, 'lbase': 1.22, 'lage': 0.58}
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        corr: Any = "independence",
        max_lag: int | None = None,
        family: str = "gaussian",
        link: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        dispersion: float | None = None,
        df_correction: bool = True,
        scale: float | None = None,
        l2: float = 0.0,
        penalty: str | None = None,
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
        self.corr = corr
        self.max_lag = max_lag
        self.family = family
        self.link = link
        self.offset = offset
        self.exposure = exposure
        self.trials = trials
        self.dispersion = dispersion
        self.df_correction = df_correction
        self.scale = scale
        self.l2 = l2
        self.penalty = penalty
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
