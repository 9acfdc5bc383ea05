import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

from sklong import GEEClassifier, GEERegressor, QLSClassifier, SurveyDesign, TransitionClassifier
from tests.cases import KEYS, panel
from tests.support import DESIGNS, PEERS, close, load, scrambled

SURVEY = PEERS["survey"]
MODEL = {name: SURVEY[name] for name in ("subject", "time", "formula")}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("cls", "y", "key"), [(GEEClassifier, "high", "logistic_high"), (GEERegressor, "api", "gaussian_api")]
)
def test_matches_svyglm(cls, y, key, shuffle):
    df = scrambled(load("api_stratified"), "school") if shuffle else load("api_stratified")
    model = cls(**MODEL, design=SurveyDesign(**SURVEY["design"])).fit(df, df[y])
    close(model.params_, SURVEY[key]["coef"], 1e-5)
    close(model.std_errors_, SURVEY[key]["se"], 1e-5)
    assert "t with 197 degrees" in str(model.summary())
    assert np.isfinite(model.predict(df[["meals", "ell"]])).all()


def clustered():
    """The schools in the made-up strata and PSUs of designs.R."""
    df = load("api_stratified")
    number = df["school"].factorize()[0]
    df = df.assign(stratum=number % 6, psu=number % 12)
    return df.assign(lone=df["stratum"].mask(df["psu"] == 0, 99).mask(df["psu"] == 6, 1))


def fitted(df, **design):
    return GEEClassifier(**MODEL, design=SurveyDesign(weights="pw", **design)).fit(df, df["high"])


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("clusters", {"strata": "stratum", "psu": "psu"}),
        ("lonely", {"strata": "lone", "psu": "psu", "lonely_psu": "center"}),
        ("jk1", {"method": "jackknife"}),
        ("jk1", {"scale": 11 / 12}),
        ("jkn", {"method": "jackknife", "strata": "stratum", "psu": "psu"}),
        ("jkn_mse", {"scale": [0.5] * 12, "mse": True}),
        ("brr", {"method": "brr"}),
        ("fay", {"method": "brr", "fay": 0.3}),
        ("bootstrap", {"method": "bootstrap"}),
    ],
)
def test_clusters_and_replicates_match_r(name, design):
    df, expected = clustered(), DESIGNS[name]
    if "factors_by_psu" in expected:
        weights = np.array(expected["factors_by_psu"])[df["psu"]] * df[["pw"]].to_numpy()
        design = design | {"replicates": [f"w{j}" for j in range(weights.shape[1])]}
        df[design["replicates"]] = weights
    model = fitted(df, **design)
    close(model.std_errors_, expected["se"], 1e-6)
    assert f"t with {expected['df']} degrees" in str(model.summary())


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"pw": -1.0}, {}, "'pw' must not be negative.*-1.0 at row 1"),
        ({"pw": np.nan}, {}, "'pw' must not be negative, empty.*nan at row 1"),
        ({"psu": 5}, {"psu": "psu"}, "'psu' varies within subject 114.*one PSU"),
        ({}, {"strata": "lone", "psu": "psu"}, "one PSU is in stratum 99.*lonely_psu"),
        ({}, {"fpc": "fpc"}, "'fpc' varies within stratum"),
        ({}, {"method": "brr"}, "List their columns in replicates="),
    ],
)
def test_faulty_designs_are_refused(change, design, message):
    df = clustered()
    for name, value in change.items():
        df.loc[1, name] = value
    with pytest.raises(ValueError, match=message):
        fitted(df, **design)


@pytest.mark.parametrize(
    "estimator", [GEEClassifier(**KEYS, corr="ar1"), QLSClassifier(**KEYS), TransitionClassifier(**KEYS)], ids=repr
)
def test_one_design_serves_every_estimator(estimator):
    df = panel(400).assign(w=lambda df: 1.0 + df["id"] % 3, psu=lambda df: df["id"] % 40)
    model = clone(estimator).set_params(formula="x1 + x2")
    weighted = clone(model).fit(df, df["event"], sample_weight=df["w"])
    designed = clone(model.set_params(design=SurveyDesign(weights="w"))).fit(df, df["event"])
    close(designed.params_, weighted.params_, 1e-10)
    close(designed.std_errors_, weighted.std_errors_ * np.sqrt(400 / 399), 1e-8)

    names = [f"w{j}" for j in range(40)]
    df[names] = df[["w"]].to_numpy() * (df[["psu"]].to_numpy() != np.arange(40)) * 40 / 39
    linearised, replicated = (
        clone(model).set_params(design=SurveyDesign(weights="w", **design)).fit(df, df["event"]).std_errors_
        for design in ({"psu": "psu"}, {"replicates": names, "method": "jackknife"})
    )
    close(replicated / linearised, 1, 0.1)


def test_folds_may_lose_a_psu():
    df = clustered()
    design = SurveyDesign(weights="pw", strata="stratum", psu="psu", lonely_psu="center")
    scores = [
        cross_val_score(GEEClassifier(**MODEL, design=each), df, df["high"], cv=GroupKFold(4), groups=df["psu"])
        for each in (design, SurveyDesign(weights="pw"))
    ]
    close(*scores, 0)
