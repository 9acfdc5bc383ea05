"""Fits that doubt themselves when they should, and only then."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklong import GEEClassifier, GEERegressor, QLSRegressor, TransitionClassifier
from sklong.datasets import make_correlated_panel
from sklong.exceptions import InferenceWarning
from tests.cases import CASES, KEYS, panel
from tests.support import close


@pytest.mark.parametrize("cls", [GEERegressor, QLSRegressor])
@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_a_covariate_that_carries_over(cls, corr):
    df = make_correlated_panel(1500, 4, family="gaussian", corr="ar1", random_state=0)
    df["dose"] = np.random.default_rng(0).normal(size=len(df))
    y = df["y"] + df["dose"] + df.groupby("id")["dose"].shift(1, fill_value=0.0)
    with pytest.warns(InferenceWarning, match=f"'dose' under corr='{corr}' is far from that under independence"):
        cls(**KEYS, formula="x1 + x2 + dose", corr=corr).fit(df, y)


@pytest.mark.parametrize("case", [c for c in CASES if hasattr(c.estimator, "tol")], ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore")
def test_a_few_subjects_with_most_of_the_weight(case):
    if "GMM" in type(case.estimator).__name__:
        case = type(case)(case.name, case.new(moments="III"), case.y)
    X, y = case.data()
    model = case.new().fit(X, y, sample_weight=np.where(X["id"] % 50 == 1, 40.0, 1.0))
    assert any("effectively only" in note or "single subject all but" in note for note in model.summary().notes)


def test_a_rare_exposure_and_a_very_long_subject():
    df = panel(200)
    with pytest.warns(InferenceWarning, match="Of the 200 subjects, effectively only 3 determine 'rare'"):
        GEERegressor(**KEYS, formula="x1 + rare").fit(df.assign(rare=1.0 * (df["id"] <= 3)), df["real"])
    ids, rng = np.r_[np.zeros(600, dtype=int), np.repeat(np.arange(1, 51), 4)], np.random.default_rng(0)
    X = pd.DataFrame({"id": ids, "dose": rng.normal(size=800)})
    with pytest.warns(InferenceWarning, match="determines? 'dose'"):
        GEERegressor(subject="id", corr="exchangeable").fit(X, 0.7 * rng.normal(size=51)[ids] + rng.normal(size=800))


def test_sound_panels_raise_no_doubt():
    doubts = 0
    for seed in range(100):
        df = make_correlated_panel(
            [20, 50, 120][seed % 3], 4, family="gaussian", corr="ar1", missed=0.1, random_state=seed
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            GEERegressor(**KEYS, formula="x1 + x2", corr="ar1").fit(df, df["y"])
        doubts += any(warning.category is InferenceWarning for warning in caught)
    assert doubts <= 2


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("corr", ["independence", "exchangeable"])
@pytest.mark.filterwarnings("ignore")
def test_a_risk_that_reaches_one(link, corr):
    df = panel(60, missed=0).assign(treated=lambda df: df["id"] % 2)
    event = np.maximum(df["event"], df["treated"])
    with pytest.warns(ConvergenceWarning, match="fitted risk has reached 1.*poisson"):
        model = GEEClassifier(**KEYS, formula="treated", link=link, corr=corr).fit(df, event)
    assert not model.converged_
    close(model.predict_proba(df)[:, 1], event.groupby(df["treated"]).transform("mean"), 1e-4)


@pytest.mark.parametrize("curve", ["bs(z, df=4)", "arm * bs(z, df=3)", "z + I(z**2) + I(z**3)"])
def test_the_ends_of_a_curve_raise_no_doubt_but_a_rare_exposure_beside_it_does(curve):
    ids = np.repeat(np.arange(60), 3)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = pd.DataFrame({"id": ids, "z": rng.normal(size=60)[ids], "arm": ids % 2}), rng.normal(size=180)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            GEERegressor(subject="id", formula=curve).fit(X, y)
    with pytest.warns(InferenceWarning, match="only 2 determine 'rare',"):
        GEERegressor(subject="id", formula=f"{curve} + rare").fit(X.assign(rare=1.0 * (ids < 2)), y)


@pytest.mark.parametrize("cls", [GEEClassifier, TransitionClassifier])
@pytest.mark.filterwarnings("ignore")
def test_a_term_that_only_firths_penalty_keeps_finite(cls):
    df = panel(100, missed=0).eval("arm = id % 2")
    model = cls(**KEYS, formula="arm", penalty="firth")
    assert "only the penalty" not in str(model.fit(df, df["event"]).summary().notes)
    (found,) = (note for note in model.fit(df, df["event"] * (1 - df["arm"])).summary().notes if "the penalty" in note)
    assert "'arm" in found and "Intercept" not in found
    if cls is GEEClassifier:  # the fitted risks are the raw ones with a half added to each cell
        risk = (np.array([0, df["event"][df["arm"] == 0].sum()]) + 0.5) / 201
        assert f"({np.sqrt((1 / (200 * risk * (1 - risk))).sum()):.3g})" in found


@pytest.mark.parametrize("corr", ["odds_ratio", "odds_ratio_unstructured"])
def test_odds_ratios_with_a_wave_at_which_nobody_has_the_event(corr):
    df, model = panel(100), GEEClassifier(**KEYS, formula="x1", corr=corr)
    assert "never varies" not in str(model.fit(df, df["event"]).summary().notes)
    notes = model.fit(df, df["event"] * (df["wave"] > 1)).summary().notes
    assert f"For {df['wave'].nunique() - 1} pairs of waves the outcome never varies" in str(notes)


def with_a_light_category(n_rare):
    """Small weights make a category as rare in a small panel as it would be in a vast one."""
    df = panel(400)
    df["rare"] = 1.0 * (df["id"] <= n_rare)
    return df, np.where(df["rare"], 3e-3 / n_rare, 1.0)


def test_a_rough_start_is_not_taken_for_the_independence_fit():
    df, weight = with_a_light_category(40)
    y = np.random.default_rng(0).gamma(5, np.exp(1 - 6 * df["rare"]) / 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        GEERegressor(**KEYS, formula="x1 + rare", family="gamma", corr="exchangeable").fit(df, y, sample_weight=weight)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("joint", [False, True])
def test_the_start_finds_separation_in_a_rare_category(joint):
    df, weight = with_a_light_category(20)
    y = (np.random.default_rng(0).random((len(df), 2)) < 0.4).astype(int)
    y[df["rare"] == 1] = 0
    settings = {**KEYS, "formula": "x1 + rare", "max_iter": 15}
    model = TransitionClassifier(**settings) if joint else GEEClassifier(**settings, corr="exchangeable")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(df, y if joint else y[:, 0], sample_weight=weight)
    messages = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert messages and all(message.startswith("Separation") for message in messages)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("seed", [17, 35])
def test_an_infinite_mean_is_not_taken_for_a_root(seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"id": np.repeat(range(60), 5), "wave": np.tile(range(5), 60), "x": rng.standard_t(3, 300)})
    y = rng.gamma(1, 1 / np.maximum(3 + 1.5 * df["x"], 0.2)) * np.repeat(rng.gamma(3, 1 / 3, 60), 5)
    y[0] *= 100
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = GEERegressor(**KEYS, family="gamma", link="inverse", corr="unstructured").fit(df, y)
    assert not model.converged_ and np.abs(model.predict(df)).max() > 1e9


@pytest.mark.filterwarnings("ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("code", [0, 9999, 999_999])
def test_separation_names_only_the_rare_category_whatever_its_other_values(code):
    df = panel().assign(rare=lambda df: 1 * (df["id"] < 5))
    df["x2"] += code * df["rare"]
    with pytest.warns(ConvergenceWarning, match="no finite estimate for 'rare'\\. "):
        GEEClassifier(**KEYS, formula="x1 + x2 + rare").fit(df, df["event"] * (1 - df["rare"]))
