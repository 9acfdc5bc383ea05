"""The test of proportional odds, against one binary GEE of the stacked indicators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklong import Dropout, GEEClassifier, OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import make_survey_panel
from sklong.exceptions import InferenceWarning
from sklong.inference import dropout_weights, proportional_odds_test, wald_test
from tests.models.ordinal.test_ordinal_dropout import with_dropout
from tests.support import close

KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}


@pytest.fixture(scope="module")
def df():
    return make_survey_panel(400, 3, missed=0.1, random_state=0).sample(frac=1, random_state=0)


def stacked(df, n_cuts, weight=None, formula="x1 + x2", **options):
    long = pd.concat([df.assign(cut=cut, high=df["y1"] > cut + 1) for cut in range(n_cuts)], ignore_index=True)
    weight = None if weight is None else np.tile(weight, n_cuts)
    return GEEClassifier(subject="id", formula=f"C(cut) * ({formula})", **options).fit(long, long["high"], weight)


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "probit"}, {"cluster": "household"}, {"design": SurveyDesign(weights="weight", psu="household")}],
)
def test_it_is_the_test_of_interactions_with_the_cut(df, options):
    options = options | {"formula": "x1 + C(wave)"}
    model = OrdinalGEEClassifier(**KEYS | options, corr="ar1").fit(df, df[["y1", "y2"]])
    table, gee = proportional_odds_test(model, df, df[["y1", "y2"]]), stacked(df, 3, **options)
    close(table.loc["y1", "C(wave)"], wald_test(gee, "C(cut):C(wave)"), 1e-5)
    close(table.loc["y1", "overall"], wald_test(gee, ["C(cut):x1", "C(cut):C(wave)"]), 1e-5)
    assert table["df"].tolist() == [2, 4, 6, 1, 2, 3, 9]


def test_a_correction_is_that_of_the_stacked_fit(df):
    model = OrdinalGEEClassifier(**KEYS, cov_type="mancl_derouen").fit(df, df["y1"])
    expected = wald_test(stacked(df, 3, cov_type="mancl_derouen"), "C(cut):x2")["statistic"]
    close(proportional_odds_test(model, df, df["y1"]).loc[("y1", "x2"), "statistic"], expected, 1e-6)


def test_dropout_weights_are_used():
    df = with_dropout(400, (3,))
    model = OrdinalGEEClassifier(**KEYS, corr="ar1", dropout=Dropout()).fit(df, df["y1"])
    seen = df["y1"].notna()
    known = wald_test(stacked(df[seen], 2, dropout_weights(model, df, df["y1"])[seen]), "C(cut):x1")["statistic"]
    found = proportional_odds_test(model, df, df["y1"]).loc[("y1", "x1"), "statistic"]
    assert known < found < 1.05 * known  # estimating the weights can only lower the variance


def test_it_finds_the_term_that_acts_at_one_threshold(df):
    y = df["y1"].mask((df["y1"] == 3) & (df["x1"] > 0.5), 4)
    p_values = proportional_odds_test(OrdinalGEEClassifier(**KEYS).fit(df, y), df, y).loc["y1", "p_value"]
    assert p_values["x1"] < 1e-6 and p_values["overall"] < 1e-6 and p_values["x2"] > 0.01


def test_a_term_separated_at_one_threshold_has_no_test(df):
    df = df.assign(x2=1.0 * ((df["y1"] < 4) & (df["id"] % 3 == 0)))
    model = OrdinalGEEClassifier(**KEYS).fit(df, df["y1"])
    with pytest.warns(ConvergenceWarning, match="Separation"), pytest.warns(InferenceWarning, match="'x2 in y1'"):
        table = proportional_odds_test(model, df, df["y1"])
    assert table["p_value"].isna().tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore")
def test_a_category_separated_at_every_threshold_leaves_the_other_tests(df):
    rare = df["id"] < 6
    df = df.assign(rare=1.0 * rare, y1=df["y1"].mask(rare, 1))
    model = OrdinalGEEClassifier(**KEYS | {"formula": "x1 + x2 + rare"}).fit(df, df["y1"])
    with pytest.warns(ConvergenceWarning, match="Separation.*rare"):
        table = proportional_odds_test(model, df, df["y1"])
    rest = df[~rare]
    expected = proportional_odds_test(OrdinalGEEClassifier(**KEYS).fit(rest, rest["y1"]), rest, rest["y1"])
    close(table["statistic"].iloc[:2], expected["statistic"].iloc[:2], 1e-5)
    assert table["p_value"].iloc[2:].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"link": "multinomial"}, "is for Ordinal"), ({"l2": 0.1}, "l2=0"), ({"formula": "1"}, "nothing to test")],
)
def test_refusals(df, options, message):
    with pytest.raises(ValueError, match=message):
        proportional_odds_test(OrdinalGEEClassifier(**KEYS | options).fit(df, df["y1"]), df, df["y1"])
