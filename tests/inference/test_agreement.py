"""Tests, contrasts and effects agree with their fit, and reach it only through the protocol."""

import ast
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sklong import GEEClassifier, GEERegressor, MTREMClassifier
from sklong.datasets import load_mtrem_three_responses
from sklong.exceptions import DataWarning, InferenceWarning
from sklong.inference import contrast, marginal_effects, marginal_intervals, wald_test
from tests.cases import KEYS, panel
from tests.support import ROOT, close

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.InferenceWarning")
DF = panel(120, 3).assign(visit=lambda df: df["wave"] - df["wave"].min(), drug=lambda df: df["id"] % 2)


def gee(formula, df=DF, **arguments):
    return GEERegressor(**KEYS, formula=formula).fit(df, df["real"], **arguments)


def aliased(formula, df):
    with pytest.warns(DataWarning, match="collinear"):
        return gee(formula, df)


@pytest.fixture(scope="module")
def mtrem():
    df = load_mtrem_three_responses()
    return MTREMClassifier(subject="id", time="wave", formula="x").fit(df, df[["y1", "y2", "y3"]])


def test_mtrem_contrasts_are_the_rows_of_its_summary(mtrem):
    for exponentiate, parts in ((False, ["marginal", "transition", "sigma"]), (True, ["baseline", "marginal"])):
        table = mtrem.summary(0.9, exponentiate).table.loc[parts].dropna()
        rows = {str(term): {term: 1} for term in table.index}
        close(contrast(mtrem, rows, level=0.9, exponentiate=exponentiate), table, 1e-12)
    sigma = ("sigma", "wave 2")
    row = mtrem.summary().table.loc[sigma]
    close(wald_test(mtrem, sigma)["p_value"], row["p_value"], 1e-12)
    close(wald_test(mtrem, {sigma: -2}, value=-2 * row["conf_high"])["p_value"], 0.05, 1e-9)
    with pytest.warns(InferenceWarning, match="no ratio"):
        close(contrast(mtrem, {sigma: 1}, exponentiate=True).iloc[0], row, 1e-12)


def test_loadings_are_tested_against_1(mtrem):
    term = ("loading", "y2")
    close(wald_test(mtrem, term, value=1)["p_value"], mtrem.summary().table.loc[term, "p_value"], 1e-12)
    with pytest.warns(InferenceWarning, match="value=1"):
        wald_test(mtrem, term)


def test_a_sigma_at_its_boundary_is_not_skipped_in_silence(mtrem):
    view = mtrem.__sklong__()
    held = view.params.index.isin([("sigma", "wave 2")])
    covariance = np.where(held | held[:, None], np.nan, view.covariance)
    with pytest.warns(InferenceWarning, match="sigma.*wave 2.*boundary"):
        test = wald_test(replace(view, params=view.params.mask(held, 0.0), covariance=covariance), "sigma")
    assert test["df"] == len(mtrem.sigma_) - 1


def test_a_main_effect_beside_its_interaction():
    model = gee("C(arm) * C(visit) + x1")
    with pytest.warns(InferenceWarning, match=r"interaction 'C\(arm\):C\(visit\)'"):
        assert wald_test(model, "arm")["df"] == 2
    assert wald_test(model, ["arm", "arm:visit"])["df"] == 6
    assert [wald_test(model, name)["df"] for name in ("visit:arm", "C(visit) : arm", "x1")] == [4, 4, 1]
    with pytest.raises(ValueError, match=r"Did you mean 'C\(arm\):C\(visit\)'"):
        wald_test(model, "C(arm):C(visits)")


def test_effects_ask_for_the_weights_of_the_fit():
    weight = 1 + 8.0 * DF["drug"]
    model = gee("x1 * drug", sample_weight=weight)
    with pytest.warns(InferenceWarning, match="sample_weight="):
        marginal_effects(model, DF, "x1")
    slope = np.average(model.params_["x1"] + model.params_["x1:drug"] * DF["drug"], weights=weight)
    close(marginal_effects(model, DF, "x1", sample_weight=weight)["estimate"], slope, 1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_empty_cell(unit):
    df = DF.query("drug == 0 or visit > 0").assign(real=lambda df: unit * df["real"])
    first, last = (f"drug:C(visit)[T.{visit}]" for visit in (1, 2))
    model = aliased("drug * C(visit)", df)
    means = df.groupby(["visit", "drug"])["real"].mean().unstack() / unit
    differences = means[1] - means[0]
    rows = {0: {"drug": 1}, 1: {"drug": 1, first: 1}, 2: {"drug": 1, last: 1}}
    with pytest.warns(InferenceWarning, match="'drug'.*NaN"):
        table = contrast(model, rows)
    close(table["estimate"] / unit, differences, 1e-9)
    assert table.iloc[0].isna().all()
    with pytest.warns(InferenceWarning, match="NaN"):
        effects = marginal_effects(model, df, "drug", by="visit")
    close(effects.iloc[:, :2] / unit, table.iloc[:, :2] / unit, 1e-7)
    close(wald_test(model, rows[2])["p_value"], table["p_value"].iloc[2], 1e-12)
    assert marginal_intervals(model, df).notna().all(axis=None)
    with pytest.warns(InferenceWarning, match="NaN"):
        close(marginal_intervals(model, DF)["conf_low"].isna(), DF.eval("drug == 1 and visit == 0"), 0)
    with pytest.warns(InferenceWarning, match="do not determine"):
        assert wald_test(model, "drug:visit")["df"] == 1


def test_a_cell_whose_column_is_all_zero():
    df = DF.query("drug == 0 or visit < 2")
    model = aliased("drug * C(visit)", df)
    assert contrast(model, {"drug": 1}).notna().all(axis=None)
    with pytest.warns(InferenceWarning, match="NaN"):
        assert marginal_effects(model, df, "drug", by="visit")["estimate"].isna().tolist() == [False, False, True]


def test_a_duplicated_column_keeps_its_number():
    df = DF.assign(twice=2 * DF["x1"])
    model, plain = aliased("x1 + twice + x2", df), gee("x1 + x2")
    expected = contrast(plain, {"x1": 1})
    with pytest.warns(InferenceWarning, match="'twice'.*'x1'"):
        close(contrast(model, {"x1": 1}), expected, 1e-9)
    close(contrast(model, {"x1": 1, "twice": 2}), expected, 1e-9)
    close(marginal_effects(model, df, "x2"), marginal_effects(plain, df, "x2"), 1e-5)


def test_a_probit_contrast_is_no_odds_ratio():
    model = GEEClassifier(**KEYS, formula="x1", link="probit").fit(DF, DF["event"])
    with pytest.warns(InferenceWarning, match="probit"):
        close(contrast(model, {"x1": 1}, exponentiate=True)["estimate"], np.exp(model.params_["x1"]), 1e-12)


def test_anything_with_the_hook_stands_in_for_a_fit():
    model = gee("x1")
    params, covariance = 2 * model.params_, 9 * model.cov_params_.to_numpy()

    class Pooled:
        def __sklong__(self):
            uncertain = params.to_numpy(), covariance
            return replace(model.__sklong__(), params=params, covariance=covariance, uncertain=uncertain, df=7.0)

    p_value = 2 * stats.t.sf(abs(params["x1"]) / np.sqrt(covariance[1, 1]), 7)
    for found in (wald_test(Pooled(), "x1"), contrast(Pooled(), {"x1": 1}), marginal_effects(Pooled(), DF, "x1")):
        close(found["p_value"], p_value, 1e-7)


def test_the_tools_read_no_private_attribute():
    package = ROOT / "sklong"
    paths = [
        p for name in ("inference", "metrics", "model_selection", "plotting") for p in (package / name).glob("*.py")
    ]
    found = []
    for path in [*paths, package / "_wrappers.py", package / "_dichotomized.py"]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute):
                owner, name = node.value, node.attr
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
                owner, name = node.args[0], str(getattr(node.args[1], "value", ""))
            else:
                continue
            if name.startswith("_") and not name.endswith("__") and ast.unparse(owner) not in ("self", "cls"):
                found.append((path.name, name))
    assert found == []
