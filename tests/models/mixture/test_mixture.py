import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import binom, multivariate_normal, norm
from sklearn.metrics import r2_score

from sklong import GEERegressor, LogitNormalBinomial, QLSBinomial
from sklong._data.reading import read_training
from sklong._engine.layout import Layout, Part
from sklong._models.mixture import estimator as module
from sklong._models.mixture.equations import BETA, MIXING, CountBlock, Mixture
from sklong._models.mixture.laplace import find_mode
from sklong._models.mixture.mixing import Mixing
from sklong._structures.logit_normal import mean_proportion
from sklong.datasets import make_binomial_panel
from sklong.exceptions import InferenceWarning
from tests.cases import KEYS
from tests.support import PEERS, close, load, numerical_jacobian

EGGS = load("sole_eggs")
EGG_KEYS = {"subject": "solution", "time": "tank", "formula": "salinity + temperature", "trials": "eggs"}
STRUCTURES = ["exchangeable", "ar1", "unstructured", "independence"]


def fitted(df, **arguments):
    return LogitNormalBinomial(**KEYS, trials="trials", formula="x1 + x2", **arguments).fit(df, df["y"])


def test_lme4():
    expected, model = PEERS["logit_normal"], LogitNormalBinomial(**EGG_KEYS).fit(EGGS, EGGS["hatched"])
    close(model.params_, expected["coef"], 5e-3)
    close(model.std_errors_, expected["se"], 5e-3)
    close([model.loglik_, model.scale_, model.alpha_], [expected[key] for key in ("loglik", "scale", "rho")], 5e-3)
    close(model.score(EGGS, EGGS["hatched"]), r2_score(EGGS["hatched"] / EGGS["eggs"], model.predict(EGGS)), 1e-12)


def literal_mode(mean, covariance, y, n):
    def loss(u):
        return -binom.logpmf(y, n, expit(u)).sum() - multivariate_normal.logpdf(u, mean, covariance)

    found = minimize(loss, mean, jac=lambda u: n * expit(u) - y + np.linalg.solve(covariance, u - mean), tol=1e-10)
    curvature = np.linalg.inv(covariance) + np.diag(n * expit(found.x) * expit(-found.x))
    return found.x, curvature, -found.fun - 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1]


@pytest.mark.parametrize("corr", STRUCTURES)
def test_likelihood_modes_and_forecasts_by_their_definitions(corr):
    df = make_binomial_panel(20, 3, corr="ar1", missed=0.15, random_state=0)
    model = fitted(df, corr=corr)
    modes, forecasts, loglik = model.subject_proba(df, df["y"])[:, 1], model.predict(df, observed=df["y"]), 0
    for _, rows in df.groupby("id"):
        mean = model.intercept_ + rows[["x1", "x2"]].to_numpy() @ model.coef_
        full = model.scale_ * model.working_correlation_[np.ix_(rows["wave"] - 1, rows["wave"] - 1)]
        y, n = rows["y"].to_numpy(), rows["trials"].to_numpy()
        mode, _, part = literal_mode(mean, full, y, n)
        loglik += part
        close(modes[rows.index], expit(mode), 1e-6)
        if len(rows) > 1:
            mode, curvature, _ = literal_mode(mean[:-1], full[:-1, :-1], y[:-1], n[:-1])
            slope = np.linalg.solve(full[:-1, :-1], full[-1, :-1])
            variance = full[-1, -1] - slope @ full[-1, :-1] + slope @ np.linalg.solve(curvature, slope)
            close(forecasts[rows.index[-1]], integral(mean[-1] + slope @ (mode - mean[:-1]), np.sqrt(variance)), 1e-6)
    close(model.loglik_, loglik, 1e-5)


def integral(centre, spread):
    return quad(lambda z: expit(centre + spread * z) * np.exp(-z * z / 2), -9, 9, epsabs=1e-13)[0] * norm.pdf(0)


@pytest.mark.parametrize("spread", [0.0, 0.5, 2.0, 15.0])
def test_marginal_predictions_integrate(spread):
    close(mean_proportion(np.array([-3.0, 0.7]), spread, spread), [integral(c, spread) for c in (-3, 0.7)], 1e-9)


@pytest.mark.parametrize("corr", STRUCTURES)
def test_scores_and_information_are_the_derivatives(corr):
    rng = np.random.default_rng(0)
    trials = rng.integers(0, 6, (12, 4)).astype(float)
    mixing = Mixing(corr, 1 if corr == "independence" else 4)
    counts = rng.binomial(trials.astype(int), 0.3).astype(float)
    rows, weight = np.arange(48).reshape(12, 4), rng.uniform(1, 2, (12, 1)) * np.ones(4)
    x, theta = rng.normal(size=(12, 4, 2)), mixing.start(1.3)
    block = CountBlock(subjects=np.arange(12), rows=rows, x=x, successes=counts, trials=trials, weight=weight)
    model = Mixture(mixing, Layout({BETA: Part.plain("ab"), MIXING: Part.plain(theta)}))
    at = np.concatenate([[0.3, -0.5], theta + 0.1 * rng.normal(size=len(theta))])
    sums, (left, right) = model.sums(block, at), model.information_factors(block, at)
    close(sums.score, numerical_jacobian(lambda p: model.sums(block, p).objective, at, 1e-4), 1e-5)
    by_subject = -numerical_jacobian(lambda p: model.scores(block, p), at, 1e-4)
    close(left.transpose(0, 2, 1) @ right, by_subject, 1e-5)
    close(sums.information, by_subject.sum(axis=0), 1e-5)


@pytest.mark.parametrize("corr", STRUCTURES)
def test_a_refit_in_small_blocks_with_zero_weights_is_the_fit_to_the_others(corr, monkeypatch):
    df = make_binomial_panel(40, 3, missed=0.15, random_state=0)
    expected = fitted(df[df["id"] > 10], corr=corr)
    monkeypatch.setattr(module, "BLOCK_CELLS", 1)
    model = fitted(df, corr=corr)
    panel = read_training(model._spec(), df, df["y"], None, None, None)
    estimate, sound = model._fit(panel).refit((df["id"].to_numpy()[panel.order] > 10) * 1.0)
    assert sound
    close(estimate, expected.params_, 1e-6)


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_truth_is_recovered(corr):
    df = make_binomial_panel(800, 4, corr=corr.replace("unstructured", "ar1"), alpha=0.6, missed=0.1, random_state=1)
    model = fitted(df, corr=corr)
    assert (np.abs(model.params_ - [0, 0.5, -0.5]) < 3 * model.std_errors_).all()
    close([model.scale_, model.working_correlation_[0, 1]], [1, 0.6], 0.08)
    close(model.predict(df).mean(), (df["y"] / df["trials"]).mean(), 0.003)
    close(fitted(df, corr=corr, cov_type="robust").std_errors_ / model.std_errors_, 1, 0.12)


@pytest.mark.parametrize("corr", STRUCTURES)
def test_no_overdispersion_gives_the_binomial_fit(corr):
    df = make_binomial_panel(60, 3, random_state=0)
    df["y"] = np.round(df["trials"] * expit(0.5 * df["x1"]))
    model = fitted(df, corr=corr)
    plain = GEERegressor(family="binomial", trials="trials", formula="x1 + x2", scale=1.0, cov_type="model")
    assert model.converged_
    assert "lower limit of 0" in " ".join(model.summary().notes)
    close(model.params_, plain.fit(df, df["y"]).params_, 1e-6)
    close(model.std_errors_, plain.std_errors_, 1e-6)


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_a_pure_random_intercept_converges_at_the_edge(corr):
    df = make_binomial_panel(60, 3, random_state=0)
    df["y"] = np.round(df["trials"] * expit(0.5 * df["x1"] + np.random.default_rng(0).normal(size=61)[df["id"]]))
    model = fitted(df, corr=corr)
    assert model.converged_
    close(model.working_correlation_, np.ones((3, 3)), 1e-6)
    assert np.isfinite(model.predict(df.assign(wave=df["wave"] + 2), observed=df["y"])).all()


def test_few_trials_warn():
    with pytest.warns(InferenceWarning, match="Laplace.*median row has 3 trials"):
        fitted(make_binomial_panel(100, 4, trials=3, random_state=0))


@pytest.mark.parametrize("estimator", [LogitNormalBinomial, QLSBinomial])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("hatched", 9999, "'hatched'.*not be above the trials in 'eggs'.*9999 at row 5"),
        ("hatched", -1, "'hatched'.*not be negative.*-1 at row 5"),
        ("hatched", 2.5, "'hatched'.*whole numbers.*2.5 at row 5"),
        ("eggs", 0, "'eggs' must be positive.*0 at row 5"),
        ("eggs", 900.5, "'eggs' must hold whole numbers.*900.5 at row 5"),
    ],
)
def test_impossible_counts_are_refused(estimator, column, value, message):
    df = EGGS.astype(float)
    df.loc[5, column] = value
    with pytest.raises(ValueError, match=message):
        estimator(**EGG_KEYS).fit(df, df["hatched"])


@pytest.mark.parametrize("estimator", [LogitNormalBinomial, QLSBinomial])
def test_trials_must_be_named_and_subjects_outnumber_waves(estimator):
    with pytest.raises(ValueError, match="name it in trials="):
        estimator().fit(EGGS, EGGS["hatched"])
    with pytest.raises(ValueError, match="4 waves for 3 subjects"):
        estimator(**EGG_KEYS, corr="unstructured").fit(EGGS[:12], EGGS["hatched"][:12])


@pytest.mark.parametrize("seed", range(3))
def test_the_sign_of_ar1_when_most_lags_are_even(seed):
    df = make_binomial_panel(60, 6, corr="ar1", alpha=-0.8, random_state=seed)
    close(fitted(df[(df["id"] < 7) | (df["wave"] % 2 == df["id"] % 2)], corr="ar1").alpha_, -0.8, 0.15)


def test_waves_never_seen_together_count_no_parameter():
    df = make_binomial_panel(60, 4, random_state=0)
    model = fitted(df[df["wave"] != 1 + 3 * (df["id"] % 2)], corr="unstructured")
    close(model.aic_ + 2 * model.loglik_, 2 * (3 + 1 + 5), 1e-9)


@pytest.mark.parametrize("corr", STRUCTURES)
def test_the_correlation_covers_the_whole_schedule(corr):
    df = make_binomial_panel(40, 3, random_state=0)
    whole = fitted(df, corr=corr, schedule=[1, 2, 3, 4]).working_correlation_
    assert whole.shape == (4, 4)
    close(whole[:3, :3], fitted(df, corr=corr).working_correlation_, 1e-9)


def test_rows_at_one_visit_do_not_see_each_other():
    df = make_binomial_panel(40, 3, random_state=0)
    tied = df.assign(wave=df["wave"].clip(upper=2))
    model, apart, last = fitted(tied, keep_history=False), fitted(df, keep_history=False), df["wave"] == 3
    close(model.params_, apart.params_, 1e-7)
    expected = apart.predict(df, observed=df["y"].where(df["wave"] == 1))
    close(model.predict(tied, observed=df["y"]), expected, 1e-7)
    assert np.abs(expected - apart.predict(df, observed=df["y"]))[last].max() > 0.01


def test_errors_at_a_correlation_of_rank_two_are_those_of_the_model_of_that_rank():
    df = make_binomial_panel(40, 4, trials=2, random_state=1)
    with pytest.warns(InferenceWarning, match="Laplace"):
        model = fitted(df, corr="unstructured")
    x = np.column_stack([np.ones(160), df[["x1", "x2"]]]).reshape(40, 4, 3)
    y, n = (df[name].to_numpy(float).reshape(40, 4) for name in ("y", "trials"))
    values, vectors = np.linalg.eigh(model.working_correlation_)
    angles = np.arctan2(*(vectors[:, 2:] * np.sqrt(values[2:])).T)

    def loglik(p):
        angle = np.append(0, p[4:])
        return find_mode(x @ p[:3], p[3] * np.cos(angle[:, None] - angle)[None], y, n).loglik.sum()

    at = np.concatenate([model.params_, [model.scale_], angles[1:] - angles[0]])
    hessian = numerical_jacobian(lambda p: numerical_jacobian(loglik, p, 1e-3), at, 1e-3)
    close(model.std_errors_, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:3], 1e-4)
