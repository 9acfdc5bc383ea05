import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.model_selection import GroupKFold, cross_val_score

from sklong import TransitionClassifier
from sklong._models.transition.odds_ratios import Conditional, both_move
from sklong.datasets import make_transition_panel
from sklong.exceptions import CorrelationWarning, DataWarning
from tests.cases import KEYS
from tests.support import METHODS, close, load

DF = make_transition_panel(300, 5, missed=0.15, random_state=0)
X, Y = DF[["id", "wave", "x"]], DF[["y1", "y2"]]


@pytest.mark.parametrize(("cov_type", "unit"), [("robust", "subject"), ("transition", "transition")])
def test_wage_panel(cov_type, unit):
    df, expected = load("wage_panel"), METHODS["transition_wage_panel"]
    model = TransitionClassifier(subject="id", time="year", formula="educ + exper", cov_type=cov_type)
    model.fit(df, df[["union", "married"]])
    assert model.n_transitions_ == expected["n_transitions"]
    close(np.dstack([model.intercept_, model.coef_]), expected["coef"], 1e-5)
    close(model.log_odds_ratio_[0], expected["log_odds_ratio"], 1e-5)
    close(model.std_errors_["transition"], np.ravel(expected[f"coef_se_by_{unit}"]), 1e-5)
    close(model.std_errors_["association"], np.ravel(expected[f"log_odds_ratio_se_by_{unit}"]), 1e-5)
    odds = model.summary(exponentiate=True).table["estimate"]
    close(odds["association", "union: 0 -> 1 with married: 1 -> 0"], np.exp(expected["log_odds_ratio"][0][1]), 1e-5)


def test_one_response_is_three_logistic_regressions():
    model = TransitionClassifier(**KEYS).fit(X, Y["y1"])
    steps = DF.merge(DF.assign(wave=DF["wave"] - 1), on=["id", "wave"], suffixes=("", "_next"))
    first = DF[DF["wave"] == 1]
    problems = {("baseline", "y1"): (first, first["y1"])}
    for state in (0, 1):
        rows = steps[steps["y1"] == state]
        problems["transition", f"y1: {state} -> {1 - state}"] = rows, rows["y1_next"] != state
    for key, (rows, outcome) in problems.items():
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}
        theirs = sm.Logit(outcome, sm.add_constant(rows["x"])).fit(disp=0, **clustered)
        close(model.params_[key], theirs.params, 1e-8)
        close(model.std_errors_[key], theirs.bse, 1e-7)


def test_three_responses_with_empty_cells_recover_the_truth():
    intercept, coef = np.array([[-1, -0.5], [-0.6, 0.2], [0, -1]]), np.array([[0.5, -0.5], [0, 0.3], [-0.4, 0.4]])
    ratios = np.linspace(-0.9, 1.1, 12).reshape(3, 2, 2)
    df = make_transition_panel(
        8000, n_responses=3, intercept=intercept, coef=coef, log_odds_ratio=ratios, random_state=1
    )
    y = df[["y1", "y2", "y3"]].mask(np.random.default_rng(0).random((len(df), 3)) < 0.1)
    model = TransitionClassifier(**KEYS, formula="x", missing="drop").fit(df, y)
    truth = np.concatenate([np.dstack([intercept, coef]).ravel(), ratios.ravel(), np.zeros(6)])
    assert model.std_errors_.max() < 0.12
    assert (np.abs(model.params_ - truth) < 3.2 * model.std_errors_).all()


def test_association_formula_recovers_a_group_difference():
    low, high = (make_transition_panel(4000, log_odds_ratio=value, random_state=int(value)) for value in (0.0, 1.0))
    df = pd.concat([low.assign(z=1e6), high.assign(z=1e6 + 1, id=-high["id"])], ignore_index=True)
    model = TransitionClassifier(**KEYS, formula="x", association_formula="z").fit(df, df[["y1", "y2"]])
    slope = model.params_["association", "y1 with y2", "z"]
    close(slope, 1.0, 0.15)
    close(model.log_odds_ratio_ + 1e6 * slope, 0, 0.2)


def test_joint_probability_and_its_derivatives():
    rng = np.random.default_rng(0)
    a, b, ratio, moved = (
        rng.uniform(0.02, 0.98, 200),
        rng.uniform(0.02, 0.98, 200),
        rng.normal(0, 3, 200),
        rng.integers(2, size=200),
    )
    ratio[:2] = 0, 1e-12
    joint = both_move(a, b, ratio)
    close(np.log(joint * (1 - a - b + joint) / ((a - joint) * (b - joint))), ratio, 1e-9)

    def value(a, b, ratio):
        return logit(Conditional(a, b, both_move(a, b, ratio), moved).mean)

    found, h = Conditional(a, b, joint, moved), 1e-6
    for analytic, (da, db, dr) in zip((*found.by_margins(), found.by_association), h * np.eye(3), strict=True):
        np.testing.assert_allclose(
            analytic, (value(a + da, b + db, ratio + dr) - value(a - da, b - db, ratio - dr)) / (2 * h), 1e-4, 1e-4
        )


def test_predictions_multiply_transition_matrices_across_gaps():
    model = TransitionClassifier(**KEYS).fit(X, Y["y1"])
    new = pd.DataFrame({"id": -1, "wave": [2, 3, 8], "x": [0.5, -1.0, 2.0]})
    a, b, c = model.transition_proba(new)
    close([a[0, 1], a[1, 0]], expit(model.intercept_[0] + 0.5 * model.coef_[0, :, 0]), 1e-12)
    first = expit(model.params_["baseline"] @ [1, 0.5])
    second = np.array([1 - first, first]) @ a
    gap = b @ b @ b @ c @ c  # waves 3 to 5 are nearest to the second row, and 6 and 7 to the third
    close(model.predict_proba(new), [second, second @ a, second @ a @ gap], 1e-12)
    close(model.predict_proba(new, observed=[1, np.nan, 0]), [second, a[1], a[1] @ gap], 1e-12)


@pytest.mark.parametrize("y", ["y1", ["y1", "y2"]])
def test_stock_roc_auc(y):
    scores = cross_val_score(
        TransitionClassifier(**KEYS), X, DF[y], groups=X["id"], cv=GroupKFold(3), scoring="roc_auc"
    )
    assert scores.min() > 0.55


@pytest.mark.filterwarnings("ignore")
def test_a_state_never_left():
    y = Y.assign(y1=Y["y1"].groupby(X["id"]).cummax())
    with pytest.warns(DataWarning, match="'y1' never leaves the state 1"):
        model = TransitionClassifier(**KEYS).fit(X, y)
    assert model.transition_proba(X)[0][:, 1, 0].max() < 1e-6
    assert np.isfinite(model.params_).all()
    assert model.std_errors_["transition", "y2: 0 -> 1"].max() < 0.2


def test_responses_that_never_move_together():
    df = make_transition_panel(300, intercept=-2, coef=0, log_odds_ratio=((-30, 0), (0, 0)), random_state=0)
    with pytest.warns(CorrelationWarning, match="No finite odds ratio.*y1: 0 -> 1 with y2: 0 -> 1"):
        model = TransitionClassifier(**KEYS, formula="1").fit(df, df[["y1", "y2"]])
    assert (abs(model.intercept_.ravel() + 2) < 3 * model.std_errors_.iloc[:4].to_numpy()).all()
    before, after = df[["y1", "y2"]].groupby(df["id"]).shift(), df[["y1", "y2"]]
    counts = after[(before == 0).all(axis=1)].value_counts() + 0.5
    close(model.log_odds_ratio_[0, 0, 0], np.log(counts[0, 0] * 0.5 / counts[0, 1] / counts[1, 0]), 1e-12)
    assert model.converged_
    assert np.isfinite(model.std_errors_["transition"]).all()


def test_sparse_tables_in_real_data_converge():
    df = load("pbc").query("visit <= 4")
    model = TransitionClassifier(subject="id", time="visit", formula="log(bili)", missing="drop")
    assert model.fit(df, df[["hepato", "spiders", "ascites"]]).converged_


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (X[X["wave"] == 2], "single wave, so 'y1', 'y2' show no transition"),
        (X.assign(wave=X["wave"] ** 2), "unevenly spaced.*'y1', 'y2'"),
    ],
)
def test_warnings(rows, message):
    with pytest.warns(DataWarning, match=message):
        model = TransitionClassifier(**KEYS).fit(rows, Y.loc[rows.index])
    assert np.isfinite(model.predict_proba(rows.assign(wave=rows["wave"] * 1))).all()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.assign(y2=0), "'y2' never varies"),
        (Y.assign(y2=Y["y1"]), "'y1' and 'y2' are identical"),
        (Y.assign(y2=X["x"]), "continuous.*'y2'"),
    ],
)
def test_errors(y, message):
    with pytest.raises(ValueError, match=message):
        TransitionClassifier(**KEYS).fit(X, y)
