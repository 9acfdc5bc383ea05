"""sklong inside scikit-learn's own tools, with metadata routing on and off."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.inspection import permutation_importance
from sklearn.metrics import get_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    TunedThresholdClassifierCV,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklong import DichotomizedClassifier, GEEClassifier, QLSBinomial
from sklong.exceptions import DataWarning
from sklong.metrics import make_scorer
from sklong.model_selection import compare, cross_val_proba
from tests.cases import KEYS, panel
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
DF = panel()
X, Y, IDS = DF[["id", "wave", "x1", "x2", "arm"]], DF["event"], DF["id"]
FOLDS = list(GroupKFold(3).split(X, Y, IDS))


@pytest.fixture(autouse=True, params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def gee():
    return GEEClassifier(**KEYS, corr="ar1")


def pipeline():
    columns = [
        ("scale", StandardScaler(), ["x1", "x2"]),
        ("code", OneHotEncoder(drop="first", sparse_output=False), ["arm"]),
    ]
    return make_pipeline(ColumnTransformer(columns), StandardScaler(), gee()).set_output(transform="pandas")


def test_keys_ride_the_index_through_a_pipeline():
    indexed, y = X.set_index(["id", "wave"]), Y.to_numpy()
    fitted, bare = pipeline().fit(indexed, y), gee().fit(X, Y)
    close(fitted.predict_proba(indexed, observed=y), bare.predict_proba(X, observed=Y), 1e-8)
    scorer = make_scorer("roc_auc", conditional=True)
    close(scorer(fitted, indexed, y), scorer(bare, X, Y), 1e-9)


def test_a_key_lost_in_a_pipeline():
    with pytest.raises(ValueError, match="subject='id'.*set_index.*set_output"):
        pipeline().fit(X, Y)
    with pytest.raises(ValueError, match="subject='id'.*array.*set_output"):
        make_pipeline(StandardScaler(), gee()).fit(X.drop(columns="arm"), Y)


def test_parallel_grid_search_and_its_pickle():
    grid, scorer = {"corr": ["independence", "ar1"]}, make_scorer("neg_log_loss", conditional=True)
    search = GridSearchCV(gee(), grid, cv=GroupKFold(3), scoring=scorer, n_jobs=2).fit(X, Y, groups=IDS)
    assert search.best_params_ == {"corr": "ar1"}
    by_hand = [scorer(gee().fit(X.iloc[a], Y.iloc[a]), X.iloc[b], Y.iloc[b]) for a, b in FOLDS]
    close(search.best_score_, np.mean(by_hand), 1e-12)
    assert b"sklong.metrics._" not in (stored := pickle.dumps(search))
    assert pickle.loads(stored).score(X, Y) == scorer(search, X, Y)


def test_cross_val_predict_agrees_with_cross_val_proba():
    theirs = cross_val_predict(gee(), X, Y, cv=FOLDS, method="predict_proba", params={})
    close(cross_val_proba(gee(), X, Y, cv=GroupKFold(3)), theirs, 1e-12)


def test_calibration_threshold_and_importance():
    calibrated = CalibratedClassifierCV(gee(), cv=FOLDS).fit(X, Y)
    assert np.corrcoef(calibrated.predict_proba(X)[:, 1], gee().fit(X, Y).predict_proba(X)[:, 1])[0, 1] > 0.98
    assert 0.3 < TunedThresholdClassifierCV(gee(), cv=FOLDS).fit(X, Y).best_threshold_ < 0.7
    importance = permutation_importance(gee().fit(X, Y), X, Y, scoring="roc_auc", random_state=0).importances_mean
    assert (importance[:2] == 0).all()
    assert (importance[2:4] > 0.02).all()


def test_arrays_with_positions_or_fit_arguments(routing):
    array, expected = X[["x1", "x2"]].to_numpy(), gee().fit(X.drop(columns="arm"), Y).params_
    close(
        GEEClassifier(subject=0, time=1, corr="ar1").fit(X.drop(columns="arm").to_numpy(), Y).params_, expected, 1e-12
    )
    keys = {"groups": IDS.to_numpy(), "time": DF["wave"].to_numpy()}
    model = GEEClassifier(corr="ar1").fit(array, Y, **keys)
    close(model.params_, expected, 1e-12)
    with pytest.raises(ValueError, match="fitted with groups="):
        model.predict_proba(array, observed=Y)
    if routing:
        scorer = make_scorer("epcp", conditional=True)
        routed = cross_validate(GEEClassifier(corr="ar1"), array, Y, cv=GroupKFold(3), scoring=scorer, params=keys)
        named = cross_validate(gee(), X.drop(columns="arm"), Y, cv=FOLDS, scoring=scorer, params={})
        close(routed["test_score"], named["test_score"], 1e-12)


def test_compare_takes_pipelines_and_searches():
    indexed = X.set_index(["id", "wave"])
    search = GridSearchCV(gee(), {"corr": ["ar1"]}, cv=GroupKFold(2))
    table = compare({"bare": gee(), "pipeline": pipeline(), "search": search}, indexed, Y.to_numpy(), cv=GroupKFold(3))
    close(table.loc["pipeline"], table.loc["bare"], 1e-6)
    close(table.loc["search"], table.loc["bare"], 1e-12)


def test_stock_tools_that_would_misread_y_are_stopped():
    df = panel()
    cut, counts = DichotomizedClassifier(GEEClassifier(formula="x1")), QLSBinomial(**KEYS, formula="x1", trials="n")
    for model in (cut, counts):
        with pytest.raises(ValueError, match="cross_val_predict turns y into ranks"):
            cross_val_predict(model, df, df["successes"], cv=2, method="predict_proba", params={})
    with pytest.warns(DataWarning, match="raw scores in y"):
        get_scorer("accuracy")(cut.fit(df, df["count"]), df, df["count"])
