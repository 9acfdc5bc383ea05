"""Penalties, corrections and clusters, each against the regressions that the model consists of."""

import re
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from sklong import GEEClassifier, TransitionClassifier
from sklong._models.transition.odds_ratios import both_move
from sklong.datasets import make_transition_panel
from tests.cases import KEYS
from tests.support import close

DF = make_transition_panel(40, 5, missed=0.1, random_state=1).assign(clinic=lambda df: df["id"] % 13)
SEPARATED = DF.assign(z=DF["y1"].groupby(DF["id"]).shift(-1).fillna(0) * (DF["id"] % 2))


def _steps(df):
    return df.merge(df.assign(wave=df["wave"] - 1), on=["id", "wave"], suffixes=("", "_next"))


def _regressions(df):
    steps, first = _steps(df), df[df["wave"] == 1]
    yield ("baseline", "y1"), first, first["y1"]
    for state in (0, 1):
        rows = steps[steps["y1"] == state]
        yield ("transition", f"y1: {state} -> {1 - state}"), rows, (rows["y1_next"] != state).astype(int)


def _jeffreys(params, x, y):
    eta = x @ params
    return -log_expit((2 * y - 1) * eta).sum() - np.linalg.slogdet((x.T * expit(eta) * expit(-eta)) @ x)[1] / 2


def test_firth_maximises_each_penalised_likelihood():
    model = TransitionClassifier(**KEYS, formula="x + z", penalty="firth").fit(SEPARATED, DF["y1"])
    for key, rows, y in _regressions(SEPARATED):
        x = np.column_stack([np.ones(len(y)), rows[["x", "z"]]])
        close(model.params_[key], minimize(_jeffreys, np.zeros(3), (x, y.to_numpy()), jac="3-point", tol=1e-9).x, 1e-5)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
def test_firth_with_two_responses_solves_the_literal_equations():
    model = TransitionClassifier(**KEYS, formula="x + z", penalty="firth").fit(SEPARATED, DF[["y1", "y2"]])
    parts = []
    for row in _steps(SEPARATED).itertuples():
        x = np.zeros((2, 2, 2, 3))
        x[0, 0, row.y1] = x[1, 1, row.y2] = 1, row.x, row.z
        mean = expit((x := x.reshape(2, 12)) @ model.params_["transition"])
        covariance, slopes = np.diag(mean * (1 - mean)), x * (mean * (1 - mean))[:, None]
        covariance[0, 1] = covariance[1, 0] = both_move(*mean, model.log_odds_ratio_[0, row.y1, row.y2]) - mean.prod()
        moved = np.array([row.y1 != row.y1_next, row.y2 != row.y2_next])
        parts.append((x, slopes, slopes.T @ np.linalg.inv(covariance), mean, moved))
    bread = np.linalg.inv(sum(left @ slopes for _, slopes, left, _, _ in parts))
    close(sum(left @ (y - p) + x.T @ (np.diag(d @ bread @ left) * (0.5 - p)) for x, d, left, p, y in parts), 0, 1e-5)


def test_l2_is_ridge_regression_on_the_rows_at_risk():
    model = TransitionClassifier(**KEYS, formula="x + z", l2=0.1).fit(SEPARATED, DF["y1"])
    for key, rows, y in _regressions(SEPARATED):
        theirs = LogisticRegression(C=10 / len(y), solver="newton-cholesky", tol=1e-12).fit(rows[["x", "z"]], y)
        close(model.params_[key], np.r_[theirs.intercept_, theirs.coef_[0]], 1e-7)


@pytest.mark.filterwarnings("ignore")
def test_separation_names_the_cure_and_bounds_the_forecasts():
    df = SEPARATED.assign(z=np.where(DF["wave"] == 1, DF["y1"], SEPARATED["z"]))
    with pytest.warns(ConvergenceWarning, match='Separation.*penalty="firth"'):
        model = TransitionClassifier(**KEYS, formula="z").fit(df, df["y1"])
    for observed in (None, df["y1"]):
        close(model.predict_proba(df, observed=observed).min(), 0.001, 1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(12))
def test_the_separation_warning_counts_every_term_that_ran_away(seed):
    df = make_transition_panel(10, 3, random_state=seed).assign(z=lambda df: np.sin(df.index))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = TransitionClassifier(**KEYS, formula="x + z").fit(df, df["y1"])
    said = " ".join(str(each.message) for each in caught if str(each.message).startswith("Separation"))
    counted = said.count("'") // 2 + sum(map(int, re.findall(r"and (\d+) more", said)))
    assert counted == (model.std_errors_ > 1000).sum()


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("cov_type", ["robust", "mancl_derouen", "kauermann_carroll", "fay_graubard", "jackknife"])
def test_corrections_by_cluster_are_those_of_each_regression(cov_type):
    shared = {**KEYS, "formula": "x", "cluster": "clinic", "cov_type": cov_type}
    model = TransitionClassifier(**shared).fit(DF, DF["y1"])
    for key, rows, y in _regressions(DF):
        close(model.std_errors_[key], GEEClassifier(**shared).fit(rows, y).std_errors_, 1e-6)
    assert ("t with 11 degrees" in str(model.summary())) == (cov_type != "robust")
