from dataclasses import replace

import numpy as np
from sklearn.base import RegressorMixin

from sklong import LogitNormalBinomial, QLSBinomial, QLSClassifier, QLSRegressor
from sklong._base.estimator import PanelEstimator
from tests.cases import KEYS, Case


class OfFifty:
    """scikit-learn's checks have no column of trials. This turns their y into successes in 50, after it is read."""

    def _spec(self):
        return replace(PanelEstimator._spec(self), dependence="corr")

    def _fit(self, panel):
        panel.schema = panel.schema | {"numbers": {"trials": "fifty"}}
        panel.numbers["trials"] = np.full(len(panel), 50.0)
        panel.y = np.round(25 + 20 * np.tanh(panel.y / 3))
        super()._fit(panel)

    def predict(self, X):
        return super().predict(X) * 7.5 - 3.75

    def score(self, X, y):
        return RegressorMixin.score(self, X, y)


class QLSBinomialOfFifty(OfFifty, QLSBinomial):
    pass


class MixtureOfFifty(OfFifty, LogitNormalBinomial):
    pass


CASES = [
    Case("qls-ar1", QLSClassifier(**KEYS), "event"),
    Case("qls-tridiagonal", QLSRegressor(**KEYS, corr="tridiagonal"), "real"),
    Case("qls-markov", QLSRegressor(**KEYS, corr="markov", family="poisson"), "count"),
    Case("qls-exchangeable", QLSClassifier(**KEYS, corr="exchangeable"), "event"),
    Case("qls-binomial", QLSBinomial(**KEYS, trials="n"), "successes", ["n"]),
    Case("mixture-ar1", LogitNormalBinomial(**KEYS, trials="n", corr="ar1"), "successes", ["n"]),
]
CHECKED = [QLSClassifier(), QLSRegressor(corr="unstructured"), QLSBinomialOfFifty(), MixtureOfFifty()]
IMPOSSIBLE = {
    name: {"check_regressors_no_decision_function": "it predicts proportions, and predict_proba gives them too"}
    for name in ("QLSBinomialOfFifty", "MixtureOfFifty")
}
