"""OrdinalGEEClassifier against peers, GEEClassifier and known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold
from sklearn.utils import estimator_checks

from sklong import GEEClassifier, OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import make_survey_panel
from sklong.metrics import make_scorer
from sklong.model_selection import compare, cross_val_proba
from tests.cases import KEYS
from tests.support import PEERS, close, load

pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
SURVEY = PEERS["survey"]
SCHOOLS = {name: SURVEY[name] for name in ("subject", "time", "formula")}
KOCH = {"subject": "id", "time": "day", "formula": "trt + day"}
PBC = {"subject": "id", "time": "visit", "formula": "age + sex + np.log(bili)", "missing": "drop"}
CORRS = ["independence", "exchangeable", "ar1", "unstructured", "pooled"]
AS_IN_R = [2, 3, 0, 1]  # svyolr puts the thresholds last


def test_matches_svyolr():
    df = load("api_stratified")
    model = OrdinalGEEClassifier(**SCHOOLS, design=SurveyDesign(**SURVEY["design"])).fit(df, df["band"])
    expected = SURVEY["cumulative_logit_band"]
    close(model.params_["band"][expected["terms"]], expected["coef"], 1e-5)
    close(model.std_errors_, [0.416320, 0.256634, 0.008597, 0.012064], 1e-6)  # by the expected information
    close([*model.coef_[0], *model.thresholds_], expected["coef"], 1e-5)
    assert "t with 197 degrees" in str(model.summary())
    probit = model.set_params(link="probit").fit(df, df["band"]).params_.iloc[AS_IN_R]
    close(probit, [-0.039977073, -0.014092162, -3.385644836, -1.490246266], 1e-5)  # svyolr(method = "probit")


# SE(svyolr(factor(band) ~ meals + ell, design, control = list(reltol = 1e-15))) from R's survey 4.1.1, with
# as.svrepdesign(type = "JKn") for the jackknife and svrepdesign on the weights built below for the rest.
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "jackknife", "strata": "stype", "psu": "group"}, [0.01003134, 0.01650062, 0.34405194, 0.21860349]),
        ({"method": "bootstrap"}, [0.00661463, 0.01257263, 0.23470661, 0.15092304]),
        ({"method": "brr", "fay": 0.3, "mse": True}, [0.01139137, 0.01438825, 0.54859616, 0.52375318]),
        ({"scale": 0.2}, [0.00981108, 0.01864823, 0.34812617, 0.22385504]),
    ],
)
def test_replicate_weights_match_survey(options, expected):
    df = load("api_stratified").assign(group=lambda df: df["school"] % 4)
    factors = [df["school"] * (2 * r + 1) % 29 % 3 for r in range(1, 13)]
    if "fay" in options:
        factors = [np.where(factor == 1, 1.7, 0.3) for factor in factors]
    if "psu" in options:
        factors = [np.where(df["stype"] == h, (df["group"] != g) * 4 / 3, 1) for h in "EHM" for g in range(4)]
    replicates = {f"w{r}": df["pw"] * factor for r, factor in enumerate(factors)}
    design = SurveyDesign(weights="pw", replicates=list(replicates), **options)
    model = OrdinalGEEClassifier(**SCHOOLS, design=design).fit(df.assign(**replicates), df["band"])
    close(model.std_errors_.iloc[AS_IN_R], expected, 1e-5)


@pytest.mark.parametrize("corr", ["exchangeable", "pooled"])
def test_each_replicate_is_a_whole_refit(corr):
    df = make_survey_panel(200, 3, random_state=0)
    replicates = {f"w{r}": df["weight"] * (df["psu"] % 3 != r) for r in range(3)}
    model = OrdinalGEEClassifier(**KEYS, formula="x1", corr=corr, df_correction=False)
    fits = [model.fit(df, df[["y1", "y2"]], sample_weight=w).params_ for w in replicates.values()]
    model.set_params(design=SurveyDesign(weights="weight", replicates=list(replicates), method="bootstrap"))
    close(model.fit(df.assign(**replicates), df[["y1", "y2"]]).cov_params_, np.cov(fits, rowvar=False), 1e-7)


@pytest.mark.parametrize("y", ["band", "high"])
def test_multinomial_matches_logistic_regression(y):
    df = load("api_stratified")
    X = df[["meals", "ell"]]
    ours = OrdinalGEEClassifier(link="multinomial").fit(X, df[y], sample_weight=df["pw"])
    peer = LogisticRegression(C=1e14, solver="newton-cg", tol=1e-11).fit(X, df[y], sample_weight=df["pw"])
    close(ours.predict_proba(X), peer.predict_proba(X), 1e-6)
    reference = y == "band"  # scikit-learn centres several classes; here the last is zero
    close(ours.coef_, peer.coef_ - reference * peer.coef_[-1], 1e-6)
    close(ours.intercept_, peer.intercept_ - reference * peer.intercept_[-1], 1e-5)
    assert ours.params_.index.names == ["response", "category", "term"]


def test_independence_matches_statsmodels():
    sm, df = pytest.importorskip("statsmodels.api"), load("koch")
    peer = sm.OrdinalGEE(df["y"], df[["trt", "day"]], df["id"]).fit(ctol=1e-10)
    model = OrdinalGEEClassifier(**KOCH).fit(df, df["y"])
    close([*model.intercept_, *model.coef_[0]], peer.params, 1e-7)
    close(model.std_errors_, peer.bse, 1e-7)


def test_multinomial_link_takes_text_labels():
    estimator_checks.check_classifiers_classes("OrdinalGEEClassifier", OrdinalGEEClassifier(link="multinomial"))


@pytest.mark.parametrize("corr", CORRS)
@pytest.mark.parametrize(
    ("link", "options"),
    [
        ("logit", {}),
        ("probit", {"df_correction": False, "design": SurveyDesign(weights="weight", strata="stratum", psu="psu")}),
        ("multinomial", {"cov_type": "model", "fit_intercept": False}),
    ],
)
def test_two_categories_reproduce_gee(corr, link, options):
    df = make_survey_panel(200, 6, n_categories=(2,), missed=0.15, random_state=0)
    train, options = df[df["wave"] < 5], KEYS | options | {"formula": "x1 + x2"}
    ours = OrdinalGEEClassifier(**options, link=link, corr=corr).fit(train, train["y1"])
    gee = GEEClassifier(**options, link=link.replace("multinomial", "logit"), corr=corr.replace("pooled", CORRS[1]))
    gee.fit(train, train["y1"])
    close(ours.coef_, gee.coef_, 1e-7)
    close(ours.intercept_, gee.intercept_, 1e-7)
    close(ours.std_errors_, gee.std_errors_, 1e-7)
    close(ours.predict_proba(df, observed=df["y1"]), gee.predict_proba(df, observed=df["y1"]), 1e-7)
    if corr == "pooled":
        close(ours.alpha_, gee.alpha_, 1e-7)
    else:
        close(ours.working_correlation_, gee.working_correlation_, 1e-7)


def test_independent_responses_are_separate_fits():
    df = load("pbc").assign(stage=lambda df: df["stage"].mask(df.index % 7 == 0))
    joint = OrdinalGEEClassifier(**PBC, association="independence").fit(df, df[["edema", "stage"]])
    for j, name in enumerate(["edema", "stage"]):
        alone = OrdinalGEEClassifier(**PBC).fit(df, df[name])
        close(joint.summary().table.loc[name], alone.summary().table, 1e-5)
        below = expit(joint.thresholds_[j] - (joint.coef_[j] @ [50, 1, 0]))
        row = pd.DataFrame({"age": [50], "sex": ["m"], "bili": [1]})
        close(joint.predict_proba(row)[j][0], np.diff(below, prepend=0, append=1), 1e-12)


def test_the_order_of_responses_and_direction_of_scales_change_nothing():
    df = make_survey_panel(200, 3, missed=0.1, random_state=0)
    Y = df[["y1", "y2"]].mask(np.random.default_rng(0).random((len(df), 2)) < 0.1)
    model = OrdinalGEEClassifier(**KEYS, formula="x1 + x2", corr="ar1", household="household", missing="drop")
    first = model.fit(df, Y).predict_proba(df, observed=Y)
    other = Y[["y2", "y1"]].assign(y1=-Y["y1"])
    second = model.fit(df, other).predict_proba(df, observed=other)
    close(second[0], first[1], 1e-7)
    close(second[1][:, ::-1], first[0], 1e-7)


def test_the_reference_category_changes_nothing():
    df = load("koch")
    model = OrdinalGEEClassifier(**KOCH, link="multinomial", corr="exchangeable")
    first = model.fit(df, df["y"]).predict_proba(df, observed=df["y"])
    close(model.predict_proba(df), softmax(df[["trt", "day"]] @ model.coef_.T + model.intercept_, axis=1), 1e-12)
    shifted = df["y"] % 3
    close(model.fit(df, shifted).predict_proba(df, observed=shifted)[:, [1, 2, 0]], first, 1e-7)


def test_without_an_intercept_the_first_threshold_is_zero():
    df = load("koch")
    usual = OrdinalGEEClassifier(**KOCH, corr="ar1").fit(df, df["y"])
    cells = OrdinalGEEClassifier(**KOCH | {"formula": "0 + C(trt) + day"}, corr="ar1").fit(df, df["y"])
    assert cells.thresholds_[0] == 0
    assert cells.std_errors_.isna().tolist() == [True, False, False, False, False]
    close(cells.predict_proba(df), usual.predict_proba(df), 1e-7)


@pytest.mark.parametrize(
    ("corr", "association"), list(zip(CORRS, ["mixed", "covariates", "independence", "constant", "mixed"], strict=True))
)
def test_converges_on_real_data(corr, association):
    schools = SCHOOLS | {"household": "district"}
    for name, y, options in (
        ("koch", "y", KOCH),
        ("api_stratified", "band", schools),
        ("pbc", ["edema", "stage"], PBC),
    ):
        df = load(name)
        model = OrdinalGEEClassifier(**options, corr=corr, association=association).fit(df, df[y])
        assert model.converged_
        assert "did not" not in str(model.summary())
        assert (model.std_errors_ > 0).all()
    for proba in model.predict_proba(df.assign(age=df["age"] * 3), observed=df[y]):
        assert (proba >= 0).all()
        close(proba.sum(axis=1), 1, 1e-12)


def test_the_simulator_is_informative_and_weights_recover_its_truth():
    coef = [[0.5, -0.5], [-1.0, 0.2]]
    df = make_survey_panel(6000, 3, n_households=4000, coef=coef, n_psus=40, random_state=0)
    assert df[["id", "household", "psu", "stratum"]].nunique().tolist() == [6000, 4000, 200, 5]
    truth = [*logit([0.25, 0.5, 0.75]), *coef[0], *logit([1 / 3, 2 / 3]), *coef[1]]
    errors = {}
    for weights in ("weight", None):
        design = SurveyDesign(weights=weights, strata="stratum", psu="psu")
        model = OrdinalGEEClassifier(**KEYS, formula="x1 + x2", association="independence", design=design)
        errors[weights] = ((model.fit(df, df[["y1", "y2"]]).params_ - truth) / model.std_errors_).abs()
    assert errors["weight"].max() < 3
    assert errors[None].max() > 6


def test_scorers_and_compare_take_several_categories():
    df = load("koch")
    scale = ["poor", "fair", "good"]  # not the alphabet's order
    y = df["y"].map(dict(enumerate(scale, 1)))
    model, cv = OrdinalGEEClassifier(**KOCH, corr="exchangeable", categories=scale), GroupKFold(3)

    def literal(proba):
        ranked = (np.cumsum(proba, axis=1) - (df[["y"]].to_numpy() <= [1, 2, 3])) ** 2
        return [roc_auc_score(df["y"], proba, multi_class="ovr"), log_loss(df["y"], proba), ranked[:, :2].mean()]

    table = compare({"ordinal": model}, df, y, cv=cv, groups=df["id"])
    for row, conditional in enumerate([False, True]):
        proba = cross_val_proba(model, df, y, cv=cv, groups=df["id"], conditional=conditional)
        close(table[["auroc", "log_loss", "rps"]].iloc[row], literal(proba), 1e-12)
        scores = [
            make_scorer(name, conditional)(model.fit(df, y), df, y) for name in ("roc_auc", "neg_log_loss", "neg_rps")
        ]
        close(np.abs(scores), literal(model.predict_proba(df, observed=y if conditional else None)), 1e-12)
    assert "make_scorer" in str(model.summary())
    assert table["rps"].iloc[1] < table["rps"].iloc[0]
