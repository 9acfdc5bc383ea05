"""Mixed models against lme4 and GEE, at their boundaries, and on bad input."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklong import GEEClassifier, GEERegressor, MixedClassifier, MixedRegressor, SurveyDesign
from sklong.exceptions import DataWarning, InferenceWarning
from sklong.inference import contrast, likelihood_ratio_test, wald_test
from tests.cases import KEYS, panel
from tests.support import close, load, reference

DF = panel(60).assign(site=lambda df: df["id"] % 12)
MODEL = KEYS | {"formula": "x1 + x2"}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("case", reference("mixed"), ids=lambda c: f"{c['data']}-{c['random']}-{c.get('nAGQ')}")
def test_lme4(case):
    df, family = load(case["data"]), case["family"]
    model = MixedClassifier() if family == "binomial" else MixedRegressor(family=family, reml=case.get("reml", True))
    n_nodes = 1 if case.get("nAGQ") == 1 else None  # the default must do as well as 25
    model.set_params(**{name: case[name] for name in ("subject", "time", "formula", "random")}, n_nodes=n_nodes)
    model.fit(df, df[case["y"]])
    close(model.params_["fixed"], case["coef"], 1e-4)
    close(model.std_errors_["fixed"] / case["se"], 1, 1e-3)
    close(model.loglik_, case["loglik"], 1e-4)
    close(model.random_cov_, case["random_cov"], 1e-3)
    close(model.scale_, case.get("residual_variance", 1), 1e-4)
    close(model.random_effects(df, df[case["y"]]).sort_index()[:3], case["first_subjects_modes"], 1e-4)


def test_nodes_are_added_under_a_large_variance():
    rng = np.random.default_rng(0)
    y = DF["x1"] + 6 * rng.normal(size=61)[DF["id"]] > rng.logistic(size=len(DF))
    default, many, usual = (MixedClassifier(**MODEL, n_nodes=n).fit(DF, y) for n in (None, 300, 25))
    close(default.params_["fixed"], many.params_["fixed"], 1e-4)
    close(default.std_errors_ / many.std_errors_, 1, 1e-3)
    close(default.loglik_, many.loglik_, 1e-4)
    assert abs(usual.loglik_ - many.loglik_) > 1e-3  # so 25 would not have done


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_variance_of_zero_is_an_ordinary_result(family):
    y = (DF["id"] + DF["wave"]) % 2
    model, plain = MixedClassifier(**MODEL), GEEClassifier(**MODEL)
    if family != "binomial":
        model, plain = MixedRegressor(**MODEL, family=family), GEERegressor(**MODEL, family=family)
    assert model.fit(DF, y).converged_
    assert model.params_["random", "var(Intercept)"] == 0
    assert np.isnan(model.std_errors_["random", "var(Intercept)"])
    assert "estimated as 0" in " ".join(model.summary().notes)
    close(model.params_["fixed"], plain.fit(DF, y).params_, 1e-7)
    close(model.predict(DF, observed=y), model.predict(DF), 0)
    close(likelihood_ratio_test(model, clone(model).set_params(random="0").fit(DF, y))[:2], [0, 1], 1e-7)


def test_a_singular_covariance_is_an_ordinary_result():
    rng = np.random.default_rng(1)
    df = panel(60, missed=0)
    noise = np.array([1, -1, -1, 1])[df["wave"] - 1] * rng.normal(size=61)[df["id"]]  # no mean or slope in a subject
    y = rng.normal(size=61)[df["id"]] * df["wave"] + noise
    model = MixedRegressor(**KEYS, formula="wave", random="1 + wave").fit(df, y)
    assert model.converged_
    assert "singular" in " ".join(model.summary().notes)
    close(np.linalg.det(model.random_cov_), 0, 1e-12)
    assert np.isfinite(model.predict(df, observed=y)).all()


@pytest.mark.parametrize("cov_type", [None, "mancl_derouen", "kauermann_carroll"])
def test_a_random_intercept_is_exchangeable_gee(cov_type):
    model = MixedRegressor(**MODEL, cluster="site", cov_type=cov_type).fit(DF, DF["real"])
    share = model.random_cov_.iloc[0, 0] / (model.random_cov_.iloc[0, 0] + model.scale_)
    gee = GEERegressor(**MODEL, cluster="site", corr=share + (1 - share) * np.eye(4), cov_type=cov_type or "robust")
    close(model.summary().table.loc["fixed"], gee.fit(DF, DF["real"]).summary().table, 1e-7)


def test_the_jackknife_refits_and_the_corrections_are_near_it():
    model = MixedClassifier(**MODEL, cluster="site", n_nodes=1)
    without = np.array([model.fit(part, part["event"]).params_ for part in (DF[DF["site"] != k] for k in range(12))])
    expected = np.sqrt(11 * without.var(axis=0))
    close(model.set_params(cov_type="jackknife").fit(DF, DF["event"]).std_errors_, expected, 1e-5)
    for cov_type in ("mancl_derouen", "fay_graubard", "morel"):
        close(model.set_params(cov_type=cov_type).fit(DF, DF["event"]).std_errors_[:3] / expected[:3], 1, 0.3)


def test_the_default_covariance():
    model, weight = MixedRegressor(**MODEL), 1 + DF["id"] % 3
    assert model.fit(DF, DF["real"]).summary().facts["Std. errors"] == "model-based"
    robust = model.fit(DF, DF["real"], weight).summary()
    assert robust.facts["Std. errors"].startswith("robust")
    survey = MixedRegressor(**MODEL, design=SurveyDesign(weights="w")).fit(DF.assign(w=weight), DF["real"])
    close(survey.std_errors_ / robust.table["std_error"], np.sqrt(60 / 59), 1e-6)
    with pytest.warns(InferenceWarning, match="unequal weights"):
        model.set_params(cov_type="model").fit(DF, DF["real"], weight)


def test_offsets_and_exposure_agree():
    df, poisson = DF.assign(log_n=np.log(DF["n"])), MixedRegressor(**MODEL, family="poisson")
    ways = [{"exposure": "n"}, {"offset": "log_n"}, {"formula": "x1 + x2 + offset(log(n))"}]
    first, *others = (clone(poisson).set_params(**way).fit(df, df["count"]) for way in ways)
    for other in others:
        close(other.predict(df, observed=df["count"]), first.predict(df, observed=df["count"]), 1e-8)
    close(first.predict(df.assign(n=2 * df["n"])), 2 * first.predict(df), 1e-10)
    moved = MixedRegressor(**MODEL, offset="n").fit(df, df["real"] + df["n"])
    close(moved.params_, MixedRegressor(**MODEL).fit(df, df["real"]).params_, 1e-8)


def test_extreme_scales():
    model = MixedRegressor(**MODEL, random="1 + wave")
    plain, far = clone(model).fit(DF, DF["real"]), model.fit(DF.assign(wave=DF["wave"] + 2000), 1e-6 * DF["real"] + 1)
    close(1e6 * far.coef_, plain.coef_, 1e-7)
    close(1e12 * far.random_cov_.loc["wave", "wave"], plain.random_cov_.loc["wave", "wave"], 1e-7)
    # Huge counts show each subject's effect, so the mean and variance are those of a sample of 60.
    effects = np.random.default_rng(0).normal(size=61)[DF["id"]]
    counts = np.random.default_rng(1).poisson(np.exp(14 + effects))
    model, seen = MixedRegressor(**KEYS, formula="1", family="poisson").fit(DF, counts), np.unique(effects)
    close(model.params_, [14 + seen.mean(), seen.var()], 1e-3)
    close(model.std_errors_, [seen.std() / np.sqrt(60), seen.var() * np.sqrt(2 / 60)], 1e-3)


@pytest.mark.parametrize("x2", [DF["event"] * (DF["id"] % 4 == 0), DF["real"]], ids=["partial", "complete"])
def test_separation_warns_and_l2_cures_it(x2):
    df = DF.assign(x2=x2)
    with pytest.warns(ConvergenceWarning, match="Separation.*'x2 in fixed'.*l2") as caught:
        model = MixedClassifier(**MODEL).fit(df, df["event"])
    assert len(caught) == 1
    assert not model.converged_
    assert model.predict_proba(df, observed=df["event"]).min() > 0.0009
    assert model.set_params(l2=0.01).fit(df, df["event"]).converged_


def test_separation_within_subjects_warns():
    df = DF[DF["id"] <= 20]
    with pytest.warns(ConvergenceWarning) as caught:
        model = MixedClassifier(**KEYS, formula="wave", max_iter=60).fit(df, df["wave"] > df["id"] % 5)
    assert any("l2" in str(warning.message) for warning in caught)
    assert not model.converged_


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_l2_is_that_of_gee(family):
    model, gee = (
        MixedRegressor(**MODEL, random="0", family=family, l2=0.3),
        GEERegressor(**MODEL, family=family, l2=0.3),
    )
    close(model.fit(DF, DF["count"]).params_["fixed"], gee.fit(DF, DF["count"]).params_, 1e-7)


def test_only_the_fixed_part_is_exponentiated():
    model = MixedClassifier(**MODEL).fit(DF, DF["event"])
    plain, ratios = model.summary(), model.summary(exponentiate=True)
    close(ratios.table.loc["fixed", "estimate"], np.exp(model.params_["fixed"]), 1e-12)
    pd.testing.assert_frame_equal(ratios.table.loc["random"], plain.table.loc["random"])
    assert "subject-specific" in str(plain)
    close(wald_test(model, "x1")["p_value"], plain.table.loc[("fixed", "x1"), "p_value"], 1e-12)
    with pytest.warns(InferenceWarning, match="no ratio"):
        contrast(model, {"var(Intercept)": 1}, exponentiate=True)


def test_likelihood_ratios():
    def fit(y="real", **changes):
        return MixedRegressor(**MODEL | changes).fit(DF, DF[y])

    small, large = fit(), fit(random="1 + wave", formula="x2 + x1")
    close(likelihood_ratio_test(small, large)[:2], [2 * (large.loglik_ - small.loglik_), 2], 1e-12)
    assert likelihood_ratio_test(fit(reml=False), fit(formula="x1", reml=False))["df"] == 1
    for other in (fit(formula="x1"), fit(random="1 + wave", reml=False)):
        with pytest.raises(ValueError, match="reml=False"):
            likelihood_ratio_test(small, other)
    counts = fit("count", family="poisson", formula="x1")
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(fit("count", reml=False), counts)
    with pytest.warns(InferenceWarning, match="n_nodes"):
        likelihood_ratio_test(fit("count", family="poisson", n_nodes=1), counts)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"random": "(1 | id)"}, "as in lme4"),
        ({"random": "1 + wave | id"}, "as in lme4"),
        ({"random": None}, "random must be text"),
        ({"random": "1 + day"}, "'day'"),
        ({"random": "1 + arm"}, "does not vary within subjects"),
        ({"random": "1 + offset(n)"}, "takes no offset"),
        ({"n_nodes": 5}, "needs no nodes"),
        ({"n_nodes": 0, "family": "poisson"}, "n_nodes must be"),
        ({"n_nodes": 200, "family": "poisson", "random": "1 + wave"}, "40,000 nodes"),
        ({"family": "gamma"}, "family must be"),
        ({"exposure": "n"}, "needs the log link"),
        ({"cov_type": "model", "cluster": "site"}, "ignoring cluster"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        MixedRegressor(**MODEL | changes).fit(DF, DF["count"])


def test_bad_outcomes():
    with pytest.raises(ValueError, match="never changes within a subject"):
        MixedClassifier(**MODEL).fit(DF, DF["id"] % 2)
    with pytest.raises(ValueError, match="no residual variance"):
        MixedRegressor(**MODEL).fit(DF, DF["id"] + DF["x1"])
    with pytest.warns(DataWarning, match="not a whole number"):
        MixedRegressor(**MODEL, family="poisson").fit(DF, DF["count"] / 3)
    with pytest.warns(DataWarning, match="each row is its own subject"):
        assert MixedClassifier(formula="x1").fit(DF, DF["event"]).random_cov_.iloc[0, 0] == 0
