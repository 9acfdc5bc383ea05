"""Each model and each kind of unit on Dask, against the fit in memory."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklong import Dropout, GEEClassifier, GEERegressor, QLSBinomial, QLSClassifier, QLSRegressor, SurveyDesign
from sklong._dask import reading
from sklong.exceptions import DataWarning
from tests.cases import KEYS, panel
from tests.engine.test_dask import NO_CLUSTER, in_pieces
from tests.support import close

DF = panel(120).assign(
    site=lambda df: "s" + (df["id"] % 24).astype(str),
    member=lambda df: df["id"] // 24,  # ids that restart within sites
    home=lambda df: np.where(df["id"] < 45, -1 - df["id"], df["id"] % 37),  # the first partitions have only singles
    stratum=lambda df: df["id"] % 3,
    size=lambda df: 100 + 50 * (df["id"] % 3),
    w=lambda df: (df["id"] % 24 != 5) * (1.0 + df["id"] % 4),
)
FORMULA = {"formula": "x1 + x2 + arm"}
PLAIN, SITES = KEYS | FORMULA, {"subject": "member", "time": "wave", "cluster": "site"} | FORMULA
CUTS = (1, 1, 150)


@pytest.fixture(autouse=True)
def no_cluster():
    with dask.config.set(NO_CLUSTER):
        yield


def fitted(model, rows, y, weight):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = clone(model).set_params(keep_history=False)
        model.fit(rows.drop(columns=y), rows[y], weight and rows[weight])
    return model, [str(each.message) for each in caught]


def assert_same(model, y, df=DF, weight=None, cuts=CUTS, tolerance=1e-8):
    """The estimates, the summary's facts and notes, and the warnings."""
    (found, warned), (expected, due) = (fitted(model, rows, y, weight) for rows in (in_pieces(df, cuts), df))
    assert found.params_.index.equals(expected.params_.index)
    close(found.params_, expected.params_, tolerance)
    close(found.cov_params_, expected.cov_params_, tolerance)
    assert warned == due
    assert found._report["df"] == expected._report["df"]
    assert found._report["facts"] == expected._report["facts"]
    assert sorted(found._report["notes"]) == sorted(expected._report["notes"])
    assert found._schema["codings"] == expected._schema["codings"]
    return found, expected


def assert_same_predictions(model, y, df=DF, methods=("predict", "predict_proba")):
    lazy = in_pieces(df, CUTS)
    for method, given in zip(methods, (None, y), strict=True):
        predict = getattr(model, method)
        found = predict(lazy.drop(columns=y), observed=given and lazy[given])
        assert all(map(dask.is_dask_collection, found if isinstance(found, list) else [found]))
        (found,), expected = dask.compute(found), predict(df.drop(columns=y), observed=given and df[given])
        assert np.shape(found[0]) == np.shape(expected[0])
        close(*(np.hstack(each) if isinstance(each, list) else each for each in (found, expected)), 1e-10)


def design(**columns):
    return {"design": SurveyDesign(**columns)}


@pytest.mark.parametrize(
    ("model", "y", "weight"),
    [
        (GEEClassifier(**SITES, corr="nested", cov_type="kauermann_carroll"), "event", "w"),
        (GEERegressor(**SITES, corr="block_exchangeable"), "real", None),
        (GEEClassifier(**PLAIN, corr="odds_ratio_unstructured", penalty="firth"), "event", None),
        (GEEClassifier(**PLAIN, **design(weights="w", strata="stratum", psu="site", fpc="size")), "event", None),
        (GEERegressor(**SITES, **design(strata="stratum", fpc="size")), "real", "w"),
        (GEERegressor(**FORMULA, **design(weights="w", strata="stratum")), "real", None),
        (QLSClassifier(**PLAIN, corr="unstructured", **design(weights="w")), "event", None),
        (QLSRegressor(**SITES, corr="markov", cov_type="morel"), "real", None),
        (QLSRegressor(subject="id", **FORMULA, corr="tridiagonal"), "real", None),
    ],
)
def test_marginal_models_with_clusters_and_designs(model, y, weight):
    assert_same(model, y, weight=weight)


def test_data_too_large_to_hold_are_read_in_each_pass(monkeypatch):
    monkeypatch.setattr(reading, "memory_limit", lambda: 0)
    model = QLSBinomial(**PLAIN, trials="n", corr="exchangeable", **design(psu="site"))
    df = DF.assign(successes=DF["successes"] * (DF.index % 100 > 0))
    found, _ = assert_same(model.set_params(tol=1e-3), "successes", df, cuts=[df["id"].searchsorted(50)])
    assert_same_predictions(found, "successes", methods=("predict_proba", "predict"))


def test_a_warning_on_a_worker_reaches_the_summary():
    df = DF.assign(id="p" + DF["id"].astype(str).str.zfill(3) + np.where(DF.index == 300, " ", ""))
    lazy = in_pieces(df.sort_values("id"), (0,))
    with pytest.warns(DataWarning, match="subject column 'id'"):
        model = GEERegressor(**PLAIN).fit(lazy, lazy["real"])
    assert "subject column 'id'" in str(model.summary())


@pytest.mark.parametrize(
    ("arguments", "df", "message"),
    [
        (PLAIN | {"dropout": Dropout()}, DF, "dropout= needs all rows in memory"),
        (PLAIN | design(replicates=["w", "n"], method="brr"), DF, "Replicate weights need a refit"),
        (PLAIN | design(psu="site"), DF.assign(site=DF["site"].mask(DF.index == 301, "s0")), "varies within subject"),
        (SITES | design(strata="member"), DF, "varies within cluster"),
        (PLAIN | design(strata="stratum", psu="site", fpc="n"), DF, "varies within stratum"),
        (PLAIN | design(strata="site", psu="site"), DF, "Only one PSU"),
        (PLAIN | {"cluster": "site", "corr": "nested"} | design(weights="id"), DF, "weight varies within cluster"),
        (SITES, pd.concat([DF, DF[-1:].assign(site=None)]), "cluster column 'site' is empty"),
    ],
)
def test_what_cannot_work_is_refused(arguments, df, message):
    lazy = in_pieces(df, CUTS)
    with pytest.raises(ValueError, match=message):
        GEERegressor(**arguments).fit(lazy, lazy["real"])
