"""Weighted estimating equations against a dense implementation, subject by subject."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from sklong import Dropout, GEEClassifier, GEERegressor, OrdinalGEEClassifier, QLSBinomial, QLSRegressor, SurveyDesign
from sklong.datasets import make_correlated_panel
from sklong.exceptions import InferenceWarning
from sklong.inference import anova, bootstrap, dropout_weights, marginal_effects
from sklong.model_selection import compare
from tests.cases import KEYS
from tests.support import close, scrambled

MODEL = KEYS | {"formula": "arm + wave"}


def trial(n=250, seed=0, gaps=0.0):
    """y is empty after dropout, which follows high values; `full` is not. Its mean is 0.5 arm."""
    rng = np.random.default_rng(seed)
    df = make_correlated_panel(n, 4, coef=[0], family="gaussian", corr="ar1", alpha=0.7, random_state=seed)
    df["arm"] = df["id"] % 2
    df["full"] = df["y"] - df["y"].mean() + 0.5 * df["arm"]
    previous = df.groupby("id")["full"].shift()
    stays = (previous.isna() | (rng.random(len(df)) < expit(2 - 0.9 * previous))).groupby(df["id"]).cummin()
    gap = df["wave"].isin([2, 3]) & (rng.random(len(df)) < gaps)
    return df.assign(y=df["full"].where(stays & ~gap), weight=1.0 + df["id"] % 3)


def literal_weights(df, level, weight):
    wide = df["y"].to_numpy().reshape(-1, 4)
    stays = np.maximum.accumulate(~np.isnan(wide)[:, ::-1], axis=1)[:, ::-1]
    z = np.dstack([np.ones((len(wide), 3)), pd.DataFrame(wide).ffill(axis=1).to_numpy()[:, :3]])
    risk, outcome = stays[:, :3], stays[:, 1:]
    logistic = LogisticRegression(C=1e15, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    gamma = logistic.fit(z[risk], outcome[risk], np.tile(weight[:, None], 3)[risk]).coef_[0]
    chance = expit(z @ gamma)
    inverse = np.c_[np.ones(len(wide)), np.cumprod(np.where(risk, np.where(outcome, chance, 1 - chance), 1), axis=1)]
    inverse = ~np.isnan(wide) / (inverse[:, -1:] if level == "subject" else inverse)
    return inverse, np.einsum("ntq,nt->nq", z, risk * (outcome - chance)), gamma


@pytest.mark.parametrize("level", ["observation", "subject"])
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1", "markov", "toeplitz", "unstructured", "qls"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_equations_and_their_sandwich(level, corr, weighted):
    df = trial(gaps=0.1)
    weight = df["weight"].to_numpy()[::4] if weighted else np.ones(250)
    model = QLSRegressor(corr="ar1") if corr == "qls" else GEERegressor(corr=corr)
    model.set_params(**MODEL, dropout=Dropout(level=level), tol=1e-11)
    model.fit(df, df["y"], sample_weight=np.repeat(weight, 4))
    ipw, first, gamma = literal_weights(df, level, weight)
    close(model.dropout_params_, gamma, 1e-7)
    close(dropout_weights(model, df, df["y"], sample_weight=np.repeat(weight, 4)), ipw.ravel(), 1e-6)

    x = np.c_[np.ones(len(df)), df[["arm", "wave"]]].reshape(-1, 4, 3)
    e = np.nan_to_num(df["y"].to_numpy().reshape(-1, 4) - x @ model.params_.to_numpy())
    scores, bread = np.zeros((250, 3)), np.zeros((3, 3))
    for i in range(250):
        at = ipw[i] > (0 if level == "subject" else -1)
        left = x[i, at].T @ np.linalg.inv(model.working_correlation_[np.ix_(at, at)]) * ipw[i, at]
        scores[i], bread = left @ e[i, at], bread + weight[i] * left @ x[i, at]
    close(weight @ scores, 0, 1e-5)
    scores -= first @ np.linalg.solve((first.T * weight) @ first, (first.T * weight) @ scores)
    influence = np.linalg.solve(bread, scores.T * weight)
    close(model.cov_params_, influence @ influence.T, 1e-8)
    if corr in ("exchangeable", "ar1") and not weighted:
        scale = (ipw * e**2).sum() / (ipw.sum() - 3)
        pairs = [(s, t) for t in range(4) for s in range(t) if corr == "exchangeable" or t == s + 1]
        products = sum(ipw[:, t] @ (e[:, s] * e[:, t]) for s, t in pairs)
        close(model.scale_, scale, 1e-8)
        close(model.alpha_, products / (sum(ipw[:, t] @ (ipw[:, s] > 0) for s, t in pairs) - 3) / scale, 1e-8)


@pytest.mark.parametrize(
    "model", [GEERegressor(corr="ar1"), *(QLSRegressor(corr=corr) for corr in ("ar1", "exchangeable", "unstructured"))]
)
def test_weights_recover_the_fit_to_the_full_data(model):
    df = trial(6000)
    full = clone(model).set_params(**MODEL).fit(df, df["full"])
    weighted = clone(full).set_params(dropout=Dropout()).fit(df, df["y"])
    close(weighted.params_, full.params_, 0.05)
    close(weighted.working_correlation_, full.working_correlation_, 0.04)


def test_an_unweighted_fit_says_when_dropout_depends_on_the_outcome():
    df, model = trial(1000), GEERegressor(**MODEL, missing="drop")
    assert model.fit(df, df["y"]).params_["wave"] < -0.05
    assert "dropout=Dropout" in " ".join(model.summary().notes)
    unrelated = df["full"].where(trial(1000, seed=1)["y"].notna())
    assert "dropout=Dropout" not in " ".join(model.fit(df, unrelated).summary().notes)


def test_absent_rows_row_order_and_a_schedule_change_nothing():
    df, model = (
        trial(gaps=0.1),
        GEERegressor(**KEYS, formula="arm * C(wave)", corr="ar1", dropout=Dropout("previous + C(wave)")),
    )
    expected = clone(model).fit(df, df["y"]).summary()
    assert "gaps before a later visit" in " ".join(expected.notes)
    absent = scrambled(df.dropna(), "id")
    close(clone(model).fit(absent, absent["y"]).summary().table, expected.table, 1e-8)
    late = absent.assign(wave=absent["wave"] + np.random.default_rng(0).uniform(-0.2, 0.2, len(absent)))
    close(model.set_params(schedule=[1, 2, 3, 4]).fit(late, late["y"]).summary().table, expected.table, 1e-8)
    stored = pickle.loads(pickle.dumps(model))
    close(stored.predict(late, observed=late["y"]), model.predict(late, observed=late["y"]), 0)


@pytest.mark.parametrize("cls", [GEERegressor, QLSRegressor])
def test_with_nobody_missing_the_fit_is_the_unweighted_one(cls):
    df = trial()
    plain, weighted = (cls(**MODEL, corr="ar1", dropout=dropout).fit(df, df["full"]) for dropout in (None, Dropout()))
    close(weighted.summary().table, plain.summary().table, 1e-12)


def test_every_family():
    df = trial().assign(n=20)
    counts = np.round(20 * expit(df["y"] / 2))
    plain = {"trials": "n", "family": "binomial"}
    models = [GEERegressor(family=name) for name in ("poisson", "negative_binomial", "gamma")]
    for model in [*models, GEERegressor(**plain), QLSBinomial(trials="n")]:
        model.set_params(**MODEL, corr="exchangeable", dropout=Dropout()).fit(df, counts)
        assert model.converged_
        assert abs(model.params_["wave"]) < 3 * model.std_errors_["wave"]
    event = (df["y"] > 0).where(df["y"].notna())
    for corr in ("odds_ratio", "nested", "block_exchangeable"):
        model = GEEClassifier(**MODEL, corr=corr, cluster="site", dropout=Dropout()).fit(
            df.assign(site=df["id"] // 5), event
        )
        assert abs(model.params_["wave"]) < 3 * model.std_errors_["wave"]


def test_replicates_folds_and_resamples_refit_the_weights():
    df = trial()
    model = GEERegressor(**MODEL, corr="ar1", dropout=Dropout())
    columns = {f"r{k}": df["weight"] * (df["id"] % 6 != k) * 1.2 for k in range(6)}
    design = SurveyDesign(weights="weight", replicates=list(columns), method="jackknife")
    by_hand = np.array([clone(model).fit(df, df["y"], sample_weight=weight).params_ for weight in columns.values()])
    surveyed = clone(model).set_params(design=design).fit(df.assign(**columns), df["y"])
    close(surveyed.std_errors_, np.sqrt(5 * by_hand.var(axis=0)), 1e-6)
    resampled = bootstrap(model, df, df["y"], n_resamples=40, random_state=0)
    close(resampled["std_error"] / model.fit(df, df["y"]).std_errors_, 1, 0.35)
    assert (compare({"weighted": model}, df, df["y"], cv=3)["n"] == df["y"].count()).all()


def test_a_covariate_that_cannot_be_rebuilt():
    df = trial().dropna().assign(dose=lambda df: np.random.default_rng(0).normal(size=len(df)))
    model = GEERegressor(**KEYS, formula="dose", corr="ar1", dropout=Dropout())
    with pytest.raises(ValueError, match="'dose' is not known.*Supply the missed visits.*independence.*by subject"):
        model.fit(df, df["y"])
    assert clone(model).set_params(corr="independence").fit(df, df["y"]).converged_
    assert model.set_params(dropout__level="subject").fit(df, df["y"]).converged_
    with pytest.raises(ValueError, match="'dose' is not known.*The dropout model needs it"):
        model.set_params(dropout__formula="previous + dose").fit(df, df["y"])


@pytest.mark.filterwarnings("ignore:.*effectively only|.*single subject")
def test_extreme_weights_point_to_max_weight():
    df = trial(1500)
    with pytest.warns(InferenceWarning, match="weights are extreme.*max_weight"):
        model = GEERegressor(**MODEL, dropout=Dropout(level="subject")).fit(df, df["y"])
    model.set_params(dropout__max_weight=10).fit(df, df["y"])
    assert dropout_weights(model, df, df["y"]).max() == 10
    assert "cut to max_weight" in str(model.summary())


def same_fit(found, expected):
    close(found.params_, expected.params_, 1e-7)
    close(found.std_errors_, expected.std_errors_, 1e-7)


@pytest.mark.parametrize("level", ["observation", "subject"])
@pytest.mark.parametrize("cls", [GEERegressor, QLSRegressor, OrdinalGEEClassifier])
def test_a_wave_that_nobody_attends_is_not_dropout(cls, level):
    df = trial(120).eval("wave = 2 * wave")
    df["y"] = df["y"].round().clip(-1, 1)
    model = cls(**KEYS, formula="arm + C(wave)", corr="exchangeable", dropout=Dropout(level=level))
    expected = clone(model).fit(df, df["y"])
    for wave in (5, 10):
        more = pd.concat([df, df[df["wave"] == 2].assign(wave=wave, y=np.nan)])
        same_fit(clone(model).fit(more, more["y"]), expected)
    same_fit(model.set_params(schedule=list(range(11))).fit(df, df["y"]), expected)


def test_fillers_at_missed_visits_count_as_empty():
    df = trial(120).assign(arm=lambda df: df["arm"].map({0: "a", 1: "b"}), years=lambda df: df["weight"])
    y, seen = np.exp(df["y"]).round(), df["y"].notna()
    model = GEERegressor(**MODEL, family="poisson", exposure="years", corr="ar1", dropout=Dropout("arm"))
    filled = df.assign(arm=df["arm"].where(seen, " "), years=df["years"] * seen)
    same_fit(clone(model).fit(filled, y), model.fit(df, y))


def test_the_treatment_of_a_stepped_wedge_is_rebuilt():
    df = trial(120).eval("clinic = id % 20").eval("treated = wave > 1 + clinic % 3")
    model = GEERegressor(**KEYS, cluster="clinic", formula="treated + wave", corr="nested", dropout=Dropout())
    seen = df.dropna(subset="y")
    same_fit(clone(model).fit(seen, seen["y"]), model.fit(df, df["y"]))


def test_the_frame_that_fit_accepts_serves_its_tools():
    df = trial(120).assign(x1=lambda df: df["x1"].where(df["y"].notna()))
    seen, model = df.dropna(), GEERegressor(**KEYS, formula="arm * x1", dropout=Dropout()).fit(df, df["y"])
    close(anova(model, df)["statistic"], anova(model, seen)["statistic"], 1e-10)
    close(marginal_effects(model, df, "arm"), marginal_effects(model, seen, "arm"), 1e-8)
    close(model.score(df, df["y"]), model.score(seen, seen["y"]), 1e-10)
    with pytest.raises(ValueError, match="'x1' is empty"):
        model.fit(seen, seen["y"]).predict(df)


@pytest.mark.parametrize("corr", ["nested", "block_exchangeable"])
def test_weighting_by_subject_is_refused_where_subjects_are_correlated(corr):
    df = trial(120).eval("clinic = id % 20")
    model = GEERegressor(**MODEL, cluster="clinic", corr=corr, dropout=Dropout(level="subject"))
    with pytest.raises(ValueError, match='biased under a correlation between subjects.*level="observation"'):
        model.fit(df, df["y"])
    same_fit(clone(model).fit(df, df["full"]), model.set_params(dropout=None).fit(df, df["full"]))
