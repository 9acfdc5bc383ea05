"""GMMClassifier and GMMRegressor."""

from typing import Any

from sklong._arrays import Array
from sklong._base.predictors import PanelClassifier, PanelRegressor, two_columns
from sklong._data.design import SurveyDesign
from sklong._data.panel import Panel
from sklong._messages import check_choice
from sklong._models.gmm.base import GMMEstimator
from sklong._public import public
from sklong._structures.families import FAMILIES


@public("sklong")
class GMMClassifier(PanelClassifier, GMMEstimator):
    """The generalised method of moments for a binary outcome with time-dependent covariates.

    It estimates the same marginal coefficients as independence GEE, from more moments. Declare the covariates' types
    where you know them: intervals after ``moments="test"`` can cover far too rarely. Predictions are marginal only.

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
    link : {"logit", "probit"}, default="logit"
        The link between the probability and the linear predictor.
    moments : str, mask or dict, default="test"
        Which moments to use, each pairing a covariate at wave s with the residual at wave t. Type ``"I"`` keeps all,
        ``"II"`` s ≥ t (no feedback), ``"III"`` s = t and ``"IV"`` s ≤ t (no carry-over). ``"test"`` keeps s = t and
        those that no test rejects. A mask is a square array of zeros and ones, or a DataFrame labelled by time, with t
        in rows and s in columns. A dict gives each term or column its own choice. The intercept, and any term that a
        dict leaves out, is of type III.
    significance : float, default=0.05
        A tested moment is dropped if its p-value is below this, so a **larger** value is stricter.
    test_by : {"moment", "lag", "side"}, default="moment"
        Test each moment by its correlation, as Yin (2012) does; or jointly all of a term's moments at one lag; or
        jointly all with s < t and all with s > t, which picks a type. ``"side"`` gives by far the most honest
        intervals.
    first_step : {"gee", "identity"}, default="gee"
        Where the weight matrix is first evaluated: at independence GEE, or at the minimum under an identity weight,
        which depends on the covariates' units.
    steps : {"two", "iterated", "continuous"}, default="two"
        Evaluate the weight matrix once, renew it until the estimate settles, or let it move within the objective.
        Under a nonlinear link the first two may have no minimum; the third then stands in, with a warning.
    cov_type : {"windmeijer", "model", "bootstrap", "jackknife"}, default="windmeijer"
        Allow for the weight matrix being estimated; take it as known; resample subjects and repeat the whole fit,
        selection included; or leave out one subject at a time, keeping the moments, and use t. With ``cluster`` these
        work on whole clusters, and ``"model"`` is refused.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    n_resamples : int, default=200
        Resamples for the bootstrap.
    random_state : int or Generator, optional
        The bootstrap's seed.
    n_jobs : int, optional
        The most threads for a fit, and the bootstrap's parallel jobs, as in joblib. The result does not depend on it.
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
        The marginal coefficients, shaped as in scikit-learn's linear models.
    moment_tests_ : DataFrame
        One row per covariate and pair of waves: ``term, residual_wave, covariate_wave, correlation, p_value, used``.
        The test is NaN where it is impossible. Joint tests add ``joint_p_value``, which then decides ``used``.
    n_moments_ : int
        Distinct moments: the rank of their covariance.
    hansen_j_, hansen_p_ : float
        Hansen's test that all moments used are valid. The p-value is NaN unless moments outnumber coefficients. With
        ``cluster`` or ``design`` it comes from F, and both are NaN if the independent units are too few.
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
    Yin (2012). Correlated GMM logistic regression models with time-dependent covariates and valid estimating equations.
    Master's thesis, Arizona State University.

    Lai and Small (2007). Marginal regression analysis of longitudinal data with time-dependent covariates: a
    generalized method-of-moments approach. Journal of the Royal Statistical Society, Series B 69, 79-99.

    Windmeijer (2005). A finite sample correction for the variance of linear efficient two-step GMM estimators. Journal
    of Econometrics 126, 25-51.

    Examples
    --------
    >>> from sklong import GMMClassifier
    >>> from sklong.datasets import load_wage_panel
    >>> df = load_wage_panel().query("year <= 1982")
    >>> gmm = GMMClassifier(subject="id", time="year", formula="lwage + married", moments="II").fit(df, df["union"])
    >>> gmm.params_.round(3).to_dict()
    {'Intercept': -2.5, 'lwage': 0.855, 'married': 0.049}
    >>> gmm.n_moments_, round(gmm.hansen_p_, 2)
    (15, 0.63)
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        link: str = "logit",
        moments: Any = "test",
        significance: float = 0.05,
        test_by: str = "moment",
        first_step: str = "gee",
        steps: str = "two",
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "windmeijer",
        design: SurveyDesign | None = None,
        n_resamples: int = 200,
        random_state: Any = None,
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
        self.link = link
        self.moments = moments
        self.significance = significance
        self.test_by = test_by
        self.first_step = first_step
        self.steps = steps
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.cov_type = cov_type
        self.design = design
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _model(self) -> tuple[str, str]:
        check_choice("link", self.link, ("logit", "probit"))
        return "bernoulli", self.link

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(self._means(panel, params))]


@public("sklong")
class GMMRegressor(PanelRegressor, GMMEstimator):
    """The generalised method of moments for real values and counts with time-dependent covariates.

    Its moments are chosen as for `GMMClassifier`, with the same caution about ``moments="test"``.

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
    family : {"gaussian", "poisson"}, default="gaussian"
        Gaussian has the identity link and poisson the log link. Neither assumes a variance.
    moments : str, mask or dict, default="test"
        Which moments to use, each pairing a covariate at wave s with the residual at wave t. Type ``"I"`` keeps all,
        ``"II"`` s ≥ t (no feedback), ``"III"`` s = t and ``"IV"`` s ≤ t (no carry-over). ``"test"`` keeps s = t and
        those that no test rejects. A mask is a square array of zeros and ones, or a DataFrame labelled by time, with t
        in rows and s in columns. A dict gives each term or column its own choice. The intercept, and any term that a
        dict leaves out, is of type III.
    significance : float, default=0.05
        A tested moment is dropped if its p-value is below this, so a **larger** value is stricter.
    test_by : {"moment", "lag", "side"}, default="moment"
        Test each moment by its correlation, as Yin (2012) does; or jointly all of a term's moments at one lag; or
        jointly all with s < t and all with s > t, which picks a type. ``"side"`` gives by far the most honest
        intervals.
    first_step : {"gee", "identity"}, default="gee"
        Where the weight matrix is first evaluated: at independence GEE, or at the minimum under an identity weight,
        which depends on the covariates' units.
    steps : {"two", "iterated", "continuous"}, default="two"
        Evaluate the weight matrix once, renew it until the estimate settles, or let it move within the objective.
        Under a nonlinear link the first two may have no minimum; the third then stands in, with a warning.
    cov_type : {"windmeijer", "model", "bootstrap", "jackknife"}, default="windmeijer"
        Allow for the weight matrix being estimated; take it as known; resample subjects and repeat the whole fit,
        selection included; or leave out one subject at a time, keeping the moments, and use t. With ``cluster`` these
        work on whole clusters, and ``"model"`` is refused.
    design : SurveyDesign, optional
        Survey weights, strata and clusters, for design-based standard errors.
    n_resamples : int, default=200
        Resamples for the bootstrap.
    random_state : int or Generator, optional
        The bootstrap's seed.
    n_jobs : int, optional
        The most threads for a fit, and the bootstrap's parallel jobs, as in joblib. The result does not depend on it.
    max_iter : int
        The most iterations. Reaching it gives a ``ConvergenceWarning``.
    tol : float
        Stop once a step moves the fitted values by less than this, in units of the residuals' spread.
    verbose : int, default=0
        Print each iteration to standard error.

    Attributes
    ----------
    coef_, intercept_ : ndarray or float
        The marginal coefficients, shaped as in scikit-learn's linear models.
    moment_tests_ : DataFrame
        One row per covariate and pair of waves: ``term, residual_wave, covariate_wave, correlation, p_value, used``.
        The test is NaN where it is impossible. Joint tests add ``joint_p_value``, which then decides ``used``.
    n_moments_ : int
        Distinct moments: the rank of their covariance.
    hansen_j_, hansen_p_ : float
        Hansen's test that all moments used are valid. The p-value is NaN unless moments outnumber coefficients. With
        ``cluster`` or ``design`` it comes from F, and both are NaN if the independent units are too few.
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
    Yin (2012). Correlated GMM logistic regression models with time-dependent covariates and valid estimating equations.
    Master's thesis, Arizona State University.

    Lai and Small (2007). Marginal regression analysis of longitudinal data with time-dependent covariates: a
    generalized method-of-moments approach. Journal of the Royal Statistical Society, Series B 69, 79-99.

    Windmeijer (2005). A finite sample correction for the variance of linear efficient two-step GMM estimators. Journal
    of Econometrics 126, 25-51.

    Examples
    --------
    >>> from sklong import GMMRegressor
    >>> from sklong.datasets import make_gmm_panel
    >>> df = make_gmm_panel(1000, 4, types=["II", "IV"], coef=0.5, random_state=0)
    >>> gmm = GMMRegressor(subject="id", time="wave", moments={"x1": "II", "x2": "IV"})
    >>> gmm.fit(df.drop(columns="y"), df["y"]).coef_.round(1).tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        family: str = "gaussian",
        moments: Any = "test",
        significance: float = 0.05,
        test_by: str = "moment",
        first_step: str = "gee",
        steps: str = "two",
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str = "windmeijer",
        design: SurveyDesign | None = None,
        n_resamples: int = 200,
        random_state: Any = None,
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
        self.family = family
        self.moments = moments
        self.significance = significance
        self.test_by = test_by
        self.first_step = first_step
        self.steps = steps
        self.fit_intercept = fit_intercept
        self.missing = missing
        self.cov_type = cov_type
        self.design = design
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _model(self) -> tuple[str, str]:
        check_choice("family", self.family, ("gaussian", "poisson"))
        return self.family, FAMILIES[self.family].links[0]

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [self._means(panel, params)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family == "poisson"
        return tags
