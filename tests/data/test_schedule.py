"""Planned times: visits off schedule give the punctual results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklong import DichotomizedClassifier, GEEClassifier, GEERegressor, QLSRegressor
from sklong._data.waves import planned_waves
from sklong.exceptions import DataWarning
from sklong.model_selection import GroupTimeSplit
from sklong.preprocessing import LagFeatures
from tests.cases import CASES, KEYS, in_turn, panel, predictions, table_of

PUNCTUAL = panel(100)
PLAN = sorted(PUNCTUAL["wave"].unique().tolist())
JITTERED = PUNCTUAL.assign(wave=PUNCTUAL["wave"] + np.random.default_rng(0).uniform(-0.4, 0.4, len(PUNCTUAL)))


def gee(df, formula="x1", corr="ar1", **settings):
    return GEERegressor(**KEYS, formula=formula, corr=corr, **settings).fit(df, df["real"])


@pytest.mark.parametrize(
    "case", [c for c in in_turn(CASES, 0) if "markov" not in repr(c.estimator)], ids=lambda case: case.name
)
def test_jittered_visits_give_the_punctual_fit(case):
    (X, y), (late, _) = case.data(PUNCTUAL), case.data(JITTERED)
    expected, found = case.new().fit(X, y), case.new(schedule=PLAN).fit(late, y)
    assert_array_equal(table_of(found), table_of(expected))
    assert_array_equal(predictions(found, late), predictions(expected, X))
    if case.conditional:
        last = (X["wave"] == PLAN[-1]).to_numpy()
        assert_array_equal(
            predictions(found, late[last], observed=y[last]), predictions(expected, X[last], observed=y[last])
        )


def test_the_splitter_and_lags_follow_the_schedule():
    folds = GroupTimeSplit(2, **KEYS, schedule=[*PLAN, 9]).split(JITTERED)
    for found, expected in zip(folds, GroupTimeSplit(2, **KEYS).split(PUNCTUAL), strict=True):
        assert_array_equal(np.concatenate(found), np.concatenate(expected))
    lagged = LagFeatures(**KEYS, columns="x1", schedule=PLAN).fit_transform(JITTERED)
    assert_array_equal(lagged["x1_lag1"], LagFeatures(**KEYS, columns="x1").fit_transform(PUNCTUAL)["x1_lag1"])


def test_a_splitter_stored_before_schedule_gains_it():
    state = {key: value for key, value in vars(GroupTimeSplit(2, **KEYS)).items() if key != "schedule"}
    old = GroupTimeSplit.__new__(GroupTimeSplit)
    old.__setstate__(state)
    assert pickle.loads(pickle.dumps(old)).schedule is None


def test_cutoffs_by_time_follow_the_schedule():
    def fit(df, **settings):
        return DichotomizedClassifier(GEEClassifier(**KEYS, formula="x1", **settings), by="wave").fit(df, df["real"])

    found, expected = fit(JITTERED, schedule=PLAN), fit(PUNCTUAL)
    pd.testing.assert_frame_equal(found.cutoffs_, expected.cutoffs_)
    assert found.score(JITTERED, JITTERED["real"]) == expected.score(PUNCTUAL, PUNCTUAL["real"])


def _dates(t, zone=None):
    return pd.Timestamp("2021-03-13", tz=zone) + pd.to_timedelta(np.round(10 * np.asarray(t)), unit="D")


def _weeks(t):
    return [f"Week {round(10 * each)}" for each in t]


@pytest.mark.parametrize(
    ("spell", "plan"),
    [
        (_dates, _dates(PLAN)),
        (_dates, list(_dates(PLAN).strftime("%Y-%m-%d"))),
        (lambda t: _dates(t).date, _dates(PLAN).to_numpy()),
        (lambda t: _dates(t, "Europe/Paris"), _dates(PLAN)),
        (lambda t: _dates(t).strftime("%d/%m/%Y"), _dates(PLAN)),
        (lambda t: _dates(t).to_period("D"), list(_dates(PLAN).strftime("%Y-%m-%d"))),
        (lambda t: pd.to_timedelta(t, unit="D"), [f"{t}D" for t in PLAN]),
        (_weeks, _weeks(PLAN)),
        (_weeks, [10 * t for t in PLAN]),
        (lambda t: np.array(list("zyxwv"))[np.round(t).astype(int)], [list("zyxwv")[t] for t in PLAN]),
    ],
)
def test_every_kind_of_time_takes_a_schedule(spell, plan):
    df = JITTERED.assign(wave=spell(JITTERED["wave"].to_numpy()))
    model, expected = gee(df, "x1 + C(wave)", schedule=plan), gee(PUNCTUAL, "x1 + C(wave)")
    assert_allclose(model.params_, expected.params_)
    assert_allclose(model.predict(df[:7], observed=df["real"][:7]), expected.predict(PUNCTUAL, observed=df["real"])[:7])


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (3, "must list"),
        ("0, 3", "must list"),
        ([[0, 1], [2, 3]], "must list"),
        ([0, 2, 1], "increasing order, but 1 follows 2"),
        ([0, 1, 1], "1 twice"),
        ([0, np.nan], "empty or infinite"),
        (["2020-01-01", "2020-02-01"], "holds dates.*'wave' holds numbers"),
        (["first", "last"], "cannot be read"),
    ],
)
def test_a_bad_schedule_is_refused(schedule, message):
    with pytest.raises(ValueError, match=message):
        gee(PUNCTUAL, schedule=schedule)


def test_a_schedule_needs_times():
    with pytest.raises(ValueError, match="time="):
        GEERegressor(subject="id", formula="x1", schedule=PLAN).fit(PUNCTUAL, PUNCTUAL["real"])


def test_ties_go_to_the_earlier_time_and_far_rows_warn():
    assert gee(PUNCTUAL.assign(wave=PUNCTUAL["wave"] + 0.5), schedule=PLAN).alpha_ == gee(PUNCTUAL).alpha_
    with pytest.warns(DataWarning, match="'wave' holds 40, far outside"):
        gee(PUNCTUAL.replace({"wave": {PLAN[-1]: 40}}), schedule=PLAN)


def test_unattended_waves_count():
    df = PUNCTUAL[PUNCTUAL["wave"] != PLAN[1]]
    model = gee(df, schedule=[*PLAN, 20])
    assert model.alpha_ == gee(df.assign(wave=pd.Categorical(df["wave"], PLAN, ordered=True))).alpha_
    assert planned_waves(model._schema["grid"])[0].tolist() == [*PLAN, 20]


def test_numeric_time_keeps_its_values():
    model = gee(JITTERED, "wave", schedule=PLAN)
    assert_array_equal(model.params_, gee(PUNCTUAL.assign(t=JITTERED["wave"]), "t").params_)
    assert any("actual values" in note for note in model.summary().notes)


@pytest.mark.parametrize("kind", [GEERegressor, QLSRegressor])
def test_markov_uses_the_actual_times_even_within_one_window(kind):
    df, later = JITTERED.sample(frac=1, random_state=0), JITTERED[JITTERED["wave"] > PLAN[1] - 0.5]
    found, expected = (
        kind(**KEYS, formula="x1", corr="markov", schedule=plan).fit(df, df["real"]) for plan in (PLAN[::3], None)
    )
    assert found.alpha_ == pytest.approx(expected.alpha_, rel=1e-6)
    assert_allclose(*(m.predict(later, observed=later["real"]) for m in (found, expected)), atol=1e-6)


def test_two_rows_in_one_window_are_refused():
    df = pd.concat([PUNCTUAL, PUNCTUAL[:1].assign(wave=PUNCTUAL["wave"].iloc[0] + 0.25)])
    with pytest.raises(ValueError, match=r"wave=\d\.0 and wave=\d\.25"):
        gee(df, schedule=PLAN)


@pytest.mark.parametrize("corr", ["ar1", "markov", "exchangeable"])
def test_dask_follows_the_schedule_and_zero_weights(corr):
    dd = pytest.importorskip("dask.dataframe")
    df = JITTERED.assign(w=(JITTERED.index % 7 > 0) * (1.0 + JITTERED["id"] % 2))
    lazy, kept = dd.from_pandas(df, npartitions=3), df[df["w"] > 0]
    found, expected = (
        GEERegressor(**KEYS, formula="x1 + C(wave)", corr=corr, schedule=PLAN).fit(rows, rows["real"], rows["w"])
        for rows in (lazy, kept)
    )
    pd.testing.assert_frame_equal(found.summary().table, expected.summary().table)
    assert found._schema["weighted"] and expected._schema["weighted"]
    assert_allclose(found.predict(lazy).compute(), expected.predict(df))
