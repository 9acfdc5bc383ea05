import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupShuffleSplit

from sklong import GEEClassifier, GEERegressor
from sklong.metrics import make_scorer
from sklong.model_selection import GroupTimeSplit, compare, cross_val_proba
from tests.cases import KEYS, panel
from tests.support import close, load

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
DF = panel(60, 8, missed=0.1)
MODEL = {**KEYS, "formula": "x1 + x2", "corr": "ar1"}


def contents(cv, df, key):
    return [tuple(sorted(df[key].iloc[rows].unique().tolist()) for rows in split) for split in cv.split(df)]


def test_future_sizes_count_waves():
    cv = GroupTimeSplit(2, **KEYS, gap=1, test_size=2, max_train_size=4)
    assert contents(cv, DF, "wave") == [([1, 2, 3], [5, 6]), ([2, 3, 4, 5], [7, 8])]


@pytest.mark.parametrize("shuffle", [False, True])
def test_subject_folds_partition_subjects_whatever_the_row_order(shuffle):
    cv = GroupTimeSplit(4, **KEYS, holdout="subjects", shuffle=shuffle, random_state=0)
    folds = contents(cv, DF, "id")
    assert sorted(subject for _, test in folds for subject in test) == list(range(1, 61))
    assert all(len(test) == 15 and not set(train) & set(test) for train, test in folds)
    assert contents(cv, DF.sample(frac=1, random_state=1), "id") == folds


def test_both_separates_subjects_and_waves():
    cv = GroupTimeSplit(3, **KEYS, holdout="both")
    assert all(not set(train) & set(test) for train, test in contents(cv, DF, "id"))
    assert [(max(train), test) for train, test in contents(cv, DF, "wave")] == [(5, [6]), (6, [7]), (7, [8])]


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (GroupTimeSplit(8, **KEYS), "need 9 waves, but 'wave' has 8"),
        (GroupTimeSplit(61, **KEYS, holdout="subjects"), "more than the 60 subjects"),
        (GroupTimeSplit(subject="id"), "needs times"),
        (GroupTimeSplit(subject="person", time="wave"), "subject='person'"),
    ],
)
def test_splitter_errors(cv, message):
    with pytest.raises(ValueError, match=message):
        list(cv.split(DF))


@pytest.mark.parametrize("conditional", [False, True])
def test_scorers_match_scikit_learn(conditional):
    weight, y, real = np.random.default_rng(0).uniform(size=len(DF)), DF["event"], DF["real"]
    classifier, regressor = GEEClassifier(**MODEL).fit(DF, y), GEERegressor(**MODEL).fit(DF, real)
    p = classifier.predict_proba(DF, observed=y if conditional else None)[:, 1]
    mean = regressor.predict(DF, observed=real if conditional else None)
    expected = {
        "roc_auc": metrics.roc_auc_score(y, p, sample_weight=weight),
        "neg_log_loss": -metrics.log_loss(y, p, sample_weight=weight),
        "neg_brier_score": -metrics.brier_score_loss(y, p, sample_weight=weight),
        "epcp": np.average(np.where(y == 1, p, 1 - p), weights=weight),
    }
    for name, value in expected.items():
        close(make_scorer(name, conditional)(classifier, DF, y, weight), value, 1e-12)
    close(make_scorer("r2", conditional)(regressor, DF, real), metrics.r2_score(real, mean), 1e-12)
    mse = metrics.mean_squared_error(real, mean)
    close(make_scorer("neg_mean_squared_error", conditional)(regressor, DF, real), -mse, 1e-12)


def test_multiclass_scorers():
    X, y = DF[["x1", "x2"]], DF["grade"]
    model = LogisticRegression().fit(X, y)
    p = model.predict_proba(X)
    close(make_scorer("roc_auc")(model, X, y), metrics.roc_auc_score(y, p, multi_class="ovr"), 1e-12)
    close(make_scorer("neg_log_loss")(model, X, y), -metrics.log_loss(y, p), 1e-12)
    cuts = [metrics.brier_score_loss(y <= k, p[:, : k + 1].sum(axis=1)) for k in (0, 1)]
    close(make_scorer("neg_rps")(model, X, y), -np.mean(cuts), 1e-12)
    words = pd.Categorical.from_codes(y, ["low", "medium", "high"], ordered=True)
    close(make_scorer("neg_rps")(LogisticRegression().fit(X, words), X, words), -np.mean(cuts), 1e-6)


def test_scorer_errors_and_undefined_scores():
    model = GEEClassifier(**MODEL).fit(DF, DF["event"])
    with pytest.raises(ValueError, match="needs a regressor"):
        make_scorer("r2")(model, DF, DF["event"])
    with pytest.raises(ValueError, match="LogisticRegression has no conditional"):
        make_scorer("epcp", True)(LogisticRegression().fit(DF[["x1"]], DF["event"]), DF[["x1"]], DF["event"])
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(make_scorer("roc_auc")(model, DF, DF["event"] * 0))


def test_wage_panel_figures():
    df = load("wage_panel")
    X = df[["id", "year", "educ", "exper", "black", "hisp"]]
    models = {
        corr: GEEClassifier(subject="id", time="year", corr=corr) for corr in ("exchangeable", "ar1", "unstructured")
    }
    # GroupKFold's folds, written out, because some versions deal groups of equal size in another order.
    fold = (df["id"].rank(method="dense", ascending=False).to_numpy() - 1) % 5
    cv = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    table = compare(models, X, df[["union", "married"]], cv=cv, groups=df["id"])
    close(table.xs(("married", "marginal"), level=[1, 2])["log_loss"], 0.63, 0.005)
    close(table.xs(("married", "conditional"), level=[1, 2])["log_loss"][:2], [0.43, 0.34], 0.005)
    close(table.loc[("unstructured", "union"), "auroc"], [0.52, 0.86], 0.005)
    assert ((table["auroc_low"] < table["auroc"]) & (table["auroc"] < table["auroc_high"])).all()
    assert list(table.columns) == ["auroc", "auroc_low", "auroc_high", "log_loss", "brier", "epcp", "n"]


def test_compare_scores_what_cross_val_proba_returns(capsys):
    cv, gee = GroupTimeSplit(3, **KEYS), GEEClassifier(**MODEL)
    proba = cross_val_proba(gee, DF, DF["event"], cv=cv, conditional=True, verbose=1)
    assert "3/3" in capsys.readouterr().err
    assert (np.isnan(proba[:, 1]) == (DF["wave"] < 6)).all()
    row = compare({"gee": gee}, DF, DF["event"], cv=cv, by_wave=True, n_jobs=2).loc[("gee", "event", "conditional", 7)]
    at = DF["wave"] == 7
    close(row[["auroc", "n"]], [metrics.roc_auc_score(DF["event"][at], proba[at, 1]), at.sum()], 1e-12)
    with pytest.raises(ValueError, match="more than once"):
        cross_val_proba(gee, DF, DF["event"], cv=GroupShuffleSplit(9, random_state=0))


def test_the_auroc_interval_resamples_subjects():
    once = panel(300, 1, missed=0)
    repeated = pd.concat([once.assign(wave=wave) for wave in range(9)], ignore_index=True)
    models = {"gee": GEEClassifier(**KEYS, formula="x1")}
    small, large = (
        compare(models, df, df["event"], cv=GroupTimeSplit(**KEYS, holdout="subjects")) for df in (once, repeated)
    )
    close(small[["auroc_low", "auroc_high"]], large[["auroc_low", "auroc_high"]], 1e-9)


def test_stock_classifiers_and_regressors():
    indexed = DF.set_index(["id", "wave"])
    X, cv = indexed[["x1", "x2"]], GroupTimeSplit(3, **KEYS, holdout="subjects")
    table = compare(
        {"stock": LogisticRegression(C=1e9, tol=1e-10), "gee": GEEClassifier(**KEYS)}, X, indexed["event"], cv=cv
    )
    assert list(table.loc["stock", "event"].index) == ["marginal"]
    close(table.loc["stock", "event", "marginal"], table.loc["gee", "event", "marginal"], 1e-5)
    assert list(compare({"gee": GEERegressor(**MODEL)}, X, indexed["real"], cv=cv).columns) == ["r2", "rmse", "n"]
