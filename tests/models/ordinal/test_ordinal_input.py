"""What OrdinalGEEClassifier does with bad, awkward and oversized input."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer

from sklong import OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import make_survey_panel
from sklong.exceptions import CorrelationWarning, DataWarning
from sklong.metrics import make_scorer
from sklong.model_selection import cross_val_proba
from tests.cases import KEYS, panel
from tests.support import close

SCALE = ["low", "mid", "high"]
BOTH = ["y1", "y2"]


@pytest.fixture
def df():
    return make_survey_panel(160, 3, n_strata=2, n_psus=6, random_state=0)


def new(**options):
    return OrdinalGEEClassifier(**KEYS | {"formula": "x1 + x2"} | options)


def test_order_comes_from_numbers_a_categorical_or_the_argument(df):
    text = df["y2"].map(dict(enumerate(SCALE, 1)))
    expected = new().fit(df, df["y2"]).params_
    for model in (new().fit(df, text.astype(pd.CategoricalDtype(SCALE, True))), new(categories=SCALE).fit(df, text)):
        assert model.classes_.tolist() == SCALE
        assert model.params_["y2"].index.tolist() == ["low|mid", "mid|high", "x1", "x2"]
        close(model.params_, expected, 1e-12)
        assert set(model.predict(df)) <= set(SCALE)
    for unordered in (text, text.astype("category")):
        with pytest.raises(ValueError, match="'y2' holds text.*never sorted by alphabet.*categories="):
            new().fit(df, unordered)


@pytest.mark.parametrize("order", [[1, 2], [2, 1]])
def test_two_declared_categories_keep_their_order(df, order):
    y = df["y2"].clip(upper=2)
    model = new(categories=order).fit(df, y)
    assert model.classes_.tolist() == order
    assert (model.coef_[0, 0] > 0) == (order == [1, 2])
    assert f"{order[0]} < {order[1]}" in str(model.summary())


def test_a_category_absent_from_training_is_left_out_with_a_warning(df):
    rare = (df["id"] == 1) & (df["wave"] == 1)
    y = (2 * df["y2"]).mask(rare, 3)
    model = new(categories=[2, 3, 4, 6], corr="exchangeable")
    with pytest.warns(DataWarning, match="never takes 3"):
        model.fit(df[~rare], y[~rare])
    assert model.classes_.tolist() == [2, 4, 6]
    with pytest.warns(DataWarning, match="holds 3.*counts as not observed"):
        close(model.predict_proba(df, observed=y), model.predict_proba(df, observed=y.mask(rare)), 0)
    with pytest.warns(DataWarning):
        proba = cross_val_proba(model, df, y, cv=3, conditional=True)
    assert proba.shape == (len(df), 4)
    assert proba[0, 1] == 0
    close(proba.sum(axis=1), 1, 1e-12)


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("weight", "id == 3", -1, "'weight' must not be negative"),
        ("weight", "id == 3", np.nan, "'weight' must not be negative, empty"),
        ("weight", "id == 3", 1.0, "weight varies within household"),
        ("psu", "id == 3 and wave == 2", 99, "'psu' varies within household"),
        ("stratum", "psu == 4", 77, "Only one PSU is in stratum 77"),
    ],
)
def test_a_faulty_design_is_refused(df, column, rows, value, message):
    df.loc[df.eval(rows), column] = value
    model = new(corr="ar1", household="household", design=SurveyDesign(weights="weight", strata="stratum", psu="psu"))
    with pytest.raises(ValueError, match=message):
        model.fit(df, df[BOTH])


def test_association_formula_must_have_a_use(df):
    with pytest.raises(ValueError, match="two or more responses"):
        new(association="mixed", association_formula="x1").fit(df, df["y1"])
    with pytest.warns(DataWarning, match="association_formula is not used"):
        new(association_formula="x1").fit(df, df[BOTH])
    with pytest.warns(CorrelationWarning, match="'y1' and 'y2' are negatively correlated"):
        assert new(association="covariates").fit(df, df[BOTH] * [1, -1]).converged_


def test_a_term_constant_where_one_response_is_seen_is_left_out_of_that_one(df):
    df = df.assign(late=df["wave"] // 3, y2=df["y2"].mask(df["wave"] == 3))
    with pytest.warns(DataWarning, match="where 'y2' is seen: 'late'"):
        model = new(formula="x1 + late", corr="exchangeable", missing="drop").fit(df, df[BOTH])
    assert model.std_errors_.index[model.std_errors_.isna()].tolist() == [("y2", "late")]


def test_separation_is_named_and_spares_the_other_terms(df):
    df = df.assign(top=(df["y2"] == 3) * (df["id"] < 20))
    with pytest.warns(ConvergenceWarning, match="no finite estimate for 'top in y2'"):
        model = new(formula="x1 + top").fit(df, df["y2"])
    assert not model.converged_
    rest = df[df["top"] == 0]
    close(model.params_[:3], new(formula="x1").fit(rest, rest["y2"]).params_, 1e-6)


def test_a_correlation_that_does_not_settle_is_held_with_a_warning(df):
    settled = new(corr="exchangeable").fit(df[:36], df["y1"][:36])
    with pytest.warns(CorrelationWarning, match="held at its estimate"):
        held = new(corr="exchangeable", max_iter=settled.n_iter_ - 1).fit(df[:36], df["y1"][:36])
    assert held.converged_
    assert ((held.params_ - settled.params_).abs() < settled.std_errors_).all()


def test_ar1_forecasts_between_and_beyond_the_waves(df):
    model = new(corr="ar1", formula="1", keep_history=False).fit(df, df["y2"])
    series = [pd.DataFrame({"id": 1, "wave": [1, wave]}) for wave in (2, 2.5, 3, 1e6)]
    near, between, far, remote = (model.predict_proba(rows, observed=[3, np.nan])[1] for rows in series)
    close(between, (near + far) / 2, 1e-12)
    close(remote, model.predict_proba(series[0])[1], 1e-12)
    assert near[2] > far[2] > remote[2]


def test_waves_that_share_no_subject_are_noted(df):
    df = df[df["wave"] != 1 + 2 * (df["id"] % 2)]
    model = new(corr="unstructured").fit(df, df["y2"])
    assert "share no subject" in " ".join(model.summary().notes)
    close(model.working_correlation_[:2, 4:], 0, 0)
    assert not new(corr="ar1").fit(df, df["y2"]).summary().notes[1:]


@pytest.mark.parametrize("corr", ["independence", "ar1"])
def test_thresholds_stay_in_order_around_a_category_with_next_to_no_weight(df, corr):
    y = df["y2"].where((df["y2"] != 2) | (df["id"] < 4), 3)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = new(corr=corr, link="probit").fit(df, y, sample_weight=np.where(df["id"] < 4, 1e-13, 1))
    assert 0 < np.diff(model.thresholds_)[0] < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_thresholds_that_run_together_are_not_taken_for_a_root():
    df = make_survey_panel(60, missed=0.2, random_state=69)
    model = OrdinalGEEClassifier(**KEYS, formula="x1 + x2", corr="unstructured", household="household", link="probit")
    model.fit(df, df[["y1", "y2"]], sample_weight=df["weight"])
    assert model.converged_ and min(np.diff(each).min() for each in model.thresholds_) > 0.5
    assert model.std_errors_.between(0.05, 0.3).all()


def test_sizes_that_cannot_work_are_refused():
    df = make_survey_panel(4, 600, n_households=1, random_state=0)
    with pytest.raises(ValueError, match="600 waves of 3 thresholds.*1,000"):
        new(corr="ar1").fit(df, df["y1"])
    with pytest.raises(ValueError, match="147 thresholds in all; the limit is 100"):
        new().fit(df, pd.DataFrame(dict.fromkeys("abc", df.index % 50)))
    with pytest.raises(ValueError, match="2,450 parameters; the limit is 2,000"):
        new(link="multinomial", formula="C(id + wave % 47)").fit(df, df.index % 50)
    df = make_survey_panel(100, 300, n_households=1, random_state=0)
    with pytest.raises(ValueError, match="One household has 30,000 rows of 100 subjects.*psu="):
        new(corr="exchangeable", household="household").fit(df, df["y1"])
    with pytest.raises(ValueError, match="1,770 pairs of responses times 30,000 rows"):
        new(association="covariates").fit(df, np.tile(df[["y1"]] > 2, 60))
    with pytest.raises(ValueError, match="looks continuous"):
        new(corr="ar1").fit(df.assign(wave=df["x1"]), df["y1"])


@pytest.mark.parametrize("seed", range(20))
def test_degenerate_panels_give_probabilities_and_never_fail_in_silence(seed):
    rng = np.random.default_rng(seed)
    df = make_survey_panel(int(rng.choice([4, 12])), int(rng.choice([1, 2, 4])), coef=(4, 0), random_state=seed)
    Y = df[BOTH].assign(y2=[df["y1"], df["id"] % 3, df["y2"].mask(df["x1"] > 1)][seed % 3])
    Y.iloc[:2] = [[1, 1], [2, 2]]
    model = new(
        corr=["independence", "exchangeable", "ar1", "unstructured", "pooled"][seed % 5],
        association=["constant", "independence", "covariates", "mixed"][seed % 4],
        link=rng.choice(["logit", "probit", "multinomial"]),
        household=rng.choice([None, "household"]),
        missing="drop",
        max_iter=25,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        forecasts = model.fit(df, Y).predict_proba(df.assign(x1=-30 * df["x1"]), observed=Y)
    assert np.isfinite(model.params_).all()
    assert model.converged_ or any(warning.category is ConvergenceWarning for warning in caught)
    assert model.std_errors_.notna().all() or caught
    for proba in forecasts:
        assert (proba >= 0).all()
        close(proba.sum(axis=1), 1, 1e-12)


@pytest.mark.parametrize(
    "options", [{"n_households": 2000}, {"n_categories": 4}, {"n_categories": (1,)}, {"coef": np.ones((3, 2))}]
)
def test_the_simulator_checks_its_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_survey_panel(**options)


def test_stock_scorers_on_unsorted_categories_warn():
    df = panel()
    y = df["grade"].map({0: "poor", 1: "fair", 2: "good"})
    model = OrdinalGEEClassifier(**KEYS, formula="x1", categories=["poor", "fair", "good"]).fit(df, y)
    with pytest.warns(DataWarning, match="assume sorted order, and so are wrong"):
        get_scorer("neg_log_loss")(model, df, y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert make_scorer("neg_log_loss")(model, df, y) > -np.log(3)
        assert get_scorer("accuracy")(model, df, y) > 1 / 3
