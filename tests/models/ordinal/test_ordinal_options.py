"""A formula per response, corrections, the penalty and diagnostics."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from sklong import GEEClassifier, OrdinalGEEClassifier, inference
from sklong._covariance.estimate import CORRECTIONS
from sklong.datasets import make_survey_panel
from tests.models.ordinal.test_ordinal_engine import solved
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::sklong.exceptions.CorrelationWarning")
KEYS = {"subject": "id", "time": "wave"}
BOTH = KEYS | {"formula": "x1 + x2"}
NAMES, SIGN = ["y1", "y2"], np.array([-1, 1, 1])
FORMULAS = {"y2": "C(wave) + x2", "y1": "x1"}


@pytest.fixture(scope="module")
def df():
    return make_survey_panel(150, 3, missed=0.1, random_state=0)


@pytest.fixture(scope="module")
def binary():
    return make_survey_panel(80, 4, n_categories=(2,), missed=0.15, random_state=0).assign(site=lambda d: d["id"] % 12)


@pytest.mark.parametrize("link", ["logit", "multinomial"])
@pytest.mark.parametrize("extra", [{}, {"fit_intercept": False}, {"l2": 0.1}])
def test_independent_responses_with_their_own_formulas_are_separate_fits(df, link, extra):
    Y, options = (
        df[NAMES].mask(np.eye(9, 2, dtype=bool)[df.index % 9]),
        KEYS | extra | {"link": link, "missing": "drop"},
    )
    model = OrdinalGEEClassifier(**options, formula=FORMULAS, association="independence").fit(df, Y)
    for j, name in enumerate(NAMES):
        alone = OrdinalGEEClassifier(**options, formula=FORMULAS[name]).fit(df, Y[name])
        pd.testing.assert_frame_equal(model.summary().table.loc[name], alone.summary().table.loc[name], atol=1e-6)
        close(model.predict_proba(df)[j], alone.predict_proba(df), 1e-7)
        close(np.ravel(model.coef_[j]), alone.coef_.ravel(), 1e-7)


def test_a_formula_spelled_twice_gives_the_shared_fit(df):
    model = OrdinalGEEClassifier(**BOTH, corr="ar1").fit(df, df[NAMES])
    twice = OrdinalGEEClassifier(**KEYS, formula={"y1": "x1 + x2", "y2": "x1+x2"}, corr="ar1").fit(df, df[NAMES])
    close(twice.summary().table, model.summary().table, 1e-9)
    close(twice.coef_, model.coef_, 1e-9)
    close(*(np.hstack(each.predict_proba(df, observed=df[NAMES])) for each in (twice, model)), 1e-9)


def test_the_tools_take_a_formula_per_response(df):
    model = OrdinalGEEClassifier(**KEYS, formula=FORMULAS).fit(df, df[NAMES])
    assert inference.wald_test(model, "C(wave)")["df"] == 2
    effects = inference.marginal_effects(model, df, "x2")["estimate"].abs()
    assert (effects > 1e-6).sum() == 3  # the categories of y2
    assert inference.bootstrap(model, df, df[NAMES], n_resamples=3, random_state=0).index.equals(model.params_.index)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (FORMULAS | {"y3": "x1"}, "formula names 'y3', but the columns of y are"),
        (FORMULAS | {0: "x2"}, "two entries for one response"),
        ({"y1": "x1"}, "no entry for the response 'y2'"),
        ({"y1": "x1", "y2": ["x1"]}, r"formula\['y2'\] must be text"),
        ({"y1": "x1", "y2": "x9"}, r"'x9' in formula\['y2'\]"),
    ],
)
def test_faulty_formulas_are_refused(df, formula, message):
    with pytest.raises(ValueError, match=message):
        OrdinalGEEClassifier(**KEYS, formula=formula).fit(df, df[NAMES])


def test_other_models_refuse_a_dict(binary):
    with pytest.raises(ValueError, match="takes one formula"):
        GEEClassifier(**KEYS, formula={"y1": "x1"}).fit(binary, binary["y1"])


@pytest.mark.parametrize("cov_type", CORRECTIONS)
@pytest.mark.parametrize("corr", ["independence", "ar1"])
def test_corrections_by_cluster_for_two_categories_are_those_of_gee(binary, cov_type, corr):
    options = BOTH | {"corr": corr, "cov_type": cov_type, "cluster": "site"}
    gee, model = (kind(**options).fit(binary, binary["y1"]) for kind in (GEEClassifier, OrdinalGEEClassifier))
    close(model.std_errors_, gee.std_errors_, 1e-6)
    assert "t with 9 degrees" in str(model.summary())


def test_mancl_derouen_adds_up_the_steps_that_follow_deleting_a_household(df):
    df = df[df["household"].isin(df["household"].unique()[:35])]
    model = OrdinalGEEClassifier(**BOTH, household="household", corr="exchangeable")
    assert "under 40 households" in str(model.fit(df, df[NAMES]).summary())
    fit, _ = solved(model, df, df[NAMES])
    scores, informations = np.zeros((35, 9)), np.zeros((35, 9, 9))
    for block in fit.blocks.blocks:
        np.add.at(scores, block.units, fit.equations.scores(block, fit.params))
        np.add.at(
            informations, block.units, np.einsum("nmp,nmq->npq", *fit.equations.information_factors(block, fit.params))
        )
    steps = np.linalg.solve(informations.sum(axis=0) - informations, scores[:, :, None])[:, :, 0] @ fit.layout.back.T
    close(model.set_params(cov_type="mancl_derouen").fit(df, df[NAMES]).cov_params_, steps.T @ steps, 1e-6)
    assert "t with 30 degrees" in str(model.summary())


def test_the_penalty_spares_the_thresholds(df):
    x, y = df[["x1", "x2"]].to_numpy(), df["y2"].to_numpy() - 1

    def loss(params):
        proba = np.diff(expit(params[:2] - (x @ params[2:])[:, None]), prepend=0, append=1)
        return -np.log(proba[np.arange(len(y)), y]).mean() + 0.3 / 2 * params[2:] @ params[2:]

    best = minimize(loss, [-1, 1, 0, 0], method="BFGS", jac="3-point", tol=1e-9).x
    close(OrdinalGEEClassifier(**BOTH, l2=0.3).fit(df, df["y2"]).params_, best, 1e-6)


@pytest.mark.parametrize("link", ["logit", "multinomial"])
def test_the_penalty_for_two_categories_is_that_of_gee(binary, link):
    options, data = BOTH | {"corr": "ar1", "l2": 0.05}, (binary, binary["y1"], binary["weight"])
    gee, model = GEEClassifier(**options).fit(*data), OrdinalGEEClassifier(**options, link=link).fit(*data)
    close(model.coef_, gee.coef_, 1e-7)
    close(model.std_errors_, gee.std_errors_, 1e-7)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_separation_names_the_cure(df):
    df, model = df.assign(x2=1.0 * (df["y1"] == 4)), OrdinalGEEClassifier(**BOTH)
    with pytest.warns(ConvergenceWarning, match="set l2 above 0"):
        model.fit(df, df["y1"])
    assert model.set_params(l2=0.01).fit(df, df["y1"]).converged_


def test_diagnostics_for_two_categories_are_those_of_gee(binary):
    data = binary, binary["y1"]
    gee, model = (kind(**BOTH, corr="ar1").fit(*data) for kind in (GEEClassifier, OrdinalGEEClassifier))
    close(inference.residuals(model, *data)["y1", 2], inference.residuals(gee, *data), 1e-7)
    close(inference.qic(model, *data), inference.qic(gee, *data), 1e-5)
    close(inference.influence(model, *data) * [1, 1, *SIGN], inference.influence(gee, *data), 1e-7)


def test_diagnostics_of_several_responses(df):
    df = df.sample(frac=1, random_state=0)
    Y = df[NAMES].mask(np.eye(9, 2, dtype=bool)[df.index % 9])
    model = OrdinalGEEClassifier(**BOTH, association="independence", missing="drop").fit(df, Y)
    errors, proba = inference.residuals(model, df, Y, kind="response"), model.predict_proba(df)
    close(errors["y2", 3], ((Y["y2"] == 3) - proba[1][:, 2]).mask(Y["y2"].isna()), 1e-12)
    assert errors.index.equals(df.index)
    loglik = np.log(1 - errors.to_numpy()[errors > 0]).sum()
    close(inference.qic(model, df, Y)[["quasi_likelihood", "n_params"]], [loglik, 9], 1e-7)
    table = inference.influence(model, df, Y)
    close(table["leverage"].sum(), 9, 1e-7)
    rest, before = df["id"] != table["cooks_distance"].idxmax(), model.params_
    change = (before - model.fit(df[rest], Y[rest]).params_).to_numpy()
    close(table.loc[table["cooks_distance"].idxmax()].iloc[2:], change, 0.1 * np.abs(change).max())
