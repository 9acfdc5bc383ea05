import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import fractional_matrix_power

from sklong import GEEClassifier, GEERegressor, QLSClassifier
from sklong._covariance import estimate as covariance
from sklong.datasets import make_correlated_panel
from sklong.exceptions import InferenceWarning
from tests import literal
from tests.cases import KEYS
from tests.support import METHODS, close, load

DF = make_correlated_panel(25, 5, corr="ar1", missed=0.2, random_state=0)
MODEL = KEYS | {"formula": "x1 + x2", "corr": "ar1", "tol": 1e-11}


def test_mancl_derouen_reference():
    df = load("ohio")
    gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1", cov_type="mancl_derouen")
    close(gee.fit(df, df["wheeze"]).std_errors_, METHODS["gee_ar1_ohio"]["se_mancl_derouen"], 1e-6)
    assert "t with 534 degrees" in str(gee.summary())


def test_statsmodels_bias_reduced():
    gee = GEEClassifier(**MODEL | {"corr": "exchangeable"}, cov_type="mancl_derouen").fit(DF, DF["y"])
    peer = sm.GEE.from_formula(
        "y ~ x1 + x2", "id", DF, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    ).fit(cov_type="bias_reduced", ctol=1e-12)
    close(gee.std_errors_, peer.bse, 1e-6)


@pytest.mark.parametrize("cls", [GEEClassifier, QLSClassifier])
@pytest.mark.parametrize("cov_type", ["mancl_derouen", "kauermann_carroll", "fay_graubard"])
def test_corrections_by_their_definitions(cls, cov_type):
    model = cls(**MODEL, cov_type=cov_type).fit(DF, DF["y"])
    parts = list(literal.logistic_parts(DF, ["x1", "x2"], "y", model.params_.to_numpy(), model.working_correlation_))
    bread, scores = np.linalg.inv(literal.sandwich(parts)[1]), []
    for d, v, r in parts:
        left = d.T @ np.linalg.inv(v)
        if cov_type == "fay_graubard":
            scores.append(left @ r / np.sqrt(1 - np.minimum(0.75, np.diag(left @ d @ bread))))
        else:
            power = -1 if cov_type == "mancl_derouen" else -0.5
            scores.append(left @ fractional_matrix_power(np.eye(len(r)) - d @ bread @ left, power).real @ r)
    close(model.cov_params_, bread @ np.transpose(scores) @ np.array(scores) @ bread, 1e-8)


@pytest.mark.parametrize("model", [GEEClassifier(**MODEL), QLSClassifier(**MODEL | {"corr": "unstructured"})], ids=repr)
def test_the_jackknife_is_literal_refits(model):
    df = make_correlated_panel(40, 3, corr="ar1", missed=0.1, random_state=0)
    model.set_params(cov_type="robust")
    refits = np.array([model.fit(rest := df[df["id"] != i], rest["y"]).params_ for i in df["id"].unique()])
    model.set_params(cov_type="jackknife").fit(df, df["y"])
    close(model.cov_params_, np.cov(refits.T, ddof=0) * (len(refits) - 1), 1e-7)


def test_the_one_step_jackknife_is_exact_for_least_squares(monkeypatch):
    df = make_correlated_panel(30, 4, family="gaussian", missed=0.1, random_state=0)
    model = GEERegressor(**KEYS, formula="x1 + x2", cov_type="jackknife")
    exact = model.fit(df, df["y"]).cov_params_
    monkeypatch.setattr(covariance, "EXACT_JACKKNIFE", 0)
    close(model.fit(df, df["y"]).cov_params_, exact, 1e-12)
    assert "one scoring step" in str(model.summary())


@pytest.mark.parametrize("n_subjects", [1, 2, 3])
@pytest.mark.parametrize("cov_type", ["robust", *covariance.CORRECTIONS])
def test_a_degenerate_sandwich_gives_no_standard_errors(n_subjects, cov_type):
    df = make_correlated_panel(n_subjects, 30, coef=[1, 0, 1], family="gaussian", random_state=0)
    with pytest.warns(InferenceWarning, match="degenerate"):
        model = GEERegressor(**KEYS, formula="x1 + x3", corr="ar1", cov_type=cov_type).fit(df, df["y"])
    assert model.summary().table.drop(columns="estimate").isna().all(axis=None)
    assert "degenerate" in str(model.summary())


def test_markup_in_names_stays_text_in_a_notebook():
    X = DF[["id", "wave", "x1"]].rename(columns={"x1": "<b>x</b>"}).assign(**{"<i>twin": 0})
    with pytest.warns(UserWarning, match="collinear"):
        html = GEEClassifier(**KEYS).fit(X, DF["y"].rename("<u>y")).summary()._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert not [tag for tag in ("<b>", "<i>", "<u>") if tag in html]


@pytest.mark.parametrize("cov_type", ["robust", "mancl_derouen"])
def test_a_term_that_rests_on_one_subject_warns(cov_type):
    df = make_correlated_panel(80, 4, family="gaussian", random_state=0).assign(one=lambda df: df["id"] == 3)
    with pytest.warns(InferenceWarning, match="single subject all but determines 'one',"):
        GEERegressor(**KEYS, formula="x1 + one", corr="exchangeable", cov_type=cov_type).fit(df, df["y"])
