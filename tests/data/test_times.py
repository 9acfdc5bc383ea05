"""Reading times, and the warnings about them when there is no schedule."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklong import GEERegressor, SurveyDesign
from sklong._data.history import remember, timeline
from sklong._data.new_rows import read_new
from sklong._data.panel import warn_uneven
from sklong._data.reading import Spec, read_training
from sklong._data.waves import fit_grid, place, read_times
from sklong.exceptions import DataWarning
from sklong.model_selection import GroupTimeSplit
from sklong.preprocessing import LagFeatures, QuantileDichotomizer

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.DataWarning")
KEYS = {"subject": "id", "time": "t"}
SPEC = Spec("Model", "id", "t", "x", True, "raise", dependence="corr='ar1'")


def study(times=(0.0, 3.0, 6.0, 9.0), n=100, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"id": np.repeat(np.arange(n), len(times)), "t": np.tile(times, n)})
    return df.assign(x=rng.normal(size=len(df)), y=rng.normal(size=len(df)) + rng.normal(size=n)[df["id"]])


def gee(df, corr="ar1", weight=None, **settings):
    return GEERegressor(**KEYS, formula="x", corr=corr, **settings).fit(df, df["y"], weight)


def read(df, **changes):
    return read_training(replace(SPEC, **changes), df, df["y"])


def moved(time, by, subjects):
    df = study()
    return df.assign(t=df["t"] + by * ((df["t"] == time) & (df["id"] < subjects)))


STRAYS = {
    "late": (moved(3, 0.5, 1), 100),
    "early first": (moved(0, -0.5, 2), 2),
    "late first": (moved(0, 0.5, 2), 98),
    "late last": (moved(9, 1, 1), 1),
    "early last": (moved(9, -1, 1), 99),
    "half late": (moved(3, 1, 50), 100),
    "half late last": (moved(9, 0.5, 50), 50),
    "extra": (pd.concat([study(), study((4.5,), 10)], ignore_index=True), 90),
}


@pytest.mark.parametrize("name", STRAYS)
def test_stray_times_are_named_and_counted(name):
    df, lost = STRAYS[name]
    message = rf"'t' has stray values.* {lost} of 3\d0 pairs.*schedule=\[0, 3, 6, 9\]"
    with pytest.warns(DataWarning, match=message):
        LagFeatures(**KEYS).fit(df)
    with pytest.warns(DataWarning, match=message):
        list(GroupTimeSplit(1, **KEYS).split(df.sample(frac=1, random_state=0)))


def test_stray_times_show_on_dask_and_without_subjects():
    df = moved(3, 0.5, 1)
    with pytest.warns(DataWarning, match="3.5, in 1 of 400 rows"):
        QuantileDichotomizer(by="t", columns="y").fit(df)
    with pytest.warns(DataWarning, match=r"schedule=\[0, 3, 6, 9\]"):
        list(GroupTimeSplit(1, time="t").split(df))
    with pytest.warns(DataWarning, match="100 of 300 pairs"):
        gee(pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=3))


def test_tidy_panels_with_missed_visits_are_rarely_warned_of():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        df = study((0, 1, 3, 6, 12, 24), int(rng.integers(15, 200)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            read(df[rng.random(len(df)) > rng.uniform(0, 0.4)]).require_common_waves("it")
        alarms += bool(caught)
    assert alarms <= 2


def test_a_skipped_wave_is_reported_once():
    months = pd.to_datetime(["2021-01-01", "2021-02-01", "2021-03-01", "2021-05-01"])
    for times in ((0, 1, 3, 4), months):
        panel = read(study(times), lagged=True)
        with pytest.warns(DataWarning, match="'t' are unevenly spaced.*schedule="):
            panel.require_common_waves("it")
        warn_uneven(panel, "nothing.")
    for times in (months[:3], (3, 7, 10, 14)):
        (panel := read(study(times), lagged=True)).require_common_waves("it")
    with pytest.warns(DataWarning, match="but steps differ.*schedule="):
        warn_uneven(panel, "steps differ.")
    read(study((0, 1, 3, 4)), lagged=True, schedule=[0, 1, 3, 4]).require_common_waves("it")


def test_times_that_differ_by_rounding_are_one_wave():
    grid, wave = fit_grid(pd.Series([0.1, 0.3, 0.1 + 0.2, 0.3, float(np.float32(0.1)), 0.1, 0.2]))
    assert grid["labels"].tolist() == [0.1, 0.2, 0.3] and wave.tolist() == [0, 2, 2, 2, 0, 0, 1]
    assert read_times(grid, pd.Series([0.7 - 0.4])).tolist() == [0.3]
    assert len(fit_grid(pd.Series([2.0**30, 2.0**30 + 1, 2.0**31]))[0]["times"]) == 3


@pytest.mark.parametrize(
    "style",
    ["%Y/%m/%d", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%d.%m.%Y %H:%M", "%d%b%Y:%H:%M:%S"],
)
@pytest.mark.parametrize("encoded", [False, True])
def test_text_dates_with_one_reading(style, encoded):
    dates = pd.Series(pd.to_datetime(["2020-03-04", "2020-01-31", "2021-02-01"]))
    text = dates.dt.strftime(style).str.upper()
    text = text.str.encode("ascii") if encoded else text
    grid, wave = fit_grid(text)
    assert_array_equal(grid["times"], fit_grid(dates)[0]["times"])
    assert place(grid, read_times(grid, text[:1])).tolist() == wave[:1].tolist() == [1]


@pytest.mark.parametrize("texts", [["Dec 2019", "Jan 2020", "Feb 2020"], ["2019Q4", "2020Q1", "2020Q2"]])
def test_months_and_quarters(texts):
    grid, wave = fit_grid(pd.Series(texts[::-1]))
    assert wave.tolist() == [2, 1, 0] and place(grid, read_times(grid, pd.Series(texts[1:2]))).tolist() == [1]


@pytest.mark.parametrize(
    ("texts", "message"), [(["03/04/2020", "04/05/2020"], "ambiguous"), (["Week 1", " "], "'t' is empty")]
)
def test_text_without_one_reading_is_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        fit_grid(pd.Series(texts, name="t"))


@pytest.mark.parametrize("fitted", ["Europe/Paris", "UTC", "Asia/Tokyo"])
def test_the_same_instants_in_another_zone_are_the_same_waves(fitted):
    instants = pd.Series(pd.date_range("2021-02-01", periods=4, freq="MS", tz="Europe/Paris"))
    grid = fit_grid(instants.dt.tz_convert(fitted))[0]
    given = [instants, instants.dt.tz_convert("America/Lima"), instants.astype(object), instants.dt.tz_convert(None)]
    for times in given:
        assert_array_equal(read_times(grid, times[1:]), grid["times"][1:])


def test_ordered_labels_give_their_spacing():
    df = study((0, 1, 2, 12, 24))

    def labelled(names):
        return df.assign(t=pd.Categorical.from_codes(df.index % 5, names, ordered=True))

    weeks = labelled(["Week 0", "Week 1", "Week 2", "Week 12", "Week 24"])
    assert gee(weeks, "markov").alpha_ == gee(df, "markov").alpha_
    grid = fit_grid(weeks["t"][1:3])[0]
    assert place(grid, read_times(grid, weeks["t"][:5])).tolist() == [-1, 0, 1, 2, 3]
    with pytest.warns(DataWarning, match="'t' holds labels.*equally spaced"):
        gee(labelled(list("edcba")), "markov")


def test_repeated_visits():
    left = study()
    both = pd.concat([left, left.assign(y=left["y"] + 1)], ignore_index=True)
    panel = read(both, repeats=True)
    new = read_new(panel.schema, both[both["t"] == 3], keyed=True)
    line = timeline(remember(panel, panel.rows), new, new.rows)
    assert len(line.wave) == len(both) and (line.leading - line.starts[new.subject] == 2).all()
    with pytest.warns(DataWarning, match="400 rows.*exact copies"):
        read(pd.concat([left, left]), repeats=True)
    with pytest.warns(DataWarning, match="3 of 400 visits.*accident"):
        read(both[:403], repeats=True)
    with pytest.raises(ValueError, match="repeat a subject and time"):
        read(both)


@pytest.mark.parametrize("npartitions", [1, 3])
def test_repeated_visits_are_counted_on_dask(npartitions):
    class Repeating(GEERegressor):
        def _spec(self):
            return replace(super()._spec(), repeats=True)

    df = pd.concat([study(), study(seed=1)], ignore_index=True)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=npartitions)
    found, expected = (Repeating(**KEYS, formula="x", corr="exchangeable").fit(rows, rows["y"]) for rows in (lazy, df))
    assert_allclose(found.std_errors_, expected.std_errors_)
    for model in (found, expected):
        assert any("400 of 400 visits" in note for note in model.summary().notes)


def test_rows_with_weight_zero_have_no_say():
    df = pd.concat([study(), study((3.0, 4.5), 5)], ignore_index=True).sample(frac=1, random_state=0)
    kept = (df.index % 7 > 0) & (df.index < 400)
    df = df.assign(w=kept * 1.0, **{f"r{k}": kept * (df["id"] % 3 != k) * 1.5 for k in range(3)})
    pd.testing.assert_frame_equal(gee(df, weight=df["w"]).summary().table, gee(df[kept]).summary().table)
    design = SurveyDesign(weights="w", replicates=["r0", "r1", "r2"], method="jackknife")
    assert_allclose(gee(df, design=design).std_errors_, gee(df[kept], design=design).std_errors_)


def test_shuffled_rows_need_a_time():
    df = study()
    shuffled = df.sample(frac=1, random_state=0)
    with pytest.warns(DataWarning, match="look shuffled.*time="):
        read(shuffled, time=None)
    read(shuffled, time=None, repeats=True)
    for rows in (df[::-1], shuffled.sort_values("t"), df.iloc[np.lexsort((df["t"], df["id"] // 10))]):
        read(rows, time=None)
