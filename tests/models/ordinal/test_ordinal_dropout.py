"""Weighting for dropout, against the weighted equations written out densely and against GEE."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from sklong import Dropout, GEEClassifier, OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import make_survey_panel
from tests.models.ordinal.test_ordinal_equations import NAMES, Literal
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}
SIGN = np.array([-1, 1, 1])  # the threshold is minus the intercept


def with_dropout(n, n_categories, seed=0, n_waves=3):
    """People with a high first response leave. Missed visits are rows with empty outcomes."""
    df = make_survey_panel(n, n_waves, n_categories=n_categories, random_state=seed).sort_values(["id", "wave"])
    df, names = df.reset_index(drop=True), NAMES[: len(n_categories)]
    leaves = np.random.default_rng(seed).random(len(df)) < expit(df.groupby("id")["y1"].shift() - 3.5)
    df[names] = df[names].astype(float).mask(leaves.groupby(df["id"]).cummax(), axis=0)
    return df


@pytest.mark.parametrize("level", ["observation", "subject"])
@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1", "unstructured", "pooled"])
@pytest.mark.parametrize("options", [{}, {"design": SurveyDesign(weights="weight", psu="psu")}])
def test_two_categories_give_gee(corr, level, options):
    df = with_dropout(200, (2,)).sample(frac=1, random_state=0)
    options = KEYS | options | {"dropout": Dropout("previous + x2", level=level)}
    gee = GEEClassifier(**options, corr=corr.replace("pooled", "exchangeable")).fit(df, df["y1"])
    model = OrdinalGEEClassifier(**options, corr=corr).fit(df, df["y1"])
    close(model.params_ * SIGN, gee.params_, 1e-6)
    close(model.std_errors_, gee.std_errors_, 1e-6)
    close(model.dropout_params_, gee.dropout_params_, 1e-9)
    new = df[df["wave"] == 3]
    close(model.predict_proba(new, observed=new["y1"]), gee.predict_proba(new, observed=new["y1"]), 1e-6)


def test_two_responses_solve_the_weighted_equations():
    df = with_dropout(150, (3, 3))
    df["y2"] = df["y2"].mask(df.index % 13 == 0)
    model = OrdinalGEEClassifier(**KEYS, corr="ar1", dropout=Dropout("previous_y1"), missing="drop", tol=1e-11).fit(
        df, df[NAMES]
    )

    previous, stays = df.groupby("id")["y1"].shift().to_numpy(), df["y1"].notna().to_numpy()
    at_risk = ~np.isnan(previous)
    staying = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)
    chance = np.ones(len(df))
    chance[at_risk] = staying.fit(previous[at_risk, None], stays[at_risk]).predict_proba(previous[at_risk, None])[:, 1]
    weight = (stays / np.cumprod(chance.reshape(-1, 3), axis=1).ravel())[:, None]
    S = (at_risk * (stays - chance) * [np.ones(len(df)), np.nan_to_num(previous)]).T.reshape(-1, 3, 2).sum(axis=1)

    rows = Literal(model, df)
    D, weight = rows.D.reshape(len(df), 4, -1), weight * rows.seen
    U, F = [], 0.0
    for at in np.arange(len(df)).reshape(-1, 3):
        root, derivatives = block_diag(*rows.full[at]), np.vstack(D[at])
        left = derivatives.T @ root.T @ np.linalg.inv(model.working_correlation_) @ root * weight[at].ravel()
        U.append(left @ rows.r[at].ravel())
        F = F + left @ derivatives
    U = np.array(U)
    close(np.linalg.solve(F, U.sum(axis=0)), np.zeros(8), 1e-7)
    influence = np.linalg.solve(F, (U - S @ np.linalg.lstsq(S, U, rcond=None)[0]).T)
    close(model.cov_params_, influence @ influence.T, 1e-6)

    first = OrdinalGEEClassifier(**KEYS, association="independence", missing="drop", dropout=model.dropout).fit(
        df, df[NAMES]
    )
    below = np.cumsum(np.stack(first.predict_proba(df), axis=1)[:, :, :2], axis=2)
    e = ((df[NAMES].to_numpy()[:, :, None] <= [1, 2]) - below) / np.sqrt(below * (1 - below))
    close(model.association_, ((e[:, 0].T * weight[:, 2]) @ e[:, 1]).ravel() / weight[:, 2].sum(), 1e-6)


@pytest.mark.parametrize("corr", ["exchangeable", "pooled"])
def test_weights_remove_the_bias_in_households(corr):
    options = KEYS | {"formula": "x1 + x2 + wave", "household": "household"}
    df, full = with_dropout(4000, (4, 3), n_waves=4), make_survey_panel(4000, 4, n_categories=(4, 3), random_state=0)
    truth = OrdinalGEEClassifier(**options).fit(full, full[NAMES]).params_
    plain = OrdinalGEEClassifier(**options, missing="drop").fit(df, df[NAMES])
    model = OrdinalGEEClassifier(**options, corr=corr, dropout=Dropout("previous_y1")).fit(df, df[NAMES])
    assert ((model.params_ - truth) / model.std_errors_).abs().max() < 2.5
    assert ((plain.params_ - truth) / plain.std_errors_).abs().max() > 6
    assert "dropout=Dropout" in str(plain.summary())
    assert "effective sample size" in str(model.summary())


def test_replicates_refit_the_dropout_model():
    df = with_dropout(120, (3,))
    draws = np.random.default_rng(0).exponential(size=(df["id"].max() + 1, 3))
    df[["a", "b", "c"]] = draws[df["id"]]
    model = OrdinalGEEClassifier(**KEYS, corr="ar1", dropout=Dropout())
    each = pd.DataFrame([model.fit(df, df["y1"], sample_weight=df[name]).params_ for name in "abc"])
    model.set_params(design=SurveyDesign(replicates=list("abc"), method="bootstrap")).fit(df, df["y1"])
    close(model.std_errors_, each.std(), 1e-6)


def test_with_nobody_missing_the_fit_is_unweighted():
    df = make_survey_panel(80, 3, random_state=0)
    model = OrdinalGEEClassifier(**KEYS, corr="ar1")
    plain = model.fit(df, df[NAMES]).summary().table
    close(model.set_params(dropout=Dropout()).fit(df, df[NAMES]).summary().table, plain, 1e-12)


def test_weighting_by_subject_is_refused_for_correlated_members():
    df = with_dropout(80, (3,))
    model = OrdinalGEEClassifier(**KEYS, corr="ar1", household="household", dropout=Dropout(level="subject"))
    with pytest.raises(ValueError, match="weighting by subject would be biased"):
        model.fit(df, df["y1"])


@pytest.mark.parametrize("corr", ["independence", "ar1", "unstructured"])
def test_the_working_correlation_spans_the_schedule(corr):
    df = make_survey_panel(150, 3, n_categories=(3,), random_state=0)
    model = OrdinalGEEClassifier(**KEYS, corr=corr)
    attended = model.fit(df, df["y1"]).working_correlation_
    matrix = model.set_params(schedule=[1, 2, 3, 4]).fit(df, df["y1"]).working_correlation_
    assert matrix.shape == (8, 8)
    close(matrix[:6, :6], attended, 1e-9)
