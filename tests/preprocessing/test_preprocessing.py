import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from sklong import DichotomizedClassifier, GEEClassifier, GEERegressor, TransitionClassifier
from sklong.metrics import make_scorer
from sklong.model_selection import GroupTimeSplit, compare
from sklong.preprocessing import LagFeatures, QuantileDichotomizer
from tests.cases import KEYS, panel
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*passes the bounds")
DF = panel()
X, Y = DF[["id", "wave", "x1", "x2"]], DF[["real", "real2"]].add(DF["wave"], axis=0)
EARLY = DF["wave"] < 4


@pytest.mark.parametrize(
    "inner", [GEEClassifier(**KEYS, corr="ar1"), TransitionClassifier(**KEYS)], ids=["gee", "joint"]
)
def test_cutoffs_come_from_training_rows_and_a_later_wave_uses_the_last(inner):
    model = DichotomizedClassifier(inner, quantile=0.7, by="wave").fit(X[EARLY], Y[EARLY])
    cutoffs = np.array([np.quantile(Y[DF["wave"] == wave], 0.7, axis=0) for wave in (1, 2, 3, 3)])
    close(model.cutoffs_, cutoffs[:3], 1e-12)
    events = (cutoffs[DF["wave"] - 1] < Y).astype(int)
    proba = model.predict_proba(X, observed=Y)
    direct = inner.fit(X[EARLY], events[EARLY] if len(model.estimators_) == 1 else events["real2"][EARLY])
    expected = direct.predict_proba(X, observed=events if len(model.estimators_) == 1 else events["real2"])
    close(proba[1], expected[1] if isinstance(expected, list) else expected, 1e-12)
    areas = [roc_auc_score(events.iloc[:, j], p[:, 1]) for j, p in enumerate(model.predict_proba(X))]
    close(model.score(X, Y), np.mean(areas), 1e-12)


@pytest.mark.parametrize("routing", [False, True])
def test_search_over_cutoffs_on_raw_scores(routing):
    model = DichotomizedClassifier(estimator=GEEClassifier(**KEYS), by="wave")
    grid = {"quantile": [0.7, 0.8], "estimator__corr": ["independence", "ar1"]}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(
            model, grid, cv=GroupKFold(3), scoring=make_scorer("roc_auc", conditional=True), error_score="raise"
        )
        assert search.fit(X, Y, groups=X["id"]).best_params_["estimator__corr"] == "ar1"
        assert GridSearchCV(model, grid, cv=GroupKFold(3)).fit(X, Y, groups=X["id"]).best_score_ > 0.6


def test_a_stock_classifier_inside_gets_marginal_rows():
    model = DichotomizedClassifier(LogisticRegression(), threshold={"real": 2, "real2": 3})
    table = compare(
        {"stock": model},
        X.set_index(["id", "wave"]),
        Y.set_axis(X.set_index(["id", "wave"]).index),
        cv=GroupTimeSplit(2, **KEYS),
    )
    assert list(table.index) == [("stock", "real", "marginal"), ("stock", "real2", "marginal")]


def test_ties_groups_and_empty_cells():
    scores = pd.DataFrame({"site": list("aaabbb"), "s": [1, 2, 2, 5, np.nan, 7]})
    close(QuantileDichotomizer(quantile=0.5, by="site").fit_transform(scores)["s"], [0, 0, 0, 0, np.nan, 1], 0)
    cutter = QuantileDichotomizer(quantile=0.5, by="site", inclusive=True).fit(scores)
    close(cutter.transform(scores)["s"], [0, 1, 1, 0, np.nan, 1], 0)
    assert scores["s"].iloc[-1] == 7
    with pytest.raises(ValueError, match="'c', a group not seen in fit"):
        cutter.transform(scores.assign(site="c"))
    with pytest.raises(ValueError, match="cutoff of 'event'.*only one class"):
        DichotomizedClassifier(GEEClassifier(**KEYS)).fit(X, DF["event"])


def test_lags_respect_gaps_in_any_row_order():
    shuffled = DF[["id", "wave", "x1", "arm"]].sample(frac=1, random_state=0)
    lagger = LagFeatures(**KEYS, lags=[1, 2])
    out = lagger.fit_transform(shuffled)
    assert list(out.columns) == list(lagger.get_feature_names_out())
    for lag in (1, 2):
        merged = shuffled[["id", "wave"]].merge(DF.assign(wave=DF["wave"] + lag), how="left")
        close(out[f"x1_lag{lag}"], merged["x1"], 0)
        assert out[f"arm_lag{lag}"].fillna("").tolist() == merged["arm"].fillna("").tolist()


def test_lags_reach_into_the_training_rows():
    whole = LagFeatures(**KEYS, columns=["x1"]).fit_transform(X)
    close(LagFeatures(**KEYS, columns=["x1"]).fit(X[EARLY]).transform(X[~EARLY]), whole[~EARLY], 0)
    forgetful = LagFeatures(**KEYS, columns="x1", keep_history=False, fill_value=-9).fit(X[EARLY])
    assert (forgetful.transform(X[~EARLY])["x1_lag1"] == -9).all()


def test_lags_in_a_pipeline_with_keys_in_the_index():
    indexed = X.set_index(["id", "wave"])
    y = (LagFeatures(**KEYS).fit_transform(indexed)["x1_lag1"] * 2 + DF["real"].to_numpy()).fillna(0)
    pipeline = make_pipeline(LagFeatures(**KEYS, columns=["x1"]), GEERegressor(**KEYS, missing="drop"))
    close(pipeline.set_output(transform="pandas").fit(indexed, y)[-1].params_["x1_lag1"], 2, 0.15)
