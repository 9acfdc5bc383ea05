import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from sklong import GEEClassifier, GEERegressor
from sklong._structures.links import LINKS
from sklong.datasets import make_correlated_panel
from sklong.exceptions import CorrelationWarning, DataWarning
from tests import literal
from tests.cases import KEYS, panel
from tests.support import METHODS, PEERS, close, load, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
OHIO = {"subject": "id", "time": "age", "formula": "age + smoke"}
MODEL = {**KEYS, "formula": "x1 + x2"}
families, links = sm.families, sm.families.links


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("fit", PEERS["gee"], ids=lambda fit: f"{fit['data']}-{fit['peer']}-{fit['corr']}")
def test_matches_r(fit, shuffle):
    df = scrambled(load(fit["data"]), fit["subject"]) if shuffle else load(fit["data"])
    params = {name: fit[name] for name in ("subject", "time", "formula", "corr", "df_correction")}
    model = GEEClassifier(**params) if fit["family"] == "binomial" else GEERegressor(family=fit["family"], **params)
    model.fit(df, df[fit["y"]])
    close(model.params_, fit["coef"], 1e-6)
    close(model.std_errors_, fit["se_robust"], 1e-6)
    close(model.scale_, fit["scale"], 1e-6)
    upper = model.working_correlation_[np.triu_indices(len(model.waves_), 1)]
    close(upper, np.broadcast_to(fit["alpha"] or 0.0, upper.shape), 1e-6)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("corr", ["ar1", "markov"])
def test_ar1_on_ohio_which_markov_equals_on_even_times(corr, shuffle):
    df, expected = scrambled(load("ohio"), "id") if shuffle else load("ohio"), METHODS["gee_ar1_ohio"]
    model = GEEClassifier(**OHIO, corr=corr).fit(df, df["wheeze"])
    close(model.params_, expected["coef"], 1e-6)
    close(model.std_errors_, expected["se_robust"], 1e-6)
    close(model.working_correlation_, expected["corr"], 1e-6)
    close(model.scale_, expected["scale"], 1e-6)


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "markov", "toeplitz", "unstructured", "fixed"])
def test_solves_the_textbook_equations_with_missed_waves(corr):
    df = make_correlated_panel(400, 6, corr="ar1", alpha=0.6, missed=0.25, random_state=1)
    lag = np.abs(np.subtract.outer(range(6), range(6)))
    model = GEEClassifier(**MODEL, corr=1 / (1 + lag) if corr == "fixed" else corr, max_lag=3).fit(df, df["y"])
    beta, matrix = model.params_.to_numpy(), model.working_correlation_
    score, information, robust = literal.sandwich(literal.logistic_parts(df, ["x1", "x2"], "y", beta, matrix))
    close(score, 0, 1e-5)
    close(model.cov_params_, robust, 1e-9)
    close(
        model.set_params(cov_type="model").fit(df, df["y"]).cov_params_, model.scale_ * np.linalg.inv(information), 1e-9
    )
    close(model.set_params(scale=1.0).fit(df, df["y"]).cov_params_, np.linalg.inv(information), 1e-9)

    mean = expit(beta[0] + df[["x1", "x2"]] @ beta[1:])
    wide = df.assign(e=(df["y"] - mean) / np.sqrt(mean * (1 - mean))).pivot(index="id", columns="wave", values="e")
    scale = np.nansum(wide**2) / (len(df) - 3)

    def moment(pairs):
        products = np.concatenate([wide[s + 1] * wide[t + 1] for s, t in np.argwhere(np.triu(pairs, 1))])
        return np.nansum(products) / ((np.isfinite(products).sum() - 3) * scale)

    if corr == "exchangeable":
        close(model.alpha_, moment(lag > 0), 1e-7)
    elif corr == "ar1":
        close(matrix, moment(lag == 1) ** lag, 1e-7)
    elif corr == "toeplitz":
        close(matrix[0], [1, moment(lag == 1), moment(lag == 2), moment(lag == 3), 0, 0], 1e-7)
    elif corr == "unstructured":
        close(matrix[1, 4], moment(np.outer(np.arange(6) == 1, np.arange(6) == 4)), 1e-7)


@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1", "markov", "toeplitz", "unstructured"])
def test_conditional_prediction_is_the_best_linear_one(corr):
    df = make_correlated_panel(300, 5, family="poisson", intercept=2.5, coef=(0.1, 0.1), missed=0.2, random_state=2)
    model = GEERegressor(**MODEL, family="poisson", corr=corr).fit(df, df["y"])
    observed = df["y"].mask(np.random.default_rng(0).random(len(df)) < 0.2)
    mean, matrix = model.predict(df), model.working_correlation_
    residual, expected = ((observed - mean) / np.sqrt(mean)).to_numpy(), mean.copy()
    wave = df["wave"].to_numpy() - 1
    for row in range(len(df)):
        past = np.flatnonzero((df["id"] == df["id"][row]) & (wave < wave[row]) & observed.notna())
        slopes = np.linalg.solve(matrix[np.ix_(wave[past], wave[past])], matrix[wave[past], wave[row]])
        expected[row] += np.sqrt(mean[row]) * slopes @ residual[past]
    close(model.predict(df, observed=observed), expected, 1e-9)


def test_later_waves_extend_an_unstructured_matrix_and_times_between_are_refused():
    df = make_correlated_panel(200, 6, family="gaussian", random_state=0)
    early, ar1 = df["wave"] <= 3, 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))
    short = GEERegressor(**MODEL, corr=ar1[:3, :3]).fit(df[early], df["y"][early])
    labelled = GEERegressor(**MODEL, corr=pd.DataFrame(ar1, range(1, 7), range(1, 7))).fit(df[early], df["y"][early])
    close(short.predict(df, observed=df["y"]), labelled.predict(df, observed=df["y"]), 1e-12)
    with pytest.raises(ValueError, match="between the waves.*markov"):
        short.predict(df.assign(wave=df["wave"] + 0.5), observed=df["y"])


def test_markov_recovers_its_decay_in_any_unit_of_time():
    df = make_correlated_panel(4000, 5, family="gaussian", corr="markov", alpha=0.6, random_state=0)
    model = GEERegressor(subject="id", time="time", formula="x1 + x2", corr="markov").fit(df, df["y"])
    close(model.alpha_, 0.6, 0.02)
    close(model.params_, [0, 0.5, -0.5], 0.04)
    days = df.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(df["time"] * 365, unit="D"))
    dated = GEERegressor(**model.get_params()).fit(days, df["y"])
    close(dated.alpha_**365, model.alpha_, 1e-7)
    with pytest.raises(AttributeError, match="alpha_"):
        _ = model.working_correlation_


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "link", "peer"),
    [
        ("binomial", "probit", lambda: families.Binomial(links.Probit())),
        ("binomial", "cloglog", lambda: families.Binomial(links.CLogLog())),
        ("binomial", "log", lambda: families.Binomial(links.Log())),
        ("binomial", "identity", lambda: families.Binomial(links.Identity())),
        ("gaussian", "log", lambda: families.Gaussian(links.Log())),
        ("gaussian", "inverse", lambda: families.Gaussian(links.InversePower())),
        ("poisson", "identity", lambda: families.Poisson(links.Identity())),
        ("negative_binomial", "log", lambda: families.NegativeBinomial(alpha=0.7)),
        ("gamma", "log", lambda: families.Gamma(links.Log())),
        ("gamma", "inverse", lambda: families.Gamma()),
        ("gamma", "identity", lambda: families.Gamma(links.Identity())),
    ],
)
def test_families_and_links_match_statsmodels(family, link, peer):
    simulated = {"gaussian": "gamma", "negative_binomial": "poisson"}.get(family, family)
    df = make_correlated_panel(150, 4, family=simulated, coef=(0.15, -0.1), intercept=-0.3, random_state=3)
    dispersion = 0.7 if family == "negative_binomial" else None
    model = GEERegressor(**MODEL, corr="exchangeable", family=family, link=link, dispersion=dispersion).fit(df, df["y"])
    theirs = sm.GEE(
        df["y"], sm.add_constant(df[["x1", "x2"]]), df["id"], family=peer(), cov_struct=sm.cov_struct.Exchangeable()
    )
    theirs = theirs.fit(ctol=1e-10, maxiter=200, start_params=model.params_.round(2).to_numpy())
    close(model.params_, theirs.params, 1e-6)
    close(model.std_errors_, theirs.bse, 1e-6)
    if family == "binomial":
        close(GEEClassifier(**MODEL, corr="exchangeable", link=link).fit(df, df["y"]).params_, theirs.params, 1e-6)


@pytest.mark.parametrize("name", LINKS)
def test_link_derivatives(name):
    link, eta, h = LINKS[name], np.array([0.3, 0.7, 1.4]), 1e-5
    mean, slope = link.evaluate(eta)
    close(link.link(mean), eta, 1e-12)
    close(slope, (link.mean(eta + h) - link.mean(eta - h)) / (2 * h), 1e-7)
    close(link.curvature(eta, mean), (link.evaluate(eta + h)[1] - link.evaluate(eta - h)[1]) / (2 * h), 1e-6)


def test_offset_and_exposure():
    df = panel()
    X = df[["id", "wave", "x1", "x2", "n"]].assign(shift=0.3 * df["real2"])
    model = GEERegressor(**KEYS, family="poisson", corr="exchangeable", exposure="n", offset="shift").fit(
        X, df["count"]
    )
    total = np.log(df["n"]) + X["shift"]
    design, structure = sm.add_constant(df[["x1", "x2"]]), sm.cov_struct.Exchangeable()
    theirs = sm.GEE(df["count"], design, df["id"], family=families.Poisson(), cov_struct=structure, offset=total)
    theirs = theirs.fit(ctol=1e-10)
    close(model.params_, theirs.params, 1e-6)
    close(model.predict(X), np.exp(design @ theirs.params + total), 1e-5)


def test_trials_take_successes_or_proportions():
    df = panel()
    theirs = sm.GLM(
        np.c_[df["successes"], df["n"] - df["successes"]], sm.add_constant(df[["x1", "x2"]]), families.Binomial()
    ).fit()
    scores = []
    for y in (df["successes"], df["successes"] / df["n"]):
        model = GEERegressor(**MODEL, family="binomial", trials="n", cov_type="model", scale=1.0).fit(df, y)
        close(model.params_, theirs.params, 1e-8)
        close(model.std_errors_, theirs.bse, 1e-7)
        close(model.predict(df), theirs.fittedvalues, 1e-8)
        scores.append(model.score(df, y))
    close(*scores, 1e-12)


def test_negative_binomial_dispersion_is_recovered():
    df = make_correlated_panel(3000, 4, random_state=0)
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + 0.5 * df["x1"]) * rng.gamma(2, 0.5, 3001)[df["id"]])
    model = GEERegressor(**MODEL, family="negative_binomial", corr="exchangeable").fit(df, y)
    assert model.converged_
    close(model.dispersion_, 0.5, 0.05)
    close(model.params_, [1, 0.5, 0], 0.05)


def test_l2_matches_scikit_learn():
    df = panel()
    X = df[["x1", "x2"]].assign(copy=df["x1"])
    theirs = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12).fit(X, df["count"])
    close(GEERegressor(family="poisson", l2=0.3).fit(X, df["count"]).params_, [theirs.intercept_, *theirs.coef_], 1e-8)
    theirs = LogisticRegression(C=1 / (0.05 * len(X)), solver="newton-cholesky", tol=1e-12).fit(X, df["event"])
    model = GEEClassifier(l2=0.05).fit(X, df["event"])
    close(model.coef_, theirs.coef_, 1e-8)
    close(model.intercept_, theirs.intercept_, 1e-8)


def test_row_weights_under_independence():
    df = panel()
    weight = np.random.default_rng(0).uniform(0.2, 3, len(df))
    design = sm.add_constant(df[["x1", "x2"]])
    theirs = sm.WLS(df["real"], design, weight).fit(
        cov_type="cluster", cov_kwds={"groups": df["id"], "use_correction": False}
    )
    model = GEERegressor(**MODEL).fit(df, df["real"], sample_weight=weight)
    close(model.params_, theirs.params, 1e-10)
    close(model.std_errors_, theirs.bse, 1e-10)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "unstructured"])
def test_complete_separation_warns_and_stays_finite(corr, link):
    df = panel()
    with pytest.warns(ConvergenceWarning, match="Separation.*x1"):
        model = GEEClassifier(**MODEL, corr=corr, link=link).fit(df, df["x1"] > 0)
    assert not model.converged_
    assert np.isfinite(model.summary().table).all(axis=None)
    assert model.score(df, df["x1"] > 0) == 1
    assert np.isfinite(model.predict_proba(df, observed=df["x1"] > 0)).all()


@pytest.mark.parametrize("corr", ["independence", "ar1"])
def test_a_separated_level_gets_no_small_standard_error_and_spoils_nothing_else(corr):
    df = panel()
    y, rest = df["event"].mask(df["arm"] == "drug", 0), df["arm"] != "drug"
    with pytest.warns(ConvergenceWarning, match=r"no finite estimate for 'arm\[T.drug\]'\. "):
        model = GEEClassifier(**KEYS, formula="x1 + arm", corr=corr).fit(df, y)
    assert model.summary().table.loc["arm[T.drug]", "p_value"] > 0.9
    without = GEEClassifier(**KEYS, formula="x1 + arm", corr=corr).fit(df[rest], y[rest])
    close(model.params_[without.params_.index], without.params_, 5e-3)


def test_a_rare_outcome_with_a_strong_small_group_converges():
    x = np.repeat([0, 1], [20000, 10])
    y = np.r_[np.ones(10), np.zeros(19990), np.ones(9), 0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = GEEClassifier().fit(x[:, None], y)
    close(model.predict_proba([[0], [1]])[:, 1], [10 / 20000, 0.9], 1e-9)


def test_raw_polynomials_in_calendar_years():
    df = load("wage_panel")
    raw = GEEClassifier(subject="id", time="year", formula="year + I(year**2)", corr="ar1").fit(df, df["union"])
    centred = GEEClassifier(subject="id", time="year", formula="poly(year, 2)", corr="ar1").fit(df, df["union"])
    close(raw.predict_proba(df), centred.predict_proba(df), 1e-8)
    close(raw.summary().table["statistic"].iloc[2], centred.summary().table["statistic"].iloc[2], 1e-6)


def test_an_impossible_moment_estimate_is_repaired_with_a_warning():
    df = load("sole_eggs")
    model = GEERegressor(subject="solution", time="tank", formula="salinity + temperature", corr="unstructured")
    with pytest.warns(CorrelationWarning, match="not a valid correlation matrix.*repaired.*QLS"):
        model.fit(df, np.log(df["hatched"] / (df["eggs"] - df["hatched"])))
    assert np.linalg.eigvalsh(model.working_correlation_)[0] > 0
    assert np.isfinite(model.std_errors_).all()


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_binary_bounds_warn_only_when_passed(corr):
    df = make_correlated_panel(300, 4, coef=(2.0, 0.0), alpha=0.9, random_state=0)
    with pytest.warns(CorrelationWarning, match="passes the bounds"):
        GEEClassifier(**MODEL, corr=corr).fit(df, df["y"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        GEEClassifier(**OHIO, corr=corr).fit(load("ohio"), load("ohio")["wheeze"])


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"family": "poisson"}, "real", "'real' must not be negative.*at row"),
        ({"family": "gamma"}, "event", "'event' must be positive.*poisson"),
        ({"family": "binomial"}, "successes", "from 0 to 1.*trials="),
        ({"family": "binomial", "trials": "event"}, "successes", "trials column 'event' must be positive"),
        ({"family": "poisson", "exposure": "real"}, "count", "exposure column 'real' must be positive"),
        ({"exposure": "n"}, "real", "needs the log link"),
        ({"trials": "n"}, "real", "only to family"),
        ({"family": "poisson", "link": "logit"}, "count", "link must be one of 'log', 'identity'"),
        ({"corr": "exchangable"}, "real", "Did you mean 'exchangeable'"),
        ({"corr": np.eye(3)}, "real", "one row and column per wave"),
        ({"corr": np.ones((4, 4))}, "real", "positive definite"),
        ({"l2": -1}, "real", "l2 must be a number at least 0"),
    ],
)
def test_clear_errors(params, y, message):
    with pytest.raises(ValueError, match=message):
        GEERegressor(**MODEL, **params).fit(panel(), panel()[y])


def test_without_subjects_a_correlation_warns():
    df = panel()
    with pytest.warns(DataWarning, match="each row is its own subject"):
        GEERegressor(corr="ar1").fit(df[["x1"]], df["real"])


def test_without_time_row_order_is_time_order():
    df = load("ohio").sort_values(["age", "id"])
    model = GEEClassifier(subject="id", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    close(model.params_, METHODS["gee_ar1_ohio"]["coef"], 1e-6)


def test_summary_and_verbose(capsys):
    df = load("ohio")
    model = GEEClassifier(**OHIO, corr="ar1", verbose=1).fit(df, df["wheeze"].map({0: "no", 1: "yes"}))
    assert "GEE: iteration 1" in capsys.readouterr().err
    row = model.summary(level=0.9, exponentiate=True).table.loc["smoke"]
    close(row[["estimate", "conf_high"]], np.exp([0.2438137, 0.2438137 + 1.6448536 * 0.1798333]), 1e-6)
    close(row["p_value"], 0.175170, 1e-5)
    assert "wheeze = 'yes'" in str(model.summary())
