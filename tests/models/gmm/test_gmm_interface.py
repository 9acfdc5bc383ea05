"""What GMM says and refuses, and the tools around it."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklong import GEERegressor, GMMClassifier, GMMRegressor
from sklong._models.gmm import base
from sklong.datasets import make_gmm_panel
from sklong.exceptions import InferenceWarning
from sklong.inference import moment_test
from sklong.model_selection import compare
from sklong.plotting import MomentTestsDisplay
from tests.cases import KEYS
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*should not happen")
DF = make_gmm_panel(400, 3, types=["II", "IV"], random_state=0)
X, Y = DF.drop(columns="y"), DF["y"]
TRUE = {"x1": "II", "x2": "IV"}


def fit(df=DF, estimator=GMMRegressor, **arguments):
    return estimator(**KEYS, **arguments).fit(df.drop(columns="y"), df["y"])


def notes(model):
    return " ".join(model.summary().notes)


def test_a_sound_declared_fit_has_nothing_to_add():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not notes(fit(moments=TRUE))


@pytest.mark.filterwarnings("ignore:Hansen")
def test_summary_says_that_the_selection_is_taken_as_given():
    assert "take the selection as given" in notes(fit())
    assert 'test_by="side"' in notes(fit(moments={"x1": "test"}))
    assert "take the selection as given" in notes(fit(test_by="side"))
    assert "bootstrap repeats the selection" in notes(fit(cov_type="bootstrap", n_resamples=3, random_state=0))


def test_summary_warns_when_j_rejects():
    model = fit(moments="I")
    with pytest.warns(InferenceWarning, match="Hansen's J rejects"):
        assert "Hansen's J rejects" in notes(model)


def test_many_moments_warn_and_too_many_are_refused():
    cure = 'To have fewer, declare covariates as type "III".*masks.*fewer waves'
    with pytest.warns(InferenceWarning, match=f"15 moments are many for 60 subjects.*{cure}"):
        fit(DF[DF["id"] <= 60], moments=TRUE)
    with pytest.raises(ValueError, match=f"21 moments outnumber the 20 subjects.*{cure}"):
        fit(DF[DF["id"] <= 20], moments="I")


def test_repeated_moments_do_not_count_against_the_subjects():
    with pytest.warns(InferenceWarning, match="12 moments are many for 30"):
        fit(DF[DF["id"] <= 30], formula="x1 + C(wave) + I(id % 2)", moments="II")


def test_sizes_beyond_the_limits_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="61 waves.*limit for GMM is 60"):
        fit(make_gmm_panel(3, 61, random_state=0))
    with pytest.raises(ValueError, match="3,630 moments.*limit is 2,000.*To have fewer"):
        fit(make_gmm_panel(3, 30, random_state=0))
    with pytest.raises(ValueError, match="looks continuous"):
        fit(DF.assign(wave=DF["wave"] + np.random.default_rng(0).random(len(DF))))
    monkeypatch.setattr(base, "MAX_CELLS", 3000)
    with pytest.raises(ValueError, match="3,600 numbers.*limit is 3,000"):
        fit()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"moments": "V"}, "moments must be one of 'test', 'I'"),
        ({"moments": None}, "moments must be one of"),
        ({"moments": {"x1": 2}}, r"moments\['x1'\] must be one of"),
        ({"moments": {"x9": "II"}}, "names 'x9'.*Choose among.*'x1'"),
        ({"moments": ["II", "IV"]}, r"shape \(2,\).*use a dict"),
        ({"moments": {"x1": np.eye(4)}}, r"shape \(4, 4\).*3 waves"),
        ({"moments": {"x1": np.eye(3) / 2}}, "holds 0.5"),
        ({"moments": pd.DataFrame(np.eye(3), [5, 6, 7], [5, 6, 7])}, r"each wave \(1, 2, 3\)"),
        ({"moments": dict.fromkeys(["Intercept", "x1", "x2"], np.zeros((3, 3)))}, "keep no moment"),
        ({"significance": 5}, "significance must be"),
        ({"test_by": "sides"}, "Did you mean 'side'"),
        ({"steps": 2}, "steps must be one of"),
        ({"first_step": "ols"}, "first_step must be one of"),
        ({"cov_type": "robust"}, "cov_type must be one of"),
        ({"n_resamples": 1}, "n_resamples must be"),
        ({"cov_type": "bootstrap", "random_state": "a"}, "random_state must be"),
        ({"family": "gamma"}, "family must be one of"),
        ({"family": "poisson"}, "'y' must not be negative"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_a_dict_names_columns_terms_and_the_intercept():
    df = DF.assign(dose=np.random.default_rng(0).choice(["a", "b", "c"], len(DF)))
    model = fit(df, moments={"dose[T.c]": "II", "dose": "I", "Intercept": "IV"})
    used = model.moment_tests_.groupby("term")["used"].sum().to_dict()
    assert used == {"Intercept": 6, "x1": 3, "x2": 3, "dose[T.b]": 9, "dose[T.c]": 6}


@pytest.mark.filterwarnings("ignore:No subject has")
def test_degenerate_data_are_named():
    with pytest.raises(ValueError, match="do not determine the coefficient of 'lone'"):
        fit(DF.assign(lone=1.0 * (DF.index == 3)).query("wave == 1"))
    with pytest.warns(InferenceWarning, match="'lone' is more than 3"):
        fit(DF.assign(lone=1.0 * (DF.index == 4)), moments=TRUE)
    with pytest.warns(InferenceWarning, match="fits exactly"):
        exact = fit(DF.assign(y=2 * DF["x1"]))
    close(exact.params_, [0, 2, 0], 1e-12)
    assert exact.std_errors_.isna().all()
    with (
        pytest.warns(InferenceWarning, match="first step failed"),
        pytest.warns(ConvergenceWarning, match="Separation"),
    ):
        assert not fit(DF.assign(y=DF["x1"] > 0), GMMClassifier).converged_
    with pytest.raises(ValueError, match="outcome does not vary at some wave"):
        fit(DF.assign(y=Y.where(DF["wave"] > 1, 0), x1=DF["id"] % 2).drop(columns="x2"))
    assert "rest on a single subject" in notes(fit(DF.drop(index=4).assign(x2=DF["id"] % 2 + 1), moments="II"))


@pytest.mark.filterwarnings("ignore:Hansen")
def test_a_wave_without_residuals_keeps_only_its_own_moments():
    model = fit(DF.assign(y=Y.where(DF["wave"] > 1, DF["x1"] - DF["x2"])))
    tests = model.moment_tests_.query("residual_wave == 1")
    assert tests["p_value"].isna().all()
    assert tests["used"].equals(tests["covariate_wave"] == 1)
    assert "wave 1 on its own leaves no residuals" in notes(model)


@pytest.mark.filterwarnings("ignore:.*moments are many")
def test_failed_resamples_are_counted():
    with pytest.warns(InferenceWarning, match="10 of 10 bootstrap resamples"):
        model = fit(DF[DF["id"] <= 18], moments=TRUE, cov_type="bootstrap", n_resamples=10, random_state=0)
    assert model.std_errors_.isna().all()


@pytest.mark.parametrize("seed", range(40))
def test_tiny_panels_give_numbers_or_reasons(seed):
    rng = np.random.default_rng(seed)
    family = str(rng.choice(["gaussian", "binomial", "poisson"]))
    size = int(rng.choice([2, 5, 15, 40])), int(rng.integers(1, 4))
    df = make_gmm_panel(*size, types=["II"], family=family, missed=rng.choice([0, 0.2]), random_state=seed)
    df = df.assign(extra=[df["id"] % 2, df["id"] == 1, df["wave"], 0.0][seed % 4])
    options = {"test_by": ["moment", "lag", "side"], "steps": ["two", "iterated", "continuous"]}
    arguments = {name: str(rng.choice(values)) for name, values in options.items()}
    arguments |= {"estimator": GMMClassifier} if family == "binomial" else {"family": family}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model = fit(df, max_iter=20, **arguments)
        except ValueError as error:
            assert re.search("moment|never varies", str(error))
            return
    assert np.isfinite(model.params_).all()
    assert (model.std_errors_ > 0).all() or any("standard error" in str(warning.message) for warning in caught)


def test_there_are_only_marginal_predictions():
    model = fit(moments=TRUE)
    close(model.predict(X), model.intercept_ + X[["x1", "x2"]] @ model.coef_, 1e-12)
    with pytest.raises(ValueError, match="no conditional predictions.*models no dependence"):
        model.predict(X, observed=Y)
    with pytest.raises(ValueError, match="no conditional predictions"):
        fit(DF.assign(y=Y > 0), GMMClassifier).predict_proba(X, observed=Y > 0)
    table = compare({"gmm": model}, X, Y, cv=GroupKFold(2), groups=X["id"])
    assert list(table.index) == [("gmm", "y", "marginal")]


def test_significance_is_open_to_grid_search():
    search = GridSearchCV(GMMRegressor(**KEYS), {"significance": [0.0, 0.2]}, cv=GroupKFold(3))
    scores = search.fit(X, Y, groups=X["id"]).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert scores[0] != scores[1]
    assert len(MomentTestsDisplay.from_estimator(search).ax_) == 2
    plt.close("all")


def test_moment_test_is_the_difference_of_js_and_sees_through_pipelines():
    larger, smaller = fit(moments=TRUE), fit(moments="III")
    piped = make_pipeline(FunctionTransformer(), clone(larger)).fit(X[::-1], Y[::-1])
    difference = larger.hansen_j_ - smaller.hansen_j_
    result = moment_test(piped, smaller)
    close(result[["statistic", "df", "p_value"]], [difference, 6, stats.chi2.sf(difference, 6)], 1e-8)
    assert moment_test(fit(moments="I"), larger)["p_value"] < 1e-6


def test_moment_test_has_its_size():
    panels = (make_gmm_panel(300, 3, types=["II"], random_state=seed) for seed in range(60))
    p_values = [moment_test(fit(df, moments="II"), fit(df, moments="III"))["p_value"] for df in panels]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_moment_test_refuses_what_it_cannot_compare():
    wide, narrow = fit(moments="I"), fit(moments="III")
    for larger, smaller, message in [
        (narrow, wide, "not nested.*'x1' at wave 2 with the residual at wave 1"),
        (fit(moments="II"), fit(moments="IV"), "not nested"),
        (wide, wide, "nothing to test"),
        (wide, fit(DF[3:], moments="III"), "rows and subjects"),
        (wide, fit(DF.assign(y=Y.to_numpy()[::-1]), moments="III"), "outcomes, covariates or weights"),
        (wide, fit(moments="III", formula="x1"), "terms"),
        (wide, fit(moments="III", steps="iterated"), "steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            moment_test(larger, smaller)
    with pytest.raises(ValueError, match="smaller must be a fitted GMM.*GEERegressor"):
        moment_test(wide, fit(estimator=GEERegressor))
    with pytest.raises(NotFittedError):
        moment_test(clone(wide), narrow)
    with pytest.warns(InferenceWarning, match="selected by test"):
        moment_test(fit(), narrow)


def test_heat_maps_have_residual_waves_in_rows_and_hatch_what_is_not_used():
    model = fit(moments=TRUE)
    display = MomentTestsDisplay.from_estimator(model)
    assert [ax.get_title() for ax in display.ax_] == ["x1", "x2"]
    cell = model.moment_tests_.query("term == 'x1' and residual_wave == 2 and covariate_wave == 1")
    close(display.images_[0].get_array()[1, 0], cell["correlation"].item(), 0)
    assert {(p.get_y() + 0.5, p.get_x() + 0.5) for p in display.ax_[0].patches} == {(1, 0), (2, 0), (2, 1)}
    figure, ax = plt.subplots()
    assert MomentTestsDisplay.from_estimator(model, terms="x2", ax=ax).ax_[0] is ax
    assert display.plot(ax=ax).figure_ is figure
    with pytest.raises(ValueError, match="'x9' has no moment tests.*'x1'"):
        MomentTestsDisplay.from_estimator(model, terms=["x9"])
    plt.close("all")
