"""The uniform local odds ratio, against multgee and tables raked one at a time."""

import numpy as np
import pandas as pd
import pytest

from sklong import Dropout, OrdinalGEEClassifier
from sklong._models.ordinal.raking import largest_log_ratio, raked
from sklong.datasets import load_koch, make_survey_panel
from sklong.exceptions import CorrelationWarning
from tests.models.ordinal.test_ordinal_dropout import with_dropout
from tests.support import close

KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2", "corr": "odds_ratio"}


def test_koch_agrees_with_multgee():
    """multgee::ordLORgee(y ~ trt + day, LORstr = "uniform"), whose slopes have the opposite sign."""
    df = load_koch().sample(frac=1, random_state=0)
    model = OrdinalGEEClassifier(subject="id", time="day", formula="trt + day", corr="odds_ratio").fit(df, df["y"])
    close(model.alpha_, 3.3000128341, 1e-5)
    close(model.params_, [-3.5994519664, -0.83572100718, -1.1647735279, -0.20158784835], 1e-5)
    close(model.std_errors_, [0.40435096843, 0.32371875642, 0.3439352505, 0.024932450702], 1e-5)
    model.set_params(cov_type="model").fit(df, df["y"])
    close(model.std_errors_, [0.4174765266, 0.31093801078, 0.35174152125, 0.026991030786], 1e-5)
    assert not hasattr(model, "working_correlation_")


@pytest.mark.parametrize("size", [2, 5, 12])
@pytest.mark.parametrize("share", [-1, -0.1, 0, 0.4, 1])
def test_raked_tables_have_their_margins_and_ratio(size, share):
    rng, c = np.random.default_rng(0), share * largest_log_ratio(size)
    p, q = np.exp(rng.normal(size=(2, size, 60)) * np.linspace(0, 12, 60))
    p, q = p / p.sum(axis=0), q / q.sum(axis=0)
    tables = raked(c, p, q)
    close([tables.sum(axis=1) / p, tables.sum(axis=0) / q], np.ones((2, size, 60)), 1e-9)
    close(np.diff(np.diff(np.log(tables), axis=0), axis=1), np.full((size - 1, size - 1, 60), c), 1e-9)


def test_forecasts_are_the_best_linear_ones():
    df = make_survey_panel(200, 3, n_categories=(3,), random_state=0)
    model = OrdinalGEEClassifier(**KEYS).fit(df, df["y1"])
    one = df[df["id"] == df["id"].iloc[0]].sort_values("wave")
    mu = model.predict_proba(one)

    def covariance(s, t):
        if s == t:
            return (np.diag(mu[s]) - np.outer(mu[s], mu[s]))[:2, :2]
        table = model.alpha_ ** np.outer(range(3), range(3))
        for _ in range(500):
            table *= (mu[s] / table.sum(axis=1))[:, None]
            table *= mu[t] / table.sum(axis=0)
        return (table - np.outer(mu[s], mu[t]))[:2, :2]

    V = np.block([[covariance(s, t) for t in range(3)] for s in range(3)])
    errors = ((one["y1"].to_numpy()[:, None] == [1, 2]) - mu[:, :2]).ravel()
    expected = mu[2, :2] + V[4:, :4] @ np.linalg.solve(V[:4, :4], errors[:4])
    close(model.predict_proba(one[2:], observed=one["y1"][2:])[0, :2], expected, 1e-7)
    stranger = one.assign(id=-1)
    close(model.predict_proba(stranger, observed=one["y1"])[2, :2], expected, 1e-7)
    expected = mu[2, :2] + V[4:, :2] @ np.linalg.solve(V[:2, :2], errors[:2])
    close(model.predict_proba(stranger, observed=one["y1"].where(one["wave"] != 2))[2, :2], expected, 1e-7)


def test_weights_count_as_copies():
    df = make_survey_panel(100, 3, missed=0.2, random_state=0)
    copies = pd.concat([df, df[df["id"] % 3 == 0].assign(id=lambda df: -1 - df["id"])])
    weighted = OrdinalGEEClassifier(**KEYS, household="household").fit(df, df["y1"], 1 + (df["id"] % 3 == 0))
    close(weighted.params_, OrdinalGEEClassifier(**KEYS).fit(copies, copies["y1"]).params_, 1e-7)


def test_dropout_weights_recover_the_full_fit():
    df, full = with_dropout(3000, (4,)), make_survey_panel(3000, 3, n_categories=(4,), random_state=0)
    options = KEYS | {"formula": "x1 + x2 + wave"}
    truth = OrdinalGEEClassifier(**options).fit(full, full["y1"])
    model = OrdinalGEEClassifier(**options, dropout=Dropout()).fit(df, df["y1"])
    assert ((model.params_ - truth.params_) / model.std_errors_).abs().max() < 2.5
    close(model.alpha_, truth.alpha_, 0.1)


def test_outcomes_that_never_change_hold_the_ratio_at_its_limit():
    df = make_survey_panel(100, 3, n_categories=(3,), random_state=0)
    with pytest.warns(CorrelationWarning, match="held at its limit"):
        model = OrdinalGEEClassifier(**KEYS | {"formula": "x2"}).fit(df, df.groupby("id")["y1"].transform("first"))
    assert model.converged_


def test_an_impossible_covariance_is_shrunk_without_a_look_at_later_rows():
    df = make_survey_panel(300, 6, n_categories=(3,), random_state=0)
    train = df[(df["wave"] <= 2) | (df["id"] < 4)]
    y = train.groupby("id")["y1"].transform("first")
    y = y.where((train["wave"] == 1) | (train.index % 5 == 0), 4 - y)
    with pytest.warns(CorrelationWarning, match=r"For \d subjects, the local odds ratio"):
        model = OrdinalGEEClassifier(**KEYS, keep_history=False).fit(train, y)
    early = df[df["wave"] <= 4]
    whole = model.predict_proba(df, observed=df["y1"])
    close(whole[df["wave"] <= 4], model.predict_proba(early, observed=early["y1"]), 1e-9)


def test_several_responses_are_refused():
    df = make_survey_panel(50, 3, random_state=0)
    with pytest.raises(ValueError, match="is for one response"):
        OrdinalGEEClassifier(**KEYS).fit(df, df[["y1", "y2"]])
