import subprocess
import sys

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklong import (
    GEEClassifier,
    GEERegressor,
    GMMClassifier,
    MixedClassifier,
    MTREMClassifier,
    OrdinalGEEClassifier,
    QLSClassifier,
    SurveyDesign,
    TransitionClassifier,
)
from sklong.inference import bootstrap
from sklong.model_selection import compare
from tests.cases import KEYS, THOROUGH, panel, predictions
from tests.support import close, scrambled

DF = panel()
COLUMNS = ["id", "wave", "x1", "x2", "arm"]
NO_CLUSTER = {"scheduler": "sync", "dataframe.shuffle.method": "tasks"}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client


def in_pieces(df, cuts=(1, 1, 150, 333)):
    """Partitions cut through subjects. One has a single row, and one is empty."""
    pieces = [df.iloc[a:b] for a, b in zip((0, *cuts), (*cuts, None), strict=True)]
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=df.iloc[:0], verify_meta=False)


def assert_same_fit(model, df, y, columns=COLUMNS, weight=None, lazy=None):
    lazy = in_pieces(df) if lazy is None else lazy
    local = clone(model).set_params(keep_history=False).fit(df[columns], df[y], weight and df[weight])
    fitted = clone(model).fit(lazy[columns], lazy[y], weight and lazy[weight])
    assert fitted.params_.index.equals(local.params_.index)
    assert (fitted.n_rows_, fitted.n_subjects_, list(fitted.waves_)) == (
        local.n_rows_,
        local.n_subjects_,
        list(local.waves_),
    )
    for name in ("params_", "cov_params_", "scale_", "working_correlation_"):
        close(getattr(fitted, name), getattr(local, name), 1e-8)
    return fitted, local, lazy


@pytest.mark.parametrize(
    ("model", "y", "extra"),
    [
        (GEEClassifier(**KEYS, corr="exchangeable"), "event", []),
        (
            GEEClassifier(**KEYS, corr="unstructured", formula="x1 * arm + C(wave)", cov_type="mancl_derouen"),
            "event",
            [],
        ),
        (GEERegressor(**KEYS, corr="markov", family="poisson", exposure="n", cov_type="model"), "count", ["n"]),
        (GEERegressor(subject="id", corr="ar1", family="binomial", trials="n"), "successes", ["n"]),
    ],
)
def test_partitions_give_the_fit_in_memory(request, model, y, extra):
    on_cluster = THOROUGH or model.cov_type == "mancl_derouen"
    with dask.config.set({"scheduler": request.getfixturevalue("client")} if on_cluster else NO_CLUSTER):
        assert_same_fit_and_predictions(model, y, extra)


def assert_same_fit_and_predictions(model, y, extra):
    df = scrambled(DF, "id").sort_values("arm", ascending=False, kind="stable")  # no partition has every arm
    fitted, local, lazy = assert_same_fit(model, df, y, COLUMNS + extra)
    for observed, given in ((None, None), (lazy[y], df[y])):
        predicted = predictions(fitted, lazy[COLUMNS + extra], observed=observed)
        assert dask.is_dask_collection(predicted)
        close(predicted.compute(), predictions(local, df[COLUMNS + extra], observed=given), 1e-8)


@pytest.mark.parametrize(
    "kind", [OrdinalGEEClassifier, TransitionClassifier, MTREMClassifier, MixedClassifier, QLSClassifier]
)
def test_the_other_models_on_a_cluster(client, kind):
    model = kind(**KEYS, formula="x1", design=SurveyDesign(strata="arm"), tol=1e-3)
    y = "event" if kind in (MixedClassifier, QLSClassifier) else ["event", "event2"]
    lazy = in_pieces(DF, [DF["id"].searchsorted(70)])
    fitted, local = (clone(model).fit(rows[COLUMNS], rows[y]) for rows in (lazy, DF))
    close(fitted.params_, local.params_, 1e-8)
    close(fitted.cov_params_, local.cov_params_, 1e-8)


def test_weights_missing_values_labels_and_keys_in_the_index():
    df = DF.assign(
        x1=DF["x1"].mask(DF.index % 40 == 0),
        event=DF["event"].map({0: "no", 1: "yes"}).mask(DF.index % 55 == 1),
        wave=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * DF["wave"], unit="D"),
        w=DF["id"] % 4,
    ).set_index("id")
    model = GEEClassifier(**KEYS, corr="ar1", missing="drop")
    with dask.config.set(NO_CLUSTER):
        fitted, local, lazy = assert_same_fit(model, df, "event", COLUMNS[1:], "w", dd.from_pandas(df, npartitions=2))
        labels = fitted.predict(lazy).compute()
    assert pd.Series(labels).equals(pd.Series(local.predict(df)))
    assert f"Dropped {df['x1'].isna().sum()} rows" in str(fitted.summary())


def test_parquet_files_with_their_own_categories_and_waves(tmp_path, client):
    df = DF.sort_values(["wave", "arm"], ascending=False)
    for wave, rows in df.groupby("wave"):
        rows.assign(arm=rows["arm"].astype("category")).to_parquet(tmp_path / f"{wave}.parquet", index=False)
    lazy = dd.read_parquet(tmp_path)
    assert_same_fit(GEERegressor(**KEYS, corr="toeplitz"), lazy.compute(), "real", lazy=lazy)


@pytest.mark.parametrize(
    ("model", "df", "message"),
    [
        (GEEClassifier(**KEYS, corr="ar1"), pd.concat([DF, DF[5:6]]), "repeat a subject and time"),
        (GEEClassifier(**KEYS), DF.assign(x1=DF["x1"].mask(DF.index == 400)), "'x1' is empty.*row 400"),
        (GEEClassifier(**KEYS), DF.assign(event=DF["event"].mask(DF.index == 400, 2)), "Only binary"),
        (GEEClassifier(**KEYS, formula="center(x1)"), DF, "learns from all the rows"),
        (GEEClassifier(**KEYS, formula="I(x1 - np.mean(x1))"), DF, "learns from all the rows"),
        (GMMClassifier(**KEYS), DF, "takes no Dask collection"),
    ],
)
def test_faults_in_any_partition_are_refused(model, df, message):
    lazy = in_pieces(df)
    with dask.config.set(NO_CLUSTER), pytest.raises((ValueError, TypeError), match=message):
        model.fit(lazy[COLUMNS], lazy["event"])


def test_joblib_runs_on_the_cluster(client):
    X, y, gee = DF[COLUMNS], DF["event"], GEEClassifier(**KEYS, corr="ar1")

    def work(n_jobs):
        search = GridSearchCV(gee, {"corr": ["ar1", "exchangeable"]}, cv=GroupKFold(2), n_jobs=n_jobs)
        return (
            compare({"gee": gee}, X, y, cv=2, n_jobs=n_jobs),
            bootstrap(gee, X, y, n_resamples=25, random_state=0, n_jobs=n_jobs),
            search.fit(X, y, groups=X["id"]).cv_results_["mean_test_score"],
        )

    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    before = tasks()
    with joblib.parallel_config(backend="dask"):
        remote = work(-1)
    assert tasks() >= before + 3
    for found, expected in zip(remote, work(1), strict=True):
        close(found, np.asarray(expected), 1e-10)


def test_importing_loads_neither_matplotlib_nor_dask():
    code = (
        "import sys, sklong.plotting, sklong.inference; sys.exit('matplotlib' in sys.modules or 'dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("label", "name"), [("grade", "y"), ("wave", "the column 'wave'")])
def test_ordered_categories_that_differ_by_partition_are_refused(label, name):
    lazy = dd.from_pandas(DF.sort_values(label, ignore_index=True), npartitions=2)
    lazy[label] = lazy[label].astype(pd.CategoricalDtype(ordered=True))
    with dask.config.set(NO_CLUSTER), pytest.raises(ValueError, match=f"of {name} have different ordered categories"):
        OrdinalGEEClassifier(**KEYS, formula="x1").fit(lazy[COLUMNS], lazy["grade"])
