"""Clusters and schedules in the tools that hold out, resample, lag or draw subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklong import Dropout, GEEClassifier, GEERegressor
from sklong.inference import bootstrap
from sklong.model_selection import GroupTimeSplit, compare, cross_val_proba
from sklong.preprocessing import LagFeatures

KEYS = {"subject": "id", "time": "t", "cluster": "clinic"}


@pytest.fixture(scope="module")
def df():
    """Eight clinics, in each of which the ids start again."""
    rng = np.random.default_rng(0)
    rows = [(c, i, t) for c in range(8) for i in range(5 + c) for t in range(3)]
    df = pd.DataFrame(rows, columns=["c", "id", "t"])
    df["x"] = rng.normal(size=len(df))
    df["z"] = df["x"] + rng.normal(size=8)[df["c"]] + rng.normal(size=len(df))
    df = df.assign(y=(df["z"] > 0).astype(int), clinic="c" + df["c"].astype(str), person=100 * df["c"] + df["id"])
    return df.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("holdout", ["subjects", "both"])
@pytest.mark.parametrize("subject", ["id", None])
def test_the_splitter_holds_out_whole_clusters(df, holdout, subject):
    cv = GroupTimeSplit(2, **KEYS | {"subject": subject}, holdout=holdout)
    for k, (train, test) in enumerate(cv.split(df)):
        assert set(df["c"][test]) == set(range(k, 8, 2))
        assert set(df["c"][train]) == set(range(1 - k, 8, 2))
    with pytest.raises(ValueError, match="more than the 8 clusters"):
        next(GroupTimeSplit(9, **KEYS, holdout="subjects").split(df))


def test_lags_stay_within_the_cluster(df):
    lags = LagFeatures(**KEYS).fit(df.loc[df["t"] < 2, ["clinic", "id", "t", "x"]])
    expected = df.sort_values("t").groupby("person")["x"].shift()
    last = lags.transform(df[df["t"] == 2])
    assert list(last.columns) == ["clinic", "id", "t", "x", "x_lag1"]
    assert_array_equal(last["x_lag1"], expected[last.index])


@pytest.mark.parametrize("subject", ["id", None])
def test_the_bootstrap_draws_clusters(df, subject):
    model = GEERegressor(**KEYS | {"subject": subject}, formula="x")
    table, samples = bootstrap(model, df, df["z"], n_resamples=5, random_state=0, return_samples=True)
    for seed, sample in zip(np.random.RandomState(0).randint(2**31, size=5), samples.to_numpy(), strict=True):
        drawn = pd.concat([df[df["c"] == c] for c in np.random.default_rng(seed).integers(8, size=8)])
        assert_allclose(sample, np.polyfit(drawn["x"], drawn["z"], 1)[::-1])
    assert_allclose(table["p_value"], 2 * stats.t.sf(table["statistic"].abs(), 8 - 2))


def test_copies_of_a_cluster_are_different_clusters(df):
    def sizes(fit):
        return [int(fit.summary().facts["Clusters"]), fit.n_rows_ / fit.n_subjects_]

    model = GEERegressor(**KEYS, formula="x", corr="ar1")
    samples = bootstrap(model, df, df["z"], statistic=sizes, n_resamples=3, random_state=0, return_samples=True)[1]
    assert_array_equal(samples, [[8, 3]] * 3)


@pytest.mark.parametrize("keys", [KEYS, {"subject": "person", "time": "t"}])
def test_the_bootstrap_keeps_missed_visits(df, keys):
    gone = df["t"] > (df["person"] * 7) % 5
    z, unit = df["z"].mask(gone), df[keys.get("cluster", "person")]
    model = GEERegressor(**keys, formula="x", dropout=Dropout())
    samples = bootstrap(model, df, z, n_resamples=2, random_state=0, return_samples=True)[1]
    ids, seed = np.unique(unit), np.random.RandomState(0).randint(2**31, size=2)[0]
    drawn = ids[np.random.default_rng(seed).integers(len(ids), size=len(ids))]
    copies = pd.concat(df.assign(z=z, person=df["person"] + 1000 * k)[unit == own] for k, own in enumerate(drawn))
    again = GEERegressor(subject="person", time="t", formula="x", dropout=Dropout()).fit(copies, copies["z"])
    assert_allclose(samples.iloc[0], again.params_)


def test_the_bootstrap_refuses_a_cluster_that_is_a_covariate(df):
    with pytest.raises(ValueError, match="'c' is also a covariate"):
        bootstrap(GEERegressor(cluster="c", formula="I(c > 3)"), df, df["z"], n_resamples=2)


def test_an_integer_cv_holds_out_and_resamples_clusters(df):
    gee = GEEClassifier(**KEYS, formula="x", corr="exchangeable")
    splits = list(GroupKFold(2).split(df, groups=df["c"]))
    expected = cross_val_proba(gee, df, df["y"], cv=splits, conditional=True)
    assert_allclose(cross_val_proba(gee, df, df["y"], cv=2, conditional=True), expected)
    assert_allclose(cross_val_proba(gee, df, df["y"], cv=2, conditional=True, groups=df["person"]), expected)
    X = df[["c", "x"]]
    by_cluster = compare({"m": GEEClassifier(cluster="c", formula="x")}, X, df["y"], cv=2)
    as_subjects = compare({"m": GEEClassifier(subject="c", formula="x")}, X, df["y"], cv=2)
    assert_allclose(by_cluster.iloc[0], as_subjects.iloc[0])
    with pytest.raises(ValueError, match="more than the 8 clusters"):
        compare({"m": gee}, df, df["y"], cv=9)


def test_a_model_without_keys_gets_the_subjects_and_a_search_the_clusters(df):
    seen = []

    class Recording(GroupKFold):
        def split(self, X, y=None, groups=None):
            seen.append(len(set(groups)))
            return super().split(X, y, groups)

    models = {
        "named": GEEClassifier(**KEYS, formula="x", corr="exchangeable"),
        "bare": GEEClassifier(time="t", formula="x", corr="exchangeable"),
        "search": GridSearchCV(LogisticRegression(), {"C": [1]}, cv=Recording(2)),
    }
    table = compare(models, df[["id", "t", "x"]].assign(clinic=df["c"]), df["y"], cv=2)
    assert_allclose(table.loc["bare"], table.loc["named"])
    assert seen == [4, 4]


def test_scores_by_wave_follow_the_schedule(df):
    late = df.assign(t=df["t"] + np.random.default_rng(0).uniform(-0.2, 0.2, len(df)))
    gee = GEEClassifier(**KEYS, schedule=[0, 1, 2], formula="x")
    tables = [compare({"m": gee}, data, df["y"], cv=2, by_wave=True) for data in (late, df)]
    pd.testing.assert_frame_equal(*tables)


def test_displays_tell_equal_ids_apart(df):
    plt = pytest.importorskip("matplotlib.pyplot")
    from sklong.plotting import FoldsDisplay, TrajectoriesDisplay

    late = df.assign(t=df["t"] + np.random.default_rng(0).uniform(-0.2, 0.2, len(df)))
    cv = GroupTimeSplit(2, **KEYS, schedule=[0, 1, 2], holdout="subjects")
    folds = FoldsDisplay.from_estimator(cv, late, max_subjects=16)
    assert folds.subjects.tolist() == [(f"c{c}", i) for c in range(8) for i in range(2)]
    assert_array_equal(folds.roles[0], np.tile([[3] * 3] * 2 + [[2] * 3] * 2, (4, 1)))

    gee = GEEClassifier(**KEYS, formula="x", corr="ar1").fit(df, df["y"])
    shown = TrajectoriesDisplay.from_estimator(gee, df, df["y"], subjects=[("c1", 0), ("c2", 0), 11])
    assert [ax.get_title() for ax in shown.ax_] == ["Subject 0 in c1", "Subject 0 in c2", "Subject 11 in c7"]
    assert_array_equal(shown.table["observed"], df.set_index(["person", "t"])["y"].sort_index()[[100, 200, 711]])
    assert len(TrajectoriesDisplay.from_estimator(gee, df, df["y"]).table) == 4 * 3
    with pytest.raises(ValueError, match="an id that 8 clusters use"):
        TrajectoriesDisplay.from_estimator(gee, df, df["y"], subjects=[0])
    plt.close("all")
