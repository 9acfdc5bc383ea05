"""People who change household."""

import numpy as np
import pytest

from sklong import OrdinalGEEClassifier, SurveyDesign
from sklong._data.households import linked_households
from sklong.datasets import make_survey_panel
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}


@pytest.fixture(scope="module")
def df():
    """At the last wave some join the next household, and some set up their own."""
    df = make_survey_panel(300, 3, random_state=0)
    last = df["wave"] == 3
    df["now"] = df["household"] + (last & (df["id"] % 5 == 0))
    df["now"] = df["now"].mask(last & (df["id"] % 5 == 1), 10_000 + df["id"])
    df["set"] = df["now"]
    for key in ["id", "now"] * 30:
        df["set"] = df.groupby(key)["set"].transform("min")
    return df.sample(frac=1, random_state=0)


def test_chains_of_moves_connect_households():
    subject, household = np.array([0, 0, 1, 1, 2, 3, 4]), np.array([7, 1, 4, 7, 4, 2, 0])
    assert linked_households(subject, household).tolist() == [1, 1, 1, 1, 1, 2, 0]


@pytest.mark.parametrize("corr", ["independence", "exchangeable", "pooled"])
@pytest.mark.parametrize("cov_type", ["robust", "mancl_derouen"])
def test_connected_sets_are_the_units(df, corr, cov_type):
    options = KEYS | {"corr": corr, "cov_type": cov_type}
    model = OrdinalGEEClassifier(**options, household="now").fit(df, df["y1"], df["weight"])
    by_hand = OrdinalGEEClassifier(**options, household="household", cluster="set").fit(df, df["y1"], df["weight"])
    close(model.summary().table, by_hand.summary().table, 1e-8)
    text = " ".join(str(model.summary()).split())
    assert f"{(df.groupby('id')['now'].nunique() > 1).sum()} subjects changed household" in text
    assert f"{df['set'].nunique()} sets, the largest of {df.groupby('set')['id'].nunique().max()} subjects" in text


def test_movers_keep_their_psu(df):
    assert (df.groupby("now")["psu"].nunique() > 1).any()
    options = KEYS | {"corr": "ar1", "design": SurveyDesign(weights="weight", strata="stratum", psu="psu")}
    moving, staying = (OrdinalGEEClassifier(**options, household=key).fit(df, df["y1"]) for key in ("now", "household"))
    close(moving.summary().table, staying.summary().table, 1e-8)


def test_connected_sets_are_the_default_psus(df):
    model = OrdinalGEEClassifier(**KEYS, household="now", design=SurveyDesign(weights="weight")).fit(df, df["y1"])
    by_hand = OrdinalGEEClassifier(**KEYS, design=SurveyDesign(weights="weight", psu="set")).fit(df, df["y1"])
    close(model.summary().table, by_hand.summary().table, 1e-8)
    with pytest.raises(ValueError, match="Movers link households across strata"):
        model.set_params(design=SurveyDesign(strata="stratum")).fit(df, df["y1"])


def test_a_row_that_is_left_out_connects_nothing(df):
    model, early = OrdinalGEEClassifier(**KEYS, household="now", missing="drop"), df[df["wave"] < 3]
    errors = model.fit(df, df["y1"].where(df["wave"] < 3)).std_errors_
    close(errors, model.fit(early, early["y1"]).std_errors_, 1e-9)
