"""anova, marginal_means and coefficient_table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from statsmodels.stats.multitest import multipletests

from sklong import GEEClassifier, GEERegressor, OrdinalGEEClassifier, SurveyDesign
from sklong.exceptions import InferenceWarning
from sklong.inference import anova, coefficient_table, marginal_means, wald_test
from tests.cases import CASES, KEYS, panel
from tests.support import close, load, reference, scrambled

R, DF = reference("marginal_means"), panel()
TRIAL = scrambled(load("respiratory"), "id")
ONE_EACH = list({type(case.estimator): case for case in CASES if hasattr(case.estimator, "tol")}.values())
pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")


@pytest.fixture(scope="module")
def gee():
    model = GEEClassifier(
        subject="id", time="visit", formula="treat * C(visit) + C(baseline) + age", corr="exchangeable"
    )
    return model.set_params(df_correction=False).fit(TRIAL, TRIAL["outcome"])


@pytest.mark.parametrize(("kind", "key"), [("III", "type3"), ("II", "type2")])
def test_anova_is_cars(gee, kind, key):
    expected = pd.DataFrame(R[key]).T[["chisq", "df", "p"]]
    close(anova(gee, TRIAL, kind=kind)[["statistic", "df", "p_value"]], expected, 1e-5)


@pytest.mark.parametrize(
    ("key", "arguments"),
    [
        ("means_link", {"scale": "link"}),
        ("means_response", {}),
        ("means_link_proportional", {"scale": "link", "weights": "proportional"}),
        ("pairs_link", {"scale": "link", "pairwise": True}),
        ("pairs_response", {"pairwise": True}),
        (
            "wave_pairs_tukey",
            {"variables": "visit", "by": "treat", "scale": "link", "pairwise": True, "adjust": "tukey"},
        ),
    ],
)
def test_means_are_emmeans(gee, key, arguments):
    table, expected = (
        marginal_means(gee, TRIAL, **{"variables": "treat", "by": "visit"} | arguments),
        pd.DataFrame(R[key]),
    )
    close(table, expected[[expected.columns[2], "SE", "z.ratio", "p.value", "asymp.LCL", "asymp.UCL"]], 1e-5)


def test_holm(gee):
    plain, holm = (marginal_means(gee, TRIAL, "visit", pairwise=True, adjust=adjust) for adjust in (None, "holm"))
    close(holm["p_value"], multipletests(plain["p_value"], method="holm")[1], 1e-12)


@pytest.mark.parametrize("kind", ["II", "III"])
@pytest.mark.parametrize("formula", ["arm * C(wave) * x1", "arm * bs(x1, df=4)", "arm + arm:x1 + x2"])
@pytest.mark.filterwarnings("ignore:.*effectively only")
def test_anova_ignores_reference_levels_and_origins(kind, formula):
    other = DF.assign(arm=pd.Categorical(DF["arm"], ["placebo", "control", "drug"]), x1=50 + 3 * DF["x1"])
    first, second = (
        anova(GEERegressor(**KEYS, formula=formula).fit(df, df["real"]), df, kind=kind) for df in (DF, other)
    )
    close(second, first, 1e-5)


def test_type_three_is_the_test_under_sum_contrasts():
    model, summed = (
        GEERegressor(**KEYS, formula=formula).fit(DF, DF["real"])
        for formula in ("arm * x1", "C(arm, contr.sum) * center(x1)")
    )
    for term, at in (("arm", [1, 2]), ("x1", [3])):
        close(anova(model, DF).loc[term], wald_test(summed, np.eye(6)[at]), 1e-7)


@pytest.mark.filterwarnings("ignore:Left out")
def test_an_empty_cell():
    df = DF.query("arm != 'drug' or wave > 1")
    tables = []
    for rows in (df, df.assign(arm=pd.Categorical(df["arm"], ["drug", "placebo", "control"]))):
        model = GEERegressor(**KEYS, formula="arm * C(wave)").fit(rows, rows["real"])
        with pytest.warns(InferenceWarning, match="have no data"):
            tables.append(anova(model, rows))
    assert tables[0]["df"].tolist() == [1, 2, 5]
    close(*tables, 1e-6)
    with pytest.warns(InferenceWarning):
        assert marginal_means(model, rows, "arm")["estimate"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize("case", ONE_EACH, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore")
def test_every_estimator(case):
    X, y = case.data()
    model = case.new(formula="arm * x1").fit(X, y)
    other = X.assign(arm=pd.Categorical(X["arm"], ["placebo", "control", "drug"]))
    again = case.new(formula="arm * x1").fit(other, y)
    table = marginal_means(model, X, "arm")
    assert ((table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])).all()
    assert np.isfinite(anova(model, X)["p_value"]).all()
    if "GMM" not in type(model).__name__:  # whose moments depend on the coding
        close(anova(again, other)["statistic"], anova(model, X)["statistic"], 1e-3)
        close(marginal_means(again, other, "arm").loc[table.index], table, 1e-3)
    assert coefficient_table([model]).shape == (len(model.params_), 1)


def test_ordinal_means_and_pipelines():
    model = OrdinalGEEClassifier(**KEYS, formula="arm + x1").fit(DF, DF["grade"])
    close(marginal_means(model, DF, "arm")["estimate"].groupby("arm").sum(), 1, 1e-9)
    shifts = marginal_means(model, DF, "arm", scale="link", pairwise=True)["estimate"].xs("control - drug", level=-1)
    close(shifts, -model.params_["grade", "arm[T.drug]"], 1e-9)
    X = DF.set_index(["id", "wave"])[["arm", "x1"]]
    coded = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["arm"]), (StandardScaler(), ["x1"])
    )
    pipeline = make_pipeline(coded, GEERegressor(**KEYS)).set_output(transform="pandas")
    close(*(marginal_means(m.fit(X, DF["real"].to_numpy()), X, "arm") for m in (pipeline, GEERegressor(**KEYS))), 1e-6)


def test_a_coefficient_table_keeps_text_as_text():
    name = "[5% <b>&_$|"
    X = DF[["x1", "x2"]].rename(columns={"x1": name})
    fits = {"a_1": GEERegressor().fit(X, DF["real"]), "b": GEERegressor().fit(X[["x2"]], DF["real"])}
    table = coefficient_table(fits)
    row = fits["b"].summary().table.loc["x2", ["estimate", "conf_low", "conf_high"]]
    assert table.loc["x2", "b"] == "{:.2f} ({:.2f}, {:.2f})".format(*row)
    assert table.loc[name, "b"] == ""
    assert r"{[}5\% \textless{}b\textgreater{}\&\_\$\textbar{} &" in table.to_latex()
    assert r"a\_1" in table.to_latex()
    assert "&lt;b&gt;" in table.to_html()
    assert r"| \[5% \<b\>\&\_\$\| |" in table.to_markdown()
    assert b"sklong" not in pickle.dumps(table)


@pytest.mark.filterwarnings("ignore:Left out as constant")
@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_term_left_out_is_not_tabled_as_no_effect(exponentiate):
    gee = GEEClassifier(**KEYS, formula="x1 + twin").fit(DF.assign(twin=DF["x1"]), DF["event"])
    cells = coefficient_table(gee, exponentiate=exponentiate).iloc[:, 0]
    assert (cells == "not estimable").tolist() == [False, False, True]


def test_type_three_sets_a_covariate_to_its_weighted_mean():
    df = DF.assign(w=np.exp(DF.groupby("id")["x1"].transform("mean")))
    centred = df.assign(x1=df["x1"] - np.average(df["x1"], weights=df["w"]))
    for arguments, given in [({}, {"sample_weight": df["w"]}), ({"design": SurveyDesign(weights="w")}, {})]:
        model, at_mean = (
            GEERegressor(**KEYS, formula="arm * x1", **arguments).fit(rows, df["real"], **given)
            for rows in (df, centred)
        )
        expected = wald_test(at_mean, np.eye(6)[at_mean.params_.index.isin(["arm[T.drug]", "arm[T.placebo]"])])
        close(anova(model, df, **given).loc["arm", "statistic"], expected["statistic"], 1e-8)
    with pytest.raises(ValueError, match="'x1' of X is always 2.0"):
        anova(model, df.assign(x1=2.0))
    weighted = GEERegressor(**KEYS, formula="arm * x1").fit(df, df["real"], sample_weight=df["w"])
    with pytest.warns(UserWarning, match="sample_weight"):
        anova(weighted, df)
