"""Horizons, paired differences, calibration and weights."""

import pickle

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold

from sklong import DichotomizedClassifier, GEEClassifier, GEERegressor, HistoryClassifier, SurveyDesign
from sklong.exceptions import DataWarning
from sklong.metrics import make_scorer
from sklong.metrics._forecasts import forecasts
from sklong.model_selection import GroupTimeSplit, compare, cross_val_proba
from tests.cases import CASES, KEYS, panel, predictions
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
DF = panel(100, 5)
Y, MODEL = DF["event"], {**KEYS, "formula": "x1 + x2"}
GEE = GEEClassifier(**MODEL, corr="ar1")
FOLDS = list(GroupKFold(3).split(DF, Y, DF["id"]))
ONE_EACH = {type(case.estimator): case for case in CASES if case.conditional}.values()


@pytest.mark.parametrize("case", ONE_EACH, ids=lambda case: case.name)
def test_a_horizon_hides_recent_outcomes_whether_passed_or_remembered(case):
    X, y = case.data(panel(100, 4, missed=0))
    model = case.new().fit(X, y)

    def ahead(rows):
        return np.column_stack([each.predicted for each in forecasts(model, X[rows], y[rows], True, horizon=2)])

    whole = ahead(X["wave"] > 0)
    for wave in (2, 4):
        rows, hidden = X["wave"] == wave, y.astype(float)
        hidden.loc[X["wave"] > wave - 2] = np.nan
        expected = predictions(model, X, observed=hidden)[rows]
        close(whole[rows], expected, 1e-12)
        close(ahead(rows), expected if wave > 2 else predictions(model, X[rows]), 1e-7)


def test_a_horizon_in_the_scorer_and_its_pickle():
    model, scorer = GEE.fit(DF, Y), make_scorer("neg_log_loss", True, horizon=2)
    close(scorer(model, DF, Y), -metrics.log_loss(Y, forecasts(model, DF, Y, True, horizon=2)[0].predicted), 1e-12)
    assert scorer(model, DF, Y) < make_scorer("neg_log_loss", True)(model, DF, Y)
    close(make_scorer("epcp", True, horizon=5)(model, DF, Y), make_scorer("epcp")(model, DF, Y), 1e-12)
    assert pickle.loads(pickle.dumps(scorer)) == scorer
    assert repr(scorer).endswith("horizon=2)")


def test_a_split_into_past_and_future_does_not_train_on_recent_outcomes():
    arguments = {"cv": GroupTimeSplit(2, **KEYS), "conditional": True, "horizon": 2}
    last = DF["wave"] == 5
    base, recent, early = (
        cross_val_proba(GEE, DF, Y.where(DF["wave"] != wave, 1 - Y), **arguments)[last] for wave in (0, 4, 3)
    )
    close(recent, base, 0)
    assert np.abs(early - base).max() > 0.01


def test_errors():
    with pytest.raises(ValueError, match="marginal predictions use none"):
        make_scorer("roc_auc", horizon=2)
    with pytest.raises(ValueError, match="horizon must be a whole number at least 1"):
        compare({"gee": GEE}, DF, Y, cv=3, horizon=0)
    with pytest.raises(ValueError, match="reference must be one of.*'gee'.*'GEE'"):
        compare({"gee": GEE}, DF, Y, cv=3, reference="GEE")
    with pytest.raises(ValueError, match="no wave early enough"):
        compare({"gee": GEE}, DF, Y, cv=GroupTimeSplit(3, **KEYS), horizon=3)
    late = DF.assign(wave=DF["wave"] + np.random.default_rng(0).uniform(0, 0.4, len(DF)))
    with pytest.raises(ValueError, match="horizon counts waves.*'wave'.*schedule="):
        compare({"gee": GEEClassifier(**MODEL, corr="markov")}, late, Y, cv=3, horizon=2)


def test_paired_differences_and_calibration():
    models = {"gee": GEE, "plain": GEEClassifier(**MODEL)}
    table = compare(models, DF, Y, cv=FOLDS, reference="plain", calibration=True, horizon=2)
    row, other = (table.loc[(name, "event", "conditional")] for name in models)
    assert (table.loc["plain"].filter(like="_diff") == 0).all(axis=None)
    close(row[["auroc_diff", "log_loss_diff"]], (row - other)[["auroc", "log_loss"]], 1e-12)
    assert row["auroc_diff_high"] - row["auroc_diff_low"] < 0.7 * (row["auroc_high"] - row["auroc_low"])

    p, q = (cross_val_proba(each, DF, Y, cv=FOLDS, conditional=True, horizon=2)[:, 1] for each in models.values())
    gain = Y * np.log(q / p) + (1 - Y) * np.log((1 - q) / (1 - p))
    error = np.sqrt(((gain - gain.mean()).groupby(DF["id"]).sum() ** 2).sum()) / len(DF)
    close(row[["log_loss_diff_low", "log_loss_diff_high"]], gain.mean() + error * np.array([-1.96, 1.96]), 0.4 * error)
    close(row["calibration_slope"], LogisticRegression(C=1e12, tol=1e-10).fit(logit(p)[:, None], Y).coef_.item(), 1e-5)
    close(expit(logit(p) + row["calibration_intercept"]).mean(), Y.mean(), 1e-9)


def test_regressors_and_references_of_other_kinds():
    models = {"ar1": GEERegressor(**MODEL, corr="ar1"), "plain": GEERegressor(**MODEL)}
    table = compare(models, DF, DF["real"], cv=FOLDS, reference="plain", calibration=True)
    assert table.loc[("ar1", "real", "conditional"), "rmse_diff_high"] < 0
    close(table["calibration_slope"], 1, 0.15)

    X = DF.set_index(["id", "wave"])[["x1", "x2"]]
    table = compare({"gee": GEE, "stock": LogisticRegression()}, X, Y.to_numpy(), cv=FOLDS, reference="stock")
    close(table["log_loss_diff"], table["log_loss"] - table["log_loss"].iloc[-1], 1e-12)

    cuts = {quantile: DichotomizedClassifier(GEE, quantile=quantile) for quantile in (0.5, 0.7)}
    with pytest.warns(UserWarning, match="do not predict the same outcomes"):
        assert compare(cuts, DF, DF["real"], cv=FOLDS, reference=0.5).loc[0.7, "auroc_diff"].isna().all()


def test_weights_reach_fits_and_scores_once():
    df = DF.assign(w=1.0 + 9 * (DF.groupby("id")["event"].transform("mean") > 0.5))
    survey = GEEClassifier(**MODEL, corr="ar1", design=SurveyDesign(weights="w"))
    table = compare({"survey": survey, "gee": GEE}, df, Y, cv=FOLDS, sample_weight=df["w"])
    close(table.loc["survey"], table.loc["gee"], 1e-7)
    p = cross_val_proba(survey, df, Y, cv=FOLDS)[:, 1]
    expected = [measure(Y, p, sample_weight=df["w"]) for measure in (metrics.roc_auc_score, metrics.log_loss)]
    close(table.loc[("gee", "event", "marginal"), ["auroc", "log_loss"]], expected, 1e-7)
    with pytest.warns(DataWarning, match="'survey' is fitted with survey weights, but these scores are unweighted"):
        close(compare({"survey": survey}, df, Y, cv=FOLDS)["log_loss"].iloc[0], metrics.log_loss(Y, p), 1e-12)
    X, model = df[["id", "wave", "x1"]], HistoryClassifier(**KEYS)
    weighted, plain = (cross_val_proba(model, X, Y, cv=FOLDS, sample_weight=each) for each in (df["w"], None))
    assert weighted[:, 1].mean() > plain[:, 1].mean() + 0.1
