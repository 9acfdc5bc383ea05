"""QLSClassifier and QLSRegressor."""

from typing import Any

from sklong._base.correlations import require_subjects
from sklong._core.marginal import Fit, Rule
from sklong._gee import base, outcomes
from sklong._panel.design import SurveyDesign
from sklong._panel.panel import Schema
from sklong._public import public
from sklong._qls.chain import AutoregressiveQLS, MarkovQLS
from sklong._qls.linear import ExchangeableQLS, TridiagonalQLS
from sklong._qls.unstructured import UnstructuredQLS

TEXTS = {
    "corr_argument": """\
corr : {"ar1", "exchangeable", "tridiagonal", "markov", "unstructured"}
    The working correlation. Tridiagonal is zero beyond one wave apart, and markov decays with elapsed time.""",
    "marginal_arguments": base.ARGUMENTS,
    "marginal_attributes": base.ATTRIBUTES,
    "family_arguments": outcomes.FAMILY_ARGUMENTS,
}


class QLS(base.MarginalEstimator):
    _method = "QLS"
    _structures = ("ar1", "exchangeable", "tridiagonal", "markov", "unstructured")

    def _estimated_scale(self, fit: Fit) -> float:
        return fit.whitened_scale

    def _rule(self, schema: Schema, n_subjects: int) -> Rule | None:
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


@public("sklong", **TEXTS)
class QLSClassifier(outcomes.MarginalClassifier, QLS):
    """Quasi-least squares for a binary outcome: GEE whose working correlation is always positive definite.

    Parameters
    ----------
    {data arguments}
    {corr argument}
    link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
        The link between the probability and the linear predictor.
    {marginal arguments}
    {design argument}
    {history argument}
    {solver arguments}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The sorted labels. The second is the event.
    {marginal attributes}
    {result attributes}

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
        keep_history: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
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
        self.keep_history = keep_history
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose


@public("sklong", **TEXTS)
class QLSRegressor(outcomes.MarginalRegressor, QLS):
    """Quasi-least squares for real values, counts, positive values and proportions.

    Parameters
    ----------
    {data arguments}
    {corr argument}
    {family arguments}
    {marginal arguments}
    {design argument}
    {history argument}
    {solver arguments}

    Attributes
    ----------
    {marginal attributes}
    dispersion_ : float
        For the negative binomial family only.
    {result attributes}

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
        keep_history: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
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
        self.keep_history = keep_history
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
