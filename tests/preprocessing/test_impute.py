import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sklong.exceptions import DataWarning
from sklong.preprocessing import impute_panel
from sklong.preprocessing._matching import match
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"subject": "id", "time": "t"}


def impute(df, n=1, **arguments):
    return impute_panel(df, **KEYS | {"n_imputations": n, "random_state": 0, "n_sweeps": 3} | arguments)


def full(n=200, waves=3, seed=0):
    rng = np.random.default_rng(seed)
    subject, t = np.repeat(np.arange(n), waves), np.tile(np.arange(waves), n)
    y = rng.normal(size=n)[subject] + 0.6 * rng.normal(size=len(t))
    return pd.DataFrame({"id": subject, "t": t, "arm": subject % 2, "y": y})


def absent(df, share=0.2):
    return df[(df["t"] == 0) | (np.random.default_rng(1).random(len(df)) > share)]


def mixed():
    df, rng = full(), np.random.default_rng(2)
    y = df["y"]
    df = df.assign(
        flag=y > 0,
        maybe=(y > 0.5).astype("boolean"),
        count=pd.array(rng.poisson(np.exp(y)), "Int16"),
        small=y.astype("float32") ** 2,
        grade=pd.cut(y, [-9, -1, 1, 9], labels=["low", "mid", "high"]),
        colour=pd.Series(rng.choice(["red", "green", "blue"], len(df)), dtype=object),
        text=pd.array(rng.choice(["no", "yes"], len(df)), "string"),
        date=pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(30 * df["t"] + df["id"] % 5, unit="D"),
        month=df["t"] * 6,
        age=(40.0 + df["id"] % 17).mask(df["id"] % 10 == 0),
    )
    for name in ("y", "maybe", "count", "grade", "colour", "text", "age"):
        df[name] = df[name].mask(rng.random(len(df)) < 0.1)
    return absent(df)


def test_types_and_observed_cells_are_kept():
    df = mixed()
    before = df.copy(deep=True)
    first, second = impute(df, 2)
    assert_frame_equal(df, before)
    assert first.dtypes.equals(df.dtypes)
    assert first.notna().all().all()
    assert_frame_equal(first[["id", "t", "arm"]], full()[["id", "t", "arm"]])
    for name in df:
        seen = df[name].dropna()
        assert first[name][seen.index].equals(seen)
        assert first[name].isin(seen).all()
    assert (first["month"] == 6 * first["t"]).all()
    assert (first.groupby("id")["age"].nunique() == 1).all()
    assert not first["age"].equals(second["age"])
    first.loc[0, ["t", "arm"]] = 9
    assert not second.loc[0, ["t", "arm"]].any()


def test_row_order_and_place_of_keys_do_not_matter():
    df = mixed()
    [expected] = impute(df, by="arm")
    assert_frame_equal(impute(df.sample(frac=1, random_state=0), by="arm")[0], expected)
    assert_frame_equal(impute(df.set_index(["id", "t"]), by="arm")[0], expected.set_index(["id", "t"]))
    assert not impute(df, by="arm", random_state=1)[0].equals(expected)


def test_empty_rows_count_as_absent_ones():
    df = absent(full().astype({"arm": float}))
    padded = full()[["id", "t"]].join(df[["arm", "y"]])
    assert_frame_equal(impute(padded, by="arm")[0], impute(df, by="arm")[0])


def test_polars_and_complete_frames():
    pl = pytest.importorskip("polars")
    df = absent(full())
    assert_frame_equal(impute(pl.from_pandas(df))[0], impute(df)[0])
    assert_frame_equal(impute(full()[::-1], 2)[1], full())


@pytest.mark.parametrize("gaps", [False, True])
def test_the_mean_is_recovered_when_the_ill_leave(gaps):
    df, rng = full(3000), np.random.default_rng(3)
    y = df["y"].to_numpy().reshape(-1, 3)
    seen = np.ones(y.shape, dtype=bool)
    seen[:, 1:] = rng.random((len(y), 2)) > np.where(y[:, [0, 0]] > 0, 0.5, 0.05)
    kept = df[(seen if gaps else np.logical_and.accumulate(seen, axis=1)).ravel()]
    assert kept.query("t == 2")["y"].mean() < y[:, 2].mean() - 0.15
    wide = np.vstack([frame["y"].to_numpy().reshape(-1, 3) for frame in impute(kept, 5)])
    close(wide.mean(axis=0), y.mean(axis=0), 0.04)
    close(np.cov(wide.T), np.cov(y.T), 0.08)


def test_by_keeps_an_interaction():
    df = full(1000, 2)
    df["y"] *= np.where(df["t"] & df["arm"], -1, 1)
    [done] = impute(absent(df, 0.5), by="arm")
    correlations = [
        part.pivot(index="id", columns="t", values="y").corr().iloc[0, 1] for _, part in done.groupby("arm")
    ]
    close(correlations, [1 / 1.36, -1 / 1.36], 0.08)


def test_a_nominal_column_has_no_order():
    df = full(600, 2)
    rng = np.random.default_rng(0)
    df["kind"] = np.array(list("abcd"))[np.where(rng.random(len(df)) < 0.05, 0, (df["id"] // 2 + df["t"]) % 4)]
    [done] = impute(absent(df, 0.5))
    assert (done["kind"] == df["kind"])[df.index.difference(absent(df, 0.5).index)].mean() > 0.8


@pytest.mark.parametrize("discrete", [False, True])
def test_draws_carry_the_uncertainty_of_the_parameters(discrete):
    """The mean of the imputed values must vary by σ² (1/donors + 1/recipients). A hot deck gives only the last."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(600, 1)).astype(float) if discrete else rng.normal(size=(600, 1))
    noise = rng.normal(size=(200, 1))
    y = 2 * x[:200] + noise
    means = [y[match(x[:200], y, x[200:], rng)].mean() for _ in range(400)]
    close(np.var(means) / (noise.var() * (1 / 200 + 1 / 400)), 1, 0.25)


def test_other_columns_predict_but_are_not_completed():
    df = full().assign(x=lambda d: d["y"] * 2, note=lambda d: "n" + d.index.astype(str), age=lambda d: d["id"] % 7)
    given = df.assign(y=df["y"].mask(df.index % 5 == 0)).drop(index=[1, 2])
    given.loc[4, ["x", "age"]] = np.nan
    [done] = impute(given, columns="y")
    assert done.isna().sum().to_dict() == {"id": 0, "t": 0, "arm": 0, "y": 0, "x": 3, "note": 2, "age": 1}
    assert (done["y"] - df["y"])[5::5].abs().median() < 0.1


def test_schedule_and_cluster():
    df = absent(full()).assign(t=lambda d: 10 * d["t"] + d["id"] % 2 + 1)
    [done] = impute(df, schedule=[0, 10, 20, 30])
    assert done["t"].dtype == df["t"].dtype
    assert done["t"][df.index].equals(df["t"])
    assert done["t"].drop(df.index).equals(10 * full()["t"].drop(df.index))
    df = absent(full()).assign(site=lambda d: d["id"] // 50, id=lambda d: d["id"] % 50)
    [done] = impute(df, cluster="site")
    assert done.loc[df.index].equals(df)
    assert len(done) == 600


def test_blank_text_is_imputed_and_progress_is_shown(capsys):
    df = full().assign(answer=lambda d: np.where(d.index % 7 == 0, " ", np.where(d["y"] > 0, "yes", "no")))
    assert set(impute(df, 2, verbose=1)[0]["answer"]) == {"yes", "no"}
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.assign(z=np.nan), {}, "'z' is empty in every row"),
        (lambda d: d.assign(y=d["y"].mask(d["t"] == 1)), {}, "No subject has a value of 'y' at wave 1"),
        (lambda d: d[(d["t"] < 2) | (d["arm"] == 0)], {"by": "arm"}, "No subject with arm=1"),
        (lambda d: d.assign(y=d["y"].mask(d["id"] == 3, np.inf)), {}, "infinity"),
        (lambda d: d.assign(y=d["y"].astype(str)), {}, "numbers as text"),
        (lambda d: d.assign(z="n" + d.index.astype(str)), {}, "categories.*limit is 50"),
        (lambda d: d.assign(z=[[k] for k in d.index]), {}, "containers"),
        (lambda d: d.assign(t=d["t"] + d["id"] / 1000), {}, "looks continuous"),
        (lambda d: d.assign(t=d["t"].mask(d["id"] == 3)), {}, "time column 't' is empty"),
        (lambda d: pd.concat([d, d[:1]]), {}, "repeat a subject and time"),
        (lambda d: full(3, 101), {}, "limit for impute_panel is 100"),
        (lambda d: full(3, 100).pipe(lambda f: f.assign(**{f"x{k}": f["y"] for k in range(20)})), {}, "wide form"),
        (lambda d: d, {"by": "y"}, "varies within subject"),
        (lambda d: d.assign(arm=d["arm"].mask(d["id"] == 3)), {"by": "arm"}, "is empty for subject 3"),
        (lambda d: d, {"by": "t"}, "by names the time column"),
        (lambda d: d, {"columns": ["why"]}, "neither a column"),
        (lambda d: d, {"columns": []}, "columns is empty"),
        (lambda d: d, {"n_imputations": 0}, "n_imputations"),
        (lambda d: d, {"random_state": "a"}, "random_state"),
        (lambda d: d, {"time": "id"}, "different columns"),
    ],
)
def test_refusals(change, arguments, message):
    with pytest.raises(ValueError, match=message):
        impute(change(absent(full())), **arguments)


def test_warnings():
    df = full()
    with pytest.warns(DataWarning, match="'y' at wave 2 is seen in 4 subjects"):
        assert impute(df[(df["t"] < 2) | (df["id"] < 4)])[0].notna().all().all()
    with pytest.warns(DataWarning, match="Only one value occurs in 'ticked'"):
        impute(df.assign(ticked=np.where(df["id"] < 50, 1, np.nan)))
    with pytest.warns(DataWarning, match="100 categories"):
        impute(absent(df).assign(site=lambda d: d["id"] // 2), cluster="site")


def test_what_a_cluster_shares_is_copied_and_not_imputed():
    df = full().eval("clinic = id % 40").assign(treated=lambda df: df["t"] > df["clinic"] % 3)
    df["beds"] = np.random.default_rng(0).normal(size=40)[df["clinic"]]
    seen = df.assign(beds=df["beds"].mask(df["id"] < 9))[(df["id"] % 7 > 0) | (df["t"] == 0)]
    assert_frame_equal(
        impute(seen, cluster="clinic")[0].sort_values(["id", "t"], ignore_index=True).drop(columns="y"),
        df.drop(columns="y"),
    )
