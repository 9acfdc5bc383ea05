"""Each model and each kind of unit on Dask, against the fit in memory."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sklong import (
    Dropout,
    GEEClassifier,
    GEERegressor,
    MixedClassifier,
    MixedRegressor,
    MTREMClassifier,
    OrdinalGEEClassifier,
    QLSBinomial,
    QLSClassifier,
    QLSRegressor,
    SurveyDesign,
    TransitionClassifier,
)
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


GRADES, EVENTS = ["grade", "grade2"], ["event", "event2"]
GAPS = DF.assign(**{name: DF[name].mask(DF.index % 31 == at) for at, name in enumerate(GRADES + EVENTS)})


@pytest.mark.parametrize(
    ("model", "y", "weight"),
    [
        (OrdinalGEEClassifier(**PLAIN, corr="ar1", household="home", cov_type="mancl_derouen"), ["grade"], None),
        (OrdinalGEEClassifier(**PLAIN, corr="pooled", household="home", **design(weights="n")), GRADES, None),
        (TransitionClassifier(**SITES, association_formula="x2", penalty="firth"), EVENTS, "w"),
        (
            TransitionClassifier(**KEYS, formula={"grade": "x1", "event2": "arm"}, order=2, l2=0.01),
            ["grade", "event2"],
            None,
        ),
        (MTREMClassifier(**KEYS, formula="x1 + response", **design(weights="w", psu="site")), EVENTS, None),
        (MTREMClassifier(**SITES, link="logit", order=2, share_baseline=True, pool_waves=True), EVENTS, None),
    ],
)
def test_joint_models_with_empty_cells(model, y, weight):
    df = GAPS.assign(n=1 + GAPS["home"] % 3)
    found, expected = assert_same(clone(model).set_params(missing="drop"), y, df, weight, tolerance=1e-6)
    assert getattr(found, "_likelihood", None) == getattr(expected, "_likelihood", None)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (
            OrdinalGEEClassifier(
                **KEYS,
                formula={"grade": "x1", "grade2": None},
                corr="exchangeable",
                association="covariates",
                association_formula="wave",
            ),
            GRADES,
        ),
        (TransitionClassifier(**KEYS), EVENTS),
        (MTREMClassifier(**KEYS, transition_formula="wave", pool_waves=True), EVENTS),
    ],
)
def test_several_responses_are_predicted_lazily(model, y):
    df = DF[["id", "wave", "x1", "arm", *y]]
    assert_same_predictions(assert_same(model, y, df, tolerance=1e-6)[0], y, df)


@pytest.mark.parametrize(
    ("model", "y", "weight"),
    [
        (MixedRegressor(**PLAIN, random="1 + wave"), "real", "w"),  # robust errors, because of the weights
        (MixedRegressor(**SITES, family="poisson", exposure="n", cov_type="fay_graubard"), "count", None),
        (MixedClassifier(**PLAIN), "event", None),
    ],
)
def test_mixed_models(model, y, weight):
    found, expected = assert_same(model, y, weight=weight, tolerance=1e-6)
    assert found._likelihood == expected._likelihood
    if y == "event":
        assert_same_predictions(found, y)


@pytest.mark.parametrize("model", [MixedClassifier(**KEYS, formula="x1"), MTREMClassifier(**KEYS, formula="x1")])
def test_lazy_probabilities_are_bounded_after_separation(model):
    df = DF.assign(event=DF["x1"] > 0)
    assert_same_predictions(fitted(model, df, "event", None)[0], "event", df[:100])


def test_the_greater_label_is_the_event_in_a_transition_model():
    states = pd.Categorical.from_codes(DF["event"], ["well", "ill"], ordered=True)
    found, _ = assert_same(TransitionClassifier(**PLAIN), "state", DF.assign(state=states))
    assert list(found.classes_) == ["ill", "well"]


def test_a_subject_who_changes_household_is_refused():
    lazy = in_pieces(pd.concat([DF, DF[:1].assign(wave=9, home=3)]), CUTS)
    with pytest.raises(ValueError, match="more than one value of the household column 'home'"):
        OrdinalGEEClassifier(**PLAIN, household="home").fit(lazy, lazy["grade"])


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
