import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklong import GEEClassifier, GEERegressor, LogitNormalBinomial, QLSBinomial, SurveyDesign, TransitionClassifier
from sklong.datasets import make_binomial_panel
from sklong.exceptions import InferenceWarning
from sklong.inference import (
    bootstrap,
    contrast,
    influence,
    likelihood_ratio_test,
    marginal_effects,
    marginal_intervals,
    qic,
    residuals,
    wald_test,
)
from tests import literal
from tests.cases import CASES, KEYS, panel, predictions
from tests.support import DESIGNS, close, load, numerical_jacobian, scrambled

DF = panel()
X, Y = DF[["id", "wave", "x1", "x2", "arm"]], DF["event"]
GEE = GEEClassifier(**KEYS, corr="ar1").fit(X, Y)
PLAIN = GEEClassifier(**KEYS, corr="ar1", formula="x1 + x2").fit(DF, Y)
BARE = DF[["id", "wave", "x1", "x2"]]
OHIO = load("ohio")


def ohio(formula, df=OHIO):
    gee = GEEClassifier(subject="id", time="age", formula=formula, corr="exchangeable", df_correction=False)
    return gee.fit(df, df["wheeze"])


def scaled(estimator):
    steps = make_column_transformer((StandardScaler(), ["x1", "x2"]), remainder="passthrough")
    return make_pipeline(steps.set_params(verbose_feature_names_out=False), estimator).set_output(transform="pandas")


def test_wald_test_matches_geepack():
    close(wald_test(ohio("smoke + C(age)"), "age")["statistic"], DESIGNS["anova_ohio"], 1e-4)


def test_every_way_to_name_a_hypothesis():
    b, v = GEE.params_.to_numpy()[3:], GEE.cov_params_.to_numpy()[3:, 3:]
    statistic = b @ np.linalg.solve(v, b)
    repeated = np.eye(5)[[3, 4, 4]] + np.eye(5)[[4, 3, 4]] * [[0], [1], [0]]
    for terms in ("arm", ["arm[T.drug]", "arm[T.placebo]"], np.eye(5)[3:], np.eye(5)[3:].tolist(), repeated):
        close(wald_test(GEE, terms), [statistic, 2, np.inf, stats.chi2.sf(statistic, 2)], 1e-10)
    close(wald_test(GEE, "arm", value=b)["statistic"], 0, 1e-20)
    with pytest.raises(ValueError, match="'arms' names no coefficient.*Did you mean 'arm'"):
        wald_test(GEE, "arms")


def test_one_term_is_tested_as_in_the_summary():
    model = GEEClassifier(**KEYS, cov_type="mancl_derouen").fit(X[:60], Y[:60])
    close(wald_test(model, "x1")["p_value"], model.summary().table.loc["x1", "p_value"], 1e-12)
    close(contrast(model, {"x1": 1}, exponentiate=True), model.summary(exponentiate=True).table.loc[["x1"]], 1e-12)


def test_names_in_a_model_with_parts():
    model = TransitionClassifier(**KEYS).fit(X, DF[["event", "event2"]])
    picks = ["arm", ("transition", "arm"), ("transition", "event: 0 -> 1", "x1"), "association"]
    assert [wald_test(model, terms)["df"] for terms in picks] == [12, 8, 1, 4]
    with pytest.raises(ValueError, match="names several coefficients"):
        contrast(model, {"x1": 1})


def test_a_contrast_equals_another_reference_level():
    other = GEEClassifier(**KEYS, corr="ar1", formula="x1 + x2 + C(arm, contr.treatment('drug'))").fit(X, Y)
    weights = {"arm[T.placebo]": 1, "arm[T.drug]": -1}
    for given in (weights, {"it": weights}, pd.DataFrame([weights]), [0, 0, 0, -1, 1]):
        close(contrast(GEE, given), other.summary().table.iloc[[-1]], 1e-7)


def test_likelihood_ratio_test():
    df = make_binomial_panel(40, 3, random_state=0)

    def fit(formula, rows=df, **arguments):
        return LogitNormalBinomial(**KEYS, trials="trials", formula=formula).fit(rows, rows["y"], **arguments)

    small, large = fit("x1"), fit("x1 + x2 + wave", scrambled(df, "id"))
    statistic = 2 * (large.loglik_ - small.loglik_)
    close(likelihood_ratio_test(large, small), [statistic, 2, np.inf, stats.chi2.sf(statistic, 2)], 1e-12)
    for other, message in [
        (fit("x1 + x2", df[1:]), "same data"),
        (fit("x1 + x2", df.assign(y=df["y"].to_numpy()[::-1])), "same data"),
        (fit("x2"), "not nested"),
        (fit("x1 + x2", sample_weight=df["id"]), "weights"),
        (GEE, "no likelihood"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(small, other)


def by_hand(function):
    gradient = np.atleast_2d(numerical_jacobian(function, GEE.params_))
    errors = np.sqrt(np.diag(gradient @ GEE.cov_params_.to_numpy() @ gradient.T))
    return np.column_stack([function(GEE.params_.to_numpy()), errors])


def test_marginal_effects_by_their_definitions():
    def risk(b, drug=X["arm"] == "drug", placebo=X["arm"] == "placebo", x1=X["x1"]):
        return expit(b[0] + b[1] * x1 + b[2] * X["x2"] + b[3] * drug + b[4] * placebo)

    def found(*arguments, **keywords):
        return marginal_effects(GEE, X, *arguments, **keywords)[["estimate", "std_error"]]

    close(found("x1"), by_hand(lambda b: np.mean(b[1] * risk(b) * (1 - risk(b)))), 1e-6)
    close(found("arm")[:1], by_hand(lambda b: np.mean(risk(b, 1, 0) - risk(b, 0, 0))), 1e-8)
    close(found({"x1": [0, 2]}), by_hand(lambda b: np.mean(risk(b, x1=2) - risk(b, x1=0))), 1e-8)
    logs = by_hand(lambda b: np.log(risk(b, 0, 1).mean() / risk(b, 0, 0).mean()))
    close(found("arm", kind="ratio")[1:], [[np.exp(logs[0, 0]), logs[0, 1]]], 1e-8)
    means = found("arm", kind="mean", by="wave").loc["event", "arm", "drug"]
    close(means, by_hand(lambda b: risk(b, 1, 0).groupby(X["wave"]).mean().to_numpy()), 1e-8)
    weighted = by_hand(lambda b: np.average(risk(b, 1, 0) - risk(b, 0, 0), weights=X["id"]))
    close(found("arm", sample_weight=X["id"])[:1], weighted, 1e-8)


def test_marginal_effects_agree_with_the_bootstrap():
    def differences(fitted):
        def mean(name, value):
            return fitted.predict_proba(BARE.assign(**{name: value}))[:, 1].mean()

        return [mean(name, 1) - mean(name, 0) for name in ("x1", "x2")]

    model = GEEClassifier(**KEYS, corr="ar1").fit(BARE, Y)
    table = bootstrap(model, BARE, Y, statistic=differences, n_resamples=200, random_state=0)
    errors = marginal_effects(model, BARE, {"x1": [0, 1], "x2": [0, 1]})["std_error"]
    close(table["std_error"].to_numpy() / errors.to_numpy(), 1, 0.12)


def test_a_design_weights_the_averages():
    df = DF.assign(w=1.0 + DF["id"] % 5)
    model = GEEClassifier(**KEYS, formula="arm + x1", design=SurveyDesign(weights="w")).fit(df, Y)
    expected = np.average(model.predict_proba(df.assign(arm="drug"))[:, 1], weights=df["w"])
    close(marginal_effects(model, df, {"arm": ["drug"]}, kind="mean")["estimate"], [expected], 1e-12)


def test_pipelines_and_searches_give_effects_in_the_original_units():
    search = GridSearchCV(scaled(GEEClassifier(**KEYS)), {"geeclassifier__corr": ["ar1"]}, cv=GroupKFold(2))
    indexed = X.set_index(["id", "wave"])
    search.fit(indexed, Y.to_numpy(), groups=X["id"])
    close(marginal_effects(search, indexed), marginal_effects(GEE, X), 1e-4)
    close(marginal_intervals(search, indexed), marginal_intervals(GEE, X), 1e-7)
    close(wald_test(search, "x1"), wald_test(GEE, "x1"), 1e-6)
    close(qic(search, indexed, Y.to_numpy()), qic(GEE, X, Y), 1e-6)
    close(residuals(search, indexed, Y.to_numpy()), residuals(GEE, X, Y), 1e-7)


def test_codes_that_a_transformer_treats_as_categories_have_no_slope():
    encoder = OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False)
    model = make_pipeline(make_column_transformer((encoder, ["grade"])), GEERegressor()).fit(DF, DF["real2"])
    with pytest.warns(UserWarning, match="unknown"), pytest.raises(ValueError, match="jump with 'grade'"):
        marginal_effects(model, DF, "grade")


@pytest.mark.parametrize("case", [c for c in CASES if hasattr(c.estimator, "tol")], ids=lambda case: case.name)
def test_every_estimator_has_effects_intervals_and_tests(case):
    X, y = case.data()
    model = case.new().fit(X, y)
    effects, intervals = marginal_effects(model, X, ["x1", "arm"]), marginal_intervals(model, X)
    assert np.isfinite(effects).all(axis=None)
    above, below = (predictions(model, X.assign(x1=X["x1"] + h)).mean(axis=0) for h in (1e-5, -1e-5))
    close(abs(effects["estimate"].xs("x1", level="variable").iloc[0]), abs(above - below)[0] / 2e-5, 1e-6)
    estimate, low, high = (intervals.filter(like=name).to_numpy() for name in ("estimate", "conf_low", "conf_high"))
    assert ((low < estimate) & (estimate < high)).all()
    assert wald_test(model, "x1")["p_value"] < 0.01


def test_intervals_come_from_the_link_scale():
    x = np.column_stack([np.ones(len(DF)), DF[["x1", "x2"]]])
    margin = stats.norm.ppf(0.95) * np.sqrt(((x @ PLAIN.cov_params_.to_numpy()) * x).sum(axis=1))
    expected = expit((x @ PLAIN.params_.to_numpy())[:, None] + margin[:, None] * [-1, 1])
    close(marginal_intervals(PLAIN, DF, level=0.9)[["conf_low", "conf_high"]], expected, 1e-8)


def test_intervals_lost_in_rounding_warn():
    far = DF.assign(x1=DF["x1"] + 1e9)
    with pytest.warns(InferenceWarning, match="lost in rounding"):
        marginal_intervals(GEEClassifier(**KEYS, formula="x1").fit(far, Y), far)


def test_the_mixtures_intervals_allow_for_its_scale():
    df = make_binomial_panel(60, 3, coef=[], intercept=-3, scale=3, random_state=0)
    model = LogitNormalBinomial(**KEYS, trials="trials").fit(df.drop(columns="y"), df["y"])
    share = (df["y"] / df["trials"]).groupby(df["id"]).mean()
    close(marginal_intervals(model, df[:1])["std_error"] / share.sem(), 1, 0.25)


def test_qic_by_its_definition():
    beta = PLAIN.params_.to_numpy()
    mean = PLAIN.predict_proba(DF)[:, 1]
    quasi = (Y * np.log(mean) + (1 - Y) * np.log(1 - mean)).sum()
    omega = literal.sandwich(literal.logistic_parts(DF, ["x1", "x2"], "event", beta, np.eye(4)))[1]
    cic = np.trace(omega @ PLAIN.cov_params_.to_numpy())
    shuffled = scrambled(DF, "id")
    close(qic(PLAIN, shuffled, shuffled["event"]), [2 * cic - 2 * quasi, 6 - 2 * quasi, cic, quasi, 3, 1], 1e-7)
    with pytest.raises(ValueError, match="not the data of the fit"):
        qic(PLAIN, DF, DF["event2"])


def test_qic_differs_from_geepack_by_its_scale_and_refit():
    found, expected = qic(ohio("age + smoke"), OHIO, OHIO["wheeze"]), DESIGNS["qic_ohio"]
    close(found[["quasi_likelihood", "qicu"]], [expected["Quasi Lik"], expected["QICu"]], 1e-5)
    independent = ohio("age + smoke").set_params(corr="independence", cov_type="model").fit(OHIO, OHIO["wheeze"])
    theirs = np.trace(np.linalg.solve(independent.cov_params_, ohio("age + smoke").cov_params_))
    close(theirs, expected["CIC"], 1e-5)
    close(found["cic"], theirs, 0.02)


def test_gaussian_models_share_one_scale():
    models = {f: GEERegressor(**KEYS, formula=f, corr="ar1").fit(DF, DF["real"]) for f in ("x1", "x1 + x2")}
    table = qic(models, DF, DF["real"])
    assert table["qic"].idxmin() == "x1 + x2"
    close(table["scale"], [models["x1 + x2"].scale_] * 2, 1e-7)
    with pytest.warns(InferenceWarning, match="own scale"):
        qic(models["x1"], DF, DF["real"])


def test_residuals_and_influence_by_their_definitions():
    mean = PLAIN.predict_proba(DF)[:, 1]
    close(residuals(PLAIN, DF, Y, kind="response"), Y - mean, 1e-12)
    close(residuals(PLAIN, DF[::-1], Y[::-1]).sort_index(), (Y - mean) / np.sqrt(mean * (1 - mean)), 1e-12)
    matrix = PLAIN.working_correlation_
    parts = list(literal.logistic_parts(DF, ["x1", "x2"], "event", PLAIN.params_.to_numpy(), matrix))
    information, expected = literal.sandwich(parts)[1], []
    for d, v, r in parts:
        own = d.T @ np.linalg.solve(v, d)
        change = np.linalg.solve(information - own, d.T @ np.linalg.solve(v, r))
        distance = change @ information @ change / (3 * PLAIN.scale_)
        expected.append([np.trace(np.linalg.solve(information, own)), distance, *change])
    close(influence(PLAIN, DF[::-1], Y[::-1]), expected, 1e-7)


def test_the_bootstrap_resamples_subjects_wherever_the_keys_are():
    settings = {"n_resamples": 25, "random_state": 1}
    expected = bootstrap(GEE, X, Y, **settings)
    close(expected["std_error"] / GEE.std_errors_, 1, 0.4)
    bare, keys = X.drop(columns=["id", "wave"]), {"groups": X["id"], "time": X["wave"]}
    close(bootstrap(GEE, X[::-1].set_index(["id", "wave"]), Y.to_numpy()[::-1], **settings), expected, 1e-6)
    with parallel_config(backend="threading"):
        close(bootstrap(GEEClassifier(corr="ar1"), bare, Y, **keys, **settings, n_jobs=2), expected, 1e-6)
    piped, samples = bootstrap(scaled(GEEClassifier(corr="ar1")), bare, Y, **keys, **settings, return_samples=True)
    close(piped[3:], expected[3:], 1e-6)
    close(samples.std(), piped["std_error"], 1e-12)


def test_failed_resamples_are_counted():
    rare = X.assign(arm=X["arm"].mask(X["id"] == 7, "rare"))
    with pytest.warns(InferenceWarning, match=r"\d+ of 20 resamples gave no estimate.*term was lost"):
        bootstrap(GEERegressor(**KEYS), rare, DF["real"], n_resamples=20, random_state=0)


def test_a_statistic_sees_no_resample_that_lost_a_term():
    df = DF.assign(rare=1 * (DF["id"] < 3), real=DF["real"] + 10 * (DF["id"] < 3))
    model, settings = GEERegressor(**KEYS, formula="rare"), {"n_resamples": 30, "random_state": 0}
    with pytest.warns(InferenceWarning, match="term was lost"):
        table = bootstrap(model, df, df["real"], statistic=lambda fit: fit.coef_, **settings)
    assert table["conf_low"].iloc[0] > 5
    with pytest.raises(ValueError, match="no more subjects than coefficients"):
        bootstrap(GEERegressor(**KEYS, formula="x1"), df[:3], df["real"][:3], **settings)


def test_slopes_of_awkward_terms():
    df = DF.assign(income=np.exp(3 * DF["x1"]), twin=2 * DF["x2"])
    model = GEERegressor(**KEYS, formula="np.log(income)").fit(df, df["real"])
    close(marginal_effects(model, df)["estimate"] / (model.coef_[0] / df["income"]).mean(), 1, 1e-3)
    with pytest.raises(ValueError, match="jump with 'x1'"):
        marginal_effects(GEERegressor(**KEYS, formula="I(x1 > 0)").fit(df, df["real"]), df)
    with pytest.warns(UserWarning, match="collinear"):
        model = GEERegressor(**KEYS, formula="x2 + twin").fit(df, df["real"])
    with pytest.warns(InferenceWarning, match="left out 'twin'"):
        marginal_effects(model, df)
    piped = make_pipeline(make_column_transformer((StandardScaler(), ["x2"])), GEERegressor()).fit(df, df["real"])
    assert list(marginal_effects(piped, df).index.get_level_values("variable")) == ["x2"]


def test_fits_that_cannot_be_compared():
    df = make_binomial_panel(40, 3, corr="ar1", random_state=0)
    model = KEYS | {"trials": "trials", "formula": "x1"}
    with pytest.raises(ValueError, match="their outcomes"):
        qic({link: QLSBinomial(**model, link=link).fit(df, df["y"]) for link in ("logit", "probit")}, df, df["y"])
    small, large = LogitNormalBinomial(**model, corr="ar1"), LogitNormalBinomial(**model | {"formula": "x1 + x2"})
    with pytest.warns(InferenceWarning, match="Only the smaller model uses 'ar1'"):
        likelihood_ratio_test(small.fit(df, df["y"]), large.fit(df, df["y"]))
    with pytest.raises(ValueError, match="contradict"):
        wald_test(PLAIN, [[0, 1, 0], [0, 2, 0]], [0.5, 7])


def test_rounding_does_not_reach_the_standard_errors_of_effects_on_many_rows():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"dose": rng.exponential(size=200_000), "flag": rng.random(200_000) < 0.3})
    y = rng.random(len(df)) < expit(0.1 + 0.2 * df["dose"])

    model = GEEClassifier(formula="dose").fit(df, y)
    x, params = np.column_stack([np.ones(len(df)), df["dose"]]), model.params_.to_numpy()
    mean = expit(x @ params)
    variance = mean * (1 - mean)
    gradient = params[1] * (variance * (1 - 2 * mean)) @ x / len(df) + [0, variance.mean()]
    expected = params[1] * variance.mean(), np.sqrt(gradient @ model.cov_params_.to_numpy() @ gradient)
    close(marginal_effects(model, df, "dose").iloc[0, :2] / expected, 1, 1e-5)

    model = GEEClassifier(formula="flag").fit(df, y)
    mean = expit(model.params_.iloc[0])
    expected = mean, mean * (1 - mean) * model.std_errors_.iloc[0]
    close(marginal_effects(model, df, "flag", kind="mean").iloc[0, :2] / expected, 1, 1e-7)
