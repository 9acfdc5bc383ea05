"""What MTREM says of awkward panels and bad arguments."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklong import MTREMClassifier
from sklong.datasets import make_mtrem_panel
from sklong.exceptions import CorrelationWarning, DataWarning, InferenceWarning
from tests.cases import KEYS
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore")
DF = make_mtrem_panel(200, 3, n_responses=3, sigma=1.0, random_state=0)
X, Y = DF[["id", "wave", "x"]], DF[["y1", "y2"]]
FIRST, ODD = X["wave"] == 1, X["id"] % 2 == 1


def fit(X=X, y=Y, **arguments):
    return MTREMClassifier(**KEYS, missing="drop", **arguments).fit(X, y)


def assert_finite(model, X, y):
    for values in (model.params_, model.loglik_, model.predict_proba(X, observed=y), model.subject_proba(X, y)):
        assert np.isfinite(values).all()


@pytest.mark.parametrize(
    ("X", "y", "category", "message"),
    [
        (X.assign(wave=X["wave"] ** 2), Y, DataWarning, "unevenly spaced.*'y1', 'y2'"),
        (X, Y.assign(y1=Y["y1"].groupby(X["id"]).cummax()), DataWarning, "'y1' never leaves the state 1"),
        (X, Y.assign(y2=Y["y2"].mask(FIRST, 0)), DataWarning, "'y2' is always 0 at the first wave"),
        (X, Y.assign(y2=Y["y2"].mask(~FIRST)), DataWarning, "'y2' is empty in every row after the first wave"),
        (X, Y.mask(FIRST, 0, axis=0), DataWarning, "No transition of 'y1', 'y2'.*into 'wave 2'"),
        (X, Y.groupby(X["id"]).transform("first"), ConvergenceWarning, "Separation.*'wave 2', 'wave 3'"),
        (X, Y.assign(y1=(X["x"] > 0.5) * 1)[["y1"]], ConvergenceWarning, "Separation.*'marginal x'"),
        (X, Y.assign(y2=Y["y2"].mask(X["wave"] == 3)), CorrelationWarning, "vary together at 'wave 3'"),
        (X, Y.assign(y3=DF["y3"].mask(FIRST)), CorrelationWarning, "baseline model, 'y3' never varies beside"),
        (X[X["id"] < 6], Y[X["id"] < 6], InferenceWarning, "5 subjects"),
    ],
)
def test_warnings(X, y, category, message):
    with pytest.warns(category, match=message):
        model = fit(X, y)
    assert_finite(model, X, y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y.assign(y2=0)}, "'y2' never varies"),
        ({"y": Y.assign(y2=Y["y1"])}, "'y1' and 'y2' are identical"),
        ({"y": Y.assign(y2=1 - Y["y1"])}, "'y1' and 'y2' are opposite"),
        ({"y": Y.assign(y2=Y["y1"] + Y["y2"])}, "'y2' has 3 values"),
        ({"X": X.assign(wave=X["wave"] + X["x"])}, "'wave' looks continuous"),
        ({"constraint": "linearised"}, "Did you mean 'linearized'"),
        ({"n_nodes": 1}, "n_nodes must be a whole number at least 2"),
        ({"pool_waves": "yes"}, "pool_waves must be True or False"),
        ({"transition_formula": None}, "transition_formula must be text"),
        ({"baseline_formula": "age"}, "'age' in baseline_formula"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_a_single_wave_fits_the_baseline_only():
    with pytest.warns(DataWarning, match="single wave, so 'y1', 'y2' show no transition"):
        model = fit(X[FIRST], Y[FIRST])
    assert list(model.params_.index.unique("part")) == ["baseline", "baseline_loading", "sigma"]
    close(model.params_["baseline"], fit().params_["baseline"], 1e-12)
    close(model.predict_proba(X, observed=Y), model.predict_proba(X.assign(id=X.index, wave=1)), 1e-12)


def test_the_baseline_omits_what_is_constant_at_the_first_wave():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit(formula="wave * x")
    assert list(model.params_["baseline"].index) == ["Intercept", "x"]
    close(model.predict_proba(X), fit(formula="wave * x", baseline_formula="x").predict_proba(X), 1e-9)
    assert "omits what is constant or collinear at the first wave: 'wave'" in " ".join(model.summary().notes)


def test_sigma_at_its_boundary_is_an_ordinary_result():
    y = Y.assign(y2=Y["y2"].mask((X["wave"] == 3) & (X["id"] % 3 > 0), 1 - Y["y2"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model, other = fit(y=y), fit(y=y, cov_type="model")
    assert model.converged_
    assert model.sigma_[2] == 0 < model.sigma_[1]
    for found in (model, other):
        assert list(found.std_errors_["sigma"].isna()) == [False, False, True]
    notes = " ".join(model.summary().notes)
    assert "boundary, 0, for 'wave 3'" in notes
    assert "fixed at +1 or -1" in notes


def test_a_sigma_that_runs_away_costs_only_its_own_standard_error():
    y = DF[["y1", "y2", "y3"]].mask(X["wave"] == 3, DF["y1"], axis=0)
    with pytest.warns(CorrelationWarning, match="At 'wave 3' the random effect all but determines"):
        model = fit(y=y)
    assert list(model.std_errors_["sigma"].isna()) == [False, False, True]
    assert list(model.std_errors_["loading"].isna()) == [True, False, False]


def test_a_loading_that_runs_away_leaves_the_coefficients_usable():
    df = make_mtrem_panel(400, 1, n_responses=3, baseline_loadings=(1, 1, 100), random_state=0)
    with pytest.warns(CorrelationWarning, match="all but determines 'y3'"):
        model = fit(df, df[["y1", "y2", "y3"]], formula="x")
    assert model.std_errors_[["baseline_loading", "sigma"]].isna().all()
    assert (abs(model.params_["baseline"] - [-0.5, 0.5]) < 3 * model.std_errors_["baseline"]).all()
    assert model.std_errors_["baseline"].max() < 0.2


def test_loadings_of_responses_never_seen_together_are_not_identified():
    y = Y.assign(y2=Y["y2"].mask(ODD), y3=DF["y3"].mask(~ODD))
    with pytest.warns(CorrelationWarning, match="do not identify"):
        model = fit(y=y)
    assert model.converged_
    assert model.std_errors_[["baseline_loading", "loading", "sigma"]].isna().all()
    assert model.std_errors_["marginal"].max() < 0.3


def test_model_based_errors_warn_of_weights_and_of_too_few_subjects():
    with pytest.warns(InferenceWarning, match="sampling weights"):
        MTREMClassifier(**KEYS, cov_type="model").fit(X, Y, sample_weight=1 + ODD)
    with pytest.warns(InferenceWarning, match="empirical information of 5 subjects is singular"):
        model = fit(X[X["id"] < 6], Y[X["id"] < 6], cov_type="model")
    assert model.std_errors_.isna().all()


def test_subject_level_predictions_skip_dropped_rows_and_refuse_bad_input():
    model, holed = fit(), X.assign(x=X["x"].mask(ODD))
    assert (np.isnan(model.subject_proba(holed, Y)[0][:, 1]) == ODD).all()
    assert np.isnan(model.subject_proba(holed[ODD], Y[ODD])).all()
    assert not model.random_effects(X.assign(id=-X["id"]), Y * np.nan).any()
    with pytest.raises(ValueError, match="y is None"):
        model.subject_proba(X, None)
    with pytest.raises(ValueError, match="before or between the waves"):
        model.predict_proba(X.assign(wave=X["wave"] + 0.5))


@pytest.mark.parametrize("seed", range(12))
def test_tiny_panels_give_finite_numbers_and_explain_every_missing_standard_error(seed):
    df = make_mtrem_panel(4 + seed, 3, n_responses=1 + seed % 3, coef=1.4, missed=0.15, random_state=seed)
    y, kind = df.filter(regex="^y"), ("robust", "model")[seed % 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(df, y, formula="x", cov_type=kind)
        assert_finite(model, df, y)
    assert not [warning for warning in caught if warning.category is RuntimeWarning]
    assert caught or model.std_errors_[["baseline", "marginal", "transition"]].max() < 20


def test_the_simulator_refuses_the_wrong_number_of_values():
    with pytest.raises(ValueError, match=r"sigma must be a finite number, or one per wave \(4 in all\)"):
        make_mtrem_panel(sigma=[1, 2])
