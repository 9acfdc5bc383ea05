"""Predictions against integrals on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, softmax

from sklong import MixedClassifier, MixedRegressor
from sklong.inference import marginal_intervals
from tests.cases import KEYS, predictions
from tests.support import close, numerical_jacobian

MEANS = {"binomial": expit, "poisson": np.exp, "gaussian": lambda eta: eta}


def simulated(family, n_subjects, times, slope):
    rng = np.random.default_rng(3)
    df = pd.DataFrame({"id": np.repeat(np.arange(n_subjects), len(times)), "wave": np.tile(times, n_subjects)})
    df["x"], df["w"] = rng.normal(size=len(df)), rng.uniform(-1, 1, len(df))
    effects = rng.normal(size=(n_subjects, 2))[df["id"]] * [2.0 if family == "binomial" else 0.7, slope]
    mean = MEANS[family](0.3 + 0.5 * df["x"] + effects[:, 0] + effects[:, 1] * df["w"])
    df["y"] = (
        rng.binomial(1, mean) if family == "binomial" else (rng.poisson if family == "poisson" else rng.normal)(mean)
    )
    return df.sample(frac=0.9, random_state=0)


def fitted(family, random, df):
    model = MixedClassifier() if family == "binomial" else MixedRegressor(family=family)
    return model.set_params(**KEYS, formula="x", random=random).fit(df, df["y"])


def literal(model, family, rows, y):
    """One subject's marginal and conditional means, and its most probable effects."""
    size, wave, factor = len(model.random_cov_), rows["wave"].to_numpy(), np.linalg.cholesky(model.random_cov_)
    eta = np.c_[np.ones(len(rows)), rows["x"]] @ model.params_["fixed"].to_numpy()
    loadings = np.c_[np.ones(len(rows)), rows["w"]][:, :size] @ factor

    def given(u):
        mean = MEANS[family](eta[:, None] + loadings @ u)
        if family == "gaussian":
            loglik = stats.norm.logpdf(y[:, None], mean, np.sqrt(model.scale_))
        else:
            loglik = (stats.bernoulli if family == "binomial" else stats.poisson).logpmf(y[:, None], mean)
        return mean, np.where(np.isnan(y)[:, None], 0, loglik)

    u = np.stack(np.meshgrid(*[np.linspace(-7, 7, 701 if size == 1 else 141)] * size)).reshape(size, -1)
    (mean, loglik), prior = given(u), -(u**2).sum(axis=0) / 2
    posterior = softmax(prior + (wave < wave[:, None]) @ loglik, axis=1)
    mode = minimize(lambda u: u @ u / 2 - given(u[:, None])[1].sum(), u[:, np.argmax(prior + loglik.sum(axis=0))]).x
    return mean @ softmax(prior), (mean * posterior).sum(axis=1), factor @ mode


@pytest.mark.parametrize("family", MEANS)
@pytest.mark.parametrize(
    ("random", "n_subjects", "times"), [("1", 15, np.arange(70)), ("1 + w", 80, [0, 0, 1, 1, 1, 2.5, 7, 7])]
)
def test_three_kinds_with_ties_and_unknown_outcomes(family, random, n_subjects, times):
    df = simulated(family, n_subjects, times, 0.8 * (random != "1"))
    model, y = fitted(family, random, df), df["y"].mask(df.index % 7 == 2)
    marginal, conditional = predictions(model, df)[:, -1], predictions(model, df, observed=y)[:, -1]
    effects = model.random_effects(df, y)
    for subject in range(3):
        at = (df["id"] == subject).to_numpy()
        expected = literal(model, family, df[at], y[at].to_numpy())
        close(marginal[at], expected[0], 1e-6)
        close(conditional[at], expected[1], 1e-4)
        close(effects.loc[subject], expected[2], 1e-4)

    fixed = model.intercept_ + model.coef_.ravel() * df["x"].to_numpy()
    own = (np.c_[np.ones(len(df)), df["w"]][:, : effects.shape[1]] * effects.loc[df["id"]].to_numpy()).sum(axis=1)
    method = model.subject_proba if family == "binomial" else model.subject_mean
    for average, eta in ((False, fixed + own), (True, fixed)):
        close(method(df, y, average_subject=average).reshape(len(df), -1)[:, -1], MEANS[family](eta), 1e-10)


def test_intervals_allow_for_the_variance():
    df = simulated("poisson", 60, np.arange(4), 0.0)
    model, x = fitted("poisson", "1", df), df["x"].to_numpy()[:5]
    slopes = numerical_jacobian(lambda p: np.exp(p[0] + p[1] * x + p[2] / 2), model.params_)
    expected = np.sqrt(np.diag(slopes @ model.cov_params_.to_numpy() @ slopes.T))
    close(marginal_intervals(model, df[:5])["std_error"], expected, 1e-6)


def test_a_forecast_depends_on_no_other_subject():
    df = simulated("binomial", 30, np.arange(20), 0.0)
    model = fitted("binomial", "1", df)
    other = df["y"].where(df["id"] == 4, 1 - df["y"])
    before, after = (model.predict_proba(df, observed=y)[df["id"] == 4] for y in (df["y"], other))
    np.testing.assert_array_equal(before, after)


def test_small_counts_give_the_same_by_tables_as_by_differences(monkeypatch):
    df = simulated("poisson", 40, np.arange(5), 0.5)
    quick = fitted("poisson", "1 + w", df)
    forecasts = quick.predict(df, observed=df["y"])
    monkeypatch.setattr("sklong._models.mixed.families._MODEST", -np.inf)
    precise = fitted("poisson", "1 + w", df)
    close(quick.params_, precise.params_, 1e-8)
    close(quick.std_errors_, precise.std_errors_, 1e-7)
    close(forecasts, precise.predict(df, observed=df["y"]), 1e-8)
