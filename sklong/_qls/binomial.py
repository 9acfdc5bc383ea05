"""QLSBinomial."""

from typing import Any

import numpy as np

from sklong._base.predictors import ProportionRegressor
from sklong._core.arrays import Array
from sklong._core.links import LINKS
from sklong._core.marginal import Fit
from sklong._notes import note
from sklong._panel import ranges
from sklong._panel.design import SurveyDesign
from sklong._panel.messages import check_choice, count
from sklong._panel.panel import Panel
from sklong._public import public
from sklong._qls.estimators import QLS, TEXTS


@public("sklong", **TEXTS)
class QLSBinomial(ProportionRegressor, QLS):
    """Quasi-least squares on the logits or probits of observed proportions, after Chaganty, Sabo and Deng.

    y counts successes. A row with none or all has one half added to its successes and to its failures. Predictions
    transform the fitted line back, so they are median proportions, not means.

    Parameters
    ----------
    {data arguments}
    trials : str or int
        The column of X with the number of trials.
    {corr argument}
    link : {"logit", "probit"}, default="logit"
        The transformation of the proportions.
    {marginal arguments}
    {design argument}
    {history argument}
    {solver arguments}

    Attributes
    ----------
    {marginal attributes}
    {result attributes}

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
        keep_history: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        verbose: int = 0,
    ) -> None:
        self.subject = subject
        self.time = time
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
        self.keep_history = keep_history
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _family(self) -> str:
        return "gaussian"

    def _link(self) -> str:
        check_choice("link", self.link, ("logit", "probit"))
        return "identity"

    def _outcome(self, panel: Panel, learn: bool) -> Array:
        successes = panel.y[:, 0]
        share, trials = ranges.proportions(panel, successes), panel.numbers["trials"]
        extreme = (share == 0) | (share == 1)
        link = self.link if learn else self._report["link"]
        if learn and extreme.any():
            note(
                f"{count(int(extreme.sum()), 'row')} with no successes or no failures would have no {link}, so one "
                "half (0.5) was added to both counts there."
            )
        return LINKS[link].link(np.where(extreme, (successes + 0.5) / (trials + 1), share))

    def _fit(self, panel: Panel) -> None:
        super()._fit(panel)
        self._report["link"] = self.link

    def _facts(self, fit: Fit) -> dict[str, str]:
        return super()._facts(fit) | {"Family": f"linear in the {self.link} of the observed proportion"}

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [LINKS[self._report["link"]].mean(self._means(panel, params))]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [LINKS[self._report["link"]].mean(self._conditional_means(panel))]
