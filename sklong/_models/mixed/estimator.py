"""MixedClassifier and MixedRegressor."""

from dataclasses import replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._base.predictors import PanelClassifier, PanelRegressor, two_columns
from sklong._data import ranges
from sklong._data.design import SurveyDesign
from sklong._data.panel import MAIN, Panel
from sklong._data.reading import Spec
from sklong._messages import check_choice
from sklong._models.mixed.base import MixedEstimator
from sklong._public import public
from sklong._structures.families import Binomial


@public("sklong")
class MixedClassifier(PanelClassifier, MixedEstimator):
    """Logistic regression with normal random effects for each subject, by maximum likelihood.

    Coefficients are subject-specific, and so further from 0 than GEE's. Marginal predictions integrate the effects out,
    and conditional ones integrate over their posterior given the earlier waves.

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
    random : str, default="1"
        A formula for each subject's random effects, such as ``"1 + month"`` for an intercept and a slope. They may have
        any covariance. ``"0"`` means none, for a likelihood ratio test.
    n_nodes : int, optional
        Nodes of adaptive Gauss-Hermite quadrature for each effect; 1 is Laplace's approximation. By default they are
        added until the estimates settle, and the summary counts them.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
    cov_type : str, optional
        ``"model"``, ``"robust"``, or for few subjects ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"morel"`` or ``"jackknife"``. Those five use t. The default is ``"model"``, but ``"robust"`` with ``cluster``
        or unequal weights.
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
    classes_ : ndarray of shape (2,)
        The sorted labels. The second is the event.
    coef_, intercept_ : ndarray or float
        The coefficients on the coded terms, shaped as in scikit-learn's linear models.
    random_cov_ : DataFrame
        The covariance of the random effects, by term of ``random``. It may be zero or singular.
    scale_ : float
        Always 1.
    loglik_, aic_, bic_ : float
        The log-likelihood and its criteria. BIC counts subjects.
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
    ``params_`` is indexed by part and term. ``"fixed"`` has the coefficients, and ``"random"`` the variances and
    covariances. A variance of 0 has standard error NaN.

    References
    ----------
    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. Biometrika 81, 624-629.

    Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models using lme4. Journal of
    Statistical Software 67(1), 1-48.

    Examples
    --------
    >>> from sklong import MixedClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> model = MixedClassifier(subject="id", time="age", formula="age + smoke").fit(df, df["wheeze"])
    >>> model.params_["fixed"].round(2).to_dict()
    {'Intercept': -3.1, 'age': -0.18, 'smoke': 0.4}
    >>> model.params_["random"].round(2).to_dict()
    {'var(Intercept)': 4.69}
    """

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        random: str = "1",
        n_nodes: int | None = None,
        l2: float = 0.0,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str | None = None,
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
        self.random = random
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

    def _family(self) -> str:
        return "binomial"

    def _spec(self) -> Spec:
        return replace(super()._spec(), target="binary")

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(self._means(panel, params))]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [two_columns(self._conditional_means(panel))]

    def _bounded(self, proba: Array) -> Array:
        """After separation no probability is certain. The delta method, which needs the slopes, bypasses this."""
        return two_columns(np.clip(proba[:, 1], *Binomial.forecast_range)) if self._state["separated"] else proba

    def _outputs(self, X: Any, observed: Any, groups: Any, time: Any) -> list[Array]:
        return [self._bounded(part) for part in super()._outputs(X, observed, groups, time)]

    def subject_proba(
        self, X: Any, y: Any, *, average_subject: bool = False, groups: Any = None, time: Any = None
    ) -> Array:
        """Probabilities given the subject's fitted random effects.

        The effects are fitted to all the subject's outcomes, **the row's own included**. Use this to describe a sample,
        never to score a model: ``predict_proba(X, observed=y)`` is the forecast.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        y : array-like of shape (n_rows,)
            Their outcomes, NaN where not known. The subject's other waves in the training data count too.
        average_subject : bool, default=False
            Set the random effects to 0.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows, 2)
        """
        return self._bounded(two_columns(self._subject_means(X, y, average_subject, groups, time)))


@public("sklong")
class MixedRegressor(PanelRegressor, MixedEstimator):
    """Linear or Poisson regression with normal random effects for each subject.

    Coefficients are subject-specific. Marginal predictions integrate the effects out, and conditional ones integrate
    over their posterior given the earlier waves.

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
    random : str, default="1"
        A formula for each subject's random effects, such as ``"1 + month"`` for an intercept and a slope. They may have
        any covariance. ``"0"`` means none, for a likelihood ratio test.
    family : {"gaussian", "poisson"}, default="gaussian"
        The outcome's law given the effects, under the identity link or the log link.
    offset, exposure : str, optional
        Columns added to the linear predictor: the offset as it is, the exposure as its logarithm.
    reml : bool, default=True
        For the gaussian family, maximise the restricted likelihood, whose variances allow for the estimated
        coefficients. Comparing likelihoods between formulas needs ``False``. Poisson fits are by maximum likelihood.
    n_nodes : int, optional
        Nodes of adaptive Gauss-Hermite quadrature for each effect; 1 is Laplace's approximation. By default they are
        added until the estimates settle, and the summary counts them.
    l2 : float, default=0.0
        A ridge penalty of ``l2 / 2 * sum(coef_ ** 2)`` per row, like ``alpha`` in scikit-learn's ``PoissonRegressor``.
    cov_type : str, optional
        ``"model"``, ``"robust"``, or for few subjects ``"mancl_derouen"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
        ``"morel"`` or ``"jackknife"``. Those five use t. The default is ``"model"``, but ``"robust"`` with ``cluster``
        or unequal weights.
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
    coef_, intercept_ : ndarray or float
        The coefficients on the coded terms, shaped as in scikit-learn's linear models.
    random_cov_ : DataFrame
        The covariance of the random effects, by term of ``random``. It may be zero or singular.
    scale_ : float
        The residual variance, or 1 for the Poisson family.
    loglik_, aic_, bic_ : float
        The log-likelihood, restricted under REML, and its criteria. BIC counts subjects.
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
    ``params_`` is indexed by part and term. ``"fixed"`` has the coefficients, and ``"random"`` the variances and
    covariances. A variance of 0 has standard error NaN.

    References
    ----------
    Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models using lme4. Journal of
    Statistical Software 67(1), 1-48.

    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature. Biometrika 81, 624-629.

    Examples
    --------
    >>> from sklong import MixedRegressor
    >>> from sklong.datasets import load_dietox
    >>> df = load_dietox()
    >>> model = MixedRegressor(subject="pig", time="time", formula="time + cu", random="1 + time").fit(df, df["weight"])
    >>> model.params_["random"].round(2).to_dict()
    {'var(Intercept)': 19.35, 'var(time)': 0.42, 'cov(Intercept, time)': 0.27, 'residual variance': 6.04}
    """

    _takes_offset = True

    def __init__(
        self,
        *,
        subject: Any = None,
        time: Any = None,
        schedule: Any = None,
        cluster: Any = None,
        formula: str | None = None,
        random: str = "1",
        family: str = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        reml: bool = True,
        n_nodes: int | None = None,
        l2: float = 0.0,
        fit_intercept: bool = True,
        missing: str = "raise",
        cov_type: str | None = None,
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
        self.random = random
        self.family = family
        self.offset = offset
        self.exposure = exposure
        self.reml = reml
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

    def _family(self) -> str:
        check_choice("family", self.family, ("gaussian", "poisson"))
        return self.family

    def _spec(self) -> Spec:
        spec = super()._spec()
        if self.exposure is not None and self.family != "poisson":
            raise ValueError(
                'exposure needs the log link. Set family="poisson", or give a column that is already on the scale of '
                "y as offset=."
            )
        return replace(spec, numbers={"offset": self.offset, "exposure": self.exposure})

    def _outcome(self, panel: Panel, family: str) -> Array:
        ranges.check_family(panel, panel.y[:, 0], family)
        return panel.y[:, 0]

    def _offset(self, panel: Panel) -> Array:
        total, in_formula = super()._offset(panel) + panel.numbers.get("offset", 0.0), panel.columns[MAIN].offset
        if in_formula is not None:
            total += in_formula[panel.order]
        return total + np.log(ranges.positive(panel, "exposure")) if "exposure" in panel.numbers else total

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [self._means(panel, params)]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [self._conditional_means(panel)]

    def subject_mean(
        self, X: Any, y: Any, *, average_subject: bool = False, groups: Any = None, time: Any = None
    ) -> Array:
        """Expected outcomes given the subject's fitted random effects.

        The effects are fitted to all the subject's outcomes, **the row's own included**. Use this to describe a sample,
        never to score a model: ``predict(X, observed=y)`` is the forecast.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Rows in any order.
        y : array-like of shape (n_rows,)
            Their outcomes, NaN where not known. The subject's other waves in the training data count too.
        average_subject : bool, default=False
            Set the random effects to 0.
        groups, time : array-like of shape (n_rows,), optional
            The keys, if ``fit`` took them as arguments.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._subject_means(X, y, average_subject, groups, time)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
