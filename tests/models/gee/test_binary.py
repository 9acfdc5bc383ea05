"""Firth's penalty, Morel's correction and odds ratios, against R."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklong import GEEClassifier, GEERegressor
from tests.support import close, load, reference, scrambled

R = reference("binary_gee")
TRIAL = scrambled(load("respiratory"), "id")
SMALL = TRIAL.query("center == 2 and sex == 'F'")
pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds|.*effectively only|.*single subject")


@pytest.mark.parametrize("case", R["penalised"], ids=lambda case: f"{case['corr']}-{case['penalty']}")
def test_firth_and_morel(case):
    df, penalty = (SMALL, "firth") if case["penalty"] else (TRIAL, None)
    for cov_type in ("robust", "morel"):
        model = GEEClassifier(subject="id", time="visit", formula=case["formula"], corr=case["corr"], penalty=penalty)
        model.set_params(cov_type=cov_type).fit(df, df["outcome"])
        close(model.params_, case["coef"], 1e-5)
        close(model.std_errors_, case[f"se_{cov_type}"], 1e-5)
        close(model.alpha_ or 0, case["alpha"], 1e-5)


def test_separation_names_firth_which_adds_one_half_to_a_saturated_table():
    model = GEEClassifier(subject="id", formula="treat")
    with pytest.warns(ConvergenceWarning, match='Separation.*penalty="firth"'):
        model.fit(SMALL, SMALL["outcome"])
    cells = SMALL.groupby("treat")["outcome"].agg(["sum", "size"]).reset_index()
    expected = (cells["sum"] + 0.5) / (cells["size"] + 1)
    close(model.set_params(penalty="firth").fit(SMALL, SMALL["outcome"]).predict_proba(cells)[:, 1], expected, 1e-7)
    counts = SMALL.groupby(["id", "treat"])["outcome"].agg(["sum", "size"]).reset_index()
    binomial = GEERegressor(formula="treat", family="binomial", trials="size", penalty="firth").fit(
        counts, counts["sum"]
    )
    close(binomial.params_, model.params_, 1e-7)
    with pytest.raises(ValueError, match="under the logit link"):
        model.set_params(link="probit").fit(SMALL, SMALL["outcome"])


@pytest.mark.parametrize("case", R["odds_ratio"], ids=lambda case: f"{case['data']}-{case['structure']}")
def test_odds_ratios(case):
    df, corr = (
        scrambled(load(case["data"]), "id"),
        "odds_ratio" + "_unstructured" * (case["structure"] == "unstructured"),
    )
    for cov_type in ("robust", "model", "morel"):
        model = GEEClassifier(subject="id", time=case["time"], formula=case["formula"], corr=corr, cov_type=cov_type)
        close(model.fit(df, df[case["y"]]).params_, case["coef"], 1e-5)
        close(model.std_errors_, case[f"se_{cov_type}"], 1e-5)
    close(np.broadcast_to(model.alpha_, 6), case["odds_ratios"], 1e-5)


def test_a_forecast_from_one_earlier_wave_has_the_fitted_odds_ratio():
    df = load("ohio").query("id == 0 and age < 0")
    model = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="odds_ratio")
    model.fit(load("ohio"), load("ohio")["wheeze"])
    after_no, after_yes = (model.predict_proba(df, observed=[first, np.nan])[1] for first in (0, 1))
    close(after_yes[1] * after_no[0] / (after_yes[0] * after_no[1]), model.alpha_, 1e-8)
