"""MTREM with few subjects, clusters, surveys and separation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import log_ndtr
from sklearn.exceptions import ConvergenceWarning

from sklong import MTREMClassifier, SurveyDesign
from sklong.datasets import make_mtrem_panel
from sklong.inference import likelihood_ratio_test
from tests.cases import KEYS
from tests.support import close

DF = make_mtrem_panel(60, 3, sigma=0.9, random_state=1).assign(clinic=lambda df: df["id"] % 12)
TWO = ["y1", "y2"]


def fit(df=DF, y=TWO, formula="x", **arguments):
    return MTREMClassifier(**KEYS, formula=formula, n_nodes=100, **arguments).fit(df, df[y])


def test_the_jackknife_by_cluster_is_that_of_refits_and_uses_t():
    model = fit(cluster="clinic", cov_type="jackknife", pool_waves=True)
    each = pd.DataFrame([fit(DF[DF["clinic"] != clinic], pool_waves=True).params_ for clinic in range(12)])
    known = model.std_errors_.notna()
    close(model.std_errors_[known], np.sqrt(11 * each.var(ddof=0))[known], 1e-6)
    row = model.summary().table.loc["marginal", "x"]
    close(row["conf_high"] - row["estimate"], stats.t.ppf(0.975, 12 - 4) * row["std_error"], 1e-10)
    assert model.random_effects(DF, DF[TWO]).index.names == ["clinic", "id"]


def test_a_design_of_clusters_is_the_clustered_sandwich_and_has_no_likelihood_ratio():
    survey, clustered = fit(design=SurveyDesign(psu="clinic")), fit(cluster="clinic")
    close(survey.std_errors_.dropna(), clustered.std_errors_.dropna() * np.sqrt(12 / 11), 1e-7)
    for model, word in ((survey, "design="), (clustered, "cluster="), (fit(l2=0.1), "l2")):
        with pytest.raises(ValueError, match=word):
            likelihood_ratio_test(model, fit(formula="1"))


def test_l2_is_a_ridge_per_row():
    model = fit(y="y1", transition_formula="0", l2=0.05)
    for part, rows in (("baseline", DF[DF["wave"] == 1]), ("marginal", DF[DF["wave"] > 1])):

        def loss(beta, rows=rows):
            return 0.025 * beta[1] ** 2 - log_ndtr((2 * rows["y1"] - 1) * (beta[0] + beta[1] * rows["x"])).mean()

        close(model.params_[part], optimize.minimize(loss, [0, 0], tol=1e-9).x, 1e-5)


@pytest.mark.filterwarnings("ignore::sklong.exceptions.DataWarning", "ignore::sklong.exceptions.InferenceWarning")
@pytest.mark.parametrize("y", [(DF["x"] > 0.5) * 1, DF["y1"].groupby(DF["id"]).transform("first")])
def test_separation_names_l2_which_cures_it_and_no_forecast_is_certain(y):
    df = DF.assign(y1=y)
    with pytest.warns(ConvergenceWarning, match="l2 above 0"):
        model = fit(df, "y1")
    for proba in (model.predict_proba(df), model.predict_proba(df, observed=y), model.subject_proba(df, y)):
        assert proba.min() >= 0.001 - 1e-15
    cured = fit(df, "y1", l2=0.02)
    assert cured.converged_
    assert cured.params_.abs().max() < 5
