"""Guards against the tools that would misread an estimator: they fire there, and nowhere else."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import partial_dependence
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, KFold, TunedThresholdClassifierCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline

import sklong
from sklong import DichotomizedClassifier, GEEClassifier, GEERegressor, OrdinalGEEClassifier
from sklong.exceptions import DataWarning
from sklong.metrics import make_scorer
from tests.cases import KEYS, panel
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.DataWarning")
DF, GRADES = panel(80, 3), ["none", "mild", "severe"]
TEXT = pd.Series(pd.Categorical.from_codes(DF["grade"], GRADES, ordered=True), DF.index)
RECODERS = {
    "voting": lambda model, X, y: VotingClassifier([("m", model)], voting="soft").fit(X, y),
    "piped": lambda model, X, y: VotingClassifier([("m", make_pipeline(model))]).fit(X, y),
    "stacking": lambda model, X, y: StackingClassifier([("m", model)], cv=2).fit(X, y),
    "bagging": lambda model, X, y: BaggingClassifier(model, n_estimators=1, bootstrap=False).fit(X, y),
    "cross_val_predict": partial(cross_val_predict, cv=2, method="predict_proba"),
}


@pytest.mark.parametrize("tool", RECODERS.values(), ids=RECODERS)
def test_a_recoded_ordinal_response(tool):
    X = DF[["x1"]]
    with pytest.warns(DataWarning, match="order was lost"):
        tool(OrdinalGEEClassifier(), X, TEXT)
    with pytest.raises(ValueError, match="recoded y"):
        tool(OrdinalGEEClassifier(categories=GRADES), X, TEXT)
    tool(OrdinalGEEClassifier(categories=[0, 1, 2]), X, DF["grade"])
    tool(OrdinalGEEClassifier(link="multinomial"), X, TEXT)
    tool(OrdinalGEEClassifier(), X, DF["event"])


def test_tools_that_keep_the_order_are_left_alone():
    RECODERS["bagging"](OrdinalGEEClassifier(), DF[["x1"]], DF["grade"])
    assert set(cross_val_predict(OrdinalGEEClassifier(categories=GRADES), DF[["x1"]], TEXT, cv=2)) == set(GRADES)


@pytest.mark.parametrize("name", ["QLSBinomial", "LogitNormalBinomial", "GEERegressor", "QLSRegressor"])
def test_stock_scorers_on_counts_of_successes(name):
    family = {"family": "binomial"} if name.endswith("Regressor") else {}
    model = make_pipeline(getattr(sklong, name)(**KEYS, formula="x1", trials="n", **family))
    X = DF[["id", "wave", "x1", "n"]]
    model.fit(X, DF["successes"])
    with pytest.warns(DataWarning, match="proportions"):
        get_scorer("r2")(model, X, DF["successes"])
    close(make_scorer("r2")(model, X, DF["successes"]), model.score(X, DF["successes"]), 1e-12)
    partial_dependence(model, X, ["x1"], grid_resolution=2)


def test_a_search_gives_the_same_answer_whoever_calls_it():
    model = DichotomizedClassifier(GEEClassifier(**KEYS), quantile=0.5)
    search = GridSearchCV(model, {"estimator__formula": ["n", "x1"]}, scoring=make_scorer("roc_auc"), cv=KFold(2))
    by_hand = [search.fit(DF.iloc[a], DF["real"].iloc[a]).predict(DF.iloc[b]) for a, b in KFold(2).split(DF)]
    close(cross_val_predict(search, DF, DF["real"], cv=KFold(2)), np.concatenate(by_hand), 0)


def test_observed_under_a_transformed_target():
    y, model = np.exp(DF["real"]), GEERegressor(**KEYS, formula="x1", corr="ar1")
    wrapped = TransformedTargetRegressor(make_pipeline(model), func=np.log, inverse_func=np.exp).fit(DF, y)
    wrapped.predict(DF)
    with pytest.warns(DataWarning, match="observed="):
        wrapped.predict(DF, observed=y)


@pytest.mark.parametrize("selector", [partial(SelectFromModel, max_features=1), partial(RFE, n_features_to_select=1)])
def test_feature_selection(selector):
    y = DF["real"] + 5 * DF["x2"]
    assert selector(GEERegressor()).fit(DF[["x1", "x2"]], y).get_support().tolist() == [False, True]
    with pytest.raises(ValueError, match="coef_"):
        selector(GEERegressor(subject=0, time=1)).fit(DF[["id", "wave", "x1", "x2"]], y).get_support()
    with pytest.raises(ValueError, match="coef_"):
        SelectFromModel(GEERegressor(formula="x2 + x1")).fit(DF[["x1", "x2"]], y).get_support()
    assert not hasattr(GEERegressor(), "coef_")


@pytest.mark.parametrize("alias", [False, "other"])
def test_a_scorer_chooses_its_routed_weights(alias):
    params = {"sample_weight": 1.0 + DF["id"] % 4} | ({alias: 4.0 - DF["id"] % 4} if alias else {})
    with config_context(enable_metadata_routing=True):
        model = GEERegressor(**KEYS, formula="x1").set_fit_request(sample_weight=True)
        ours, stock = (
            scorer.set_score_request(sample_weight=alias) for scorer in (make_scorer("r2"), get_scorer("r2"))
        )
        stored = pickle.dumps(ours)
        assert b"metrics._" not in stored
        scores = partial(cross_val_score, model, DF, DF["real"], cv=KFold(2), params=params)
        close(scores(scoring=pickle.loads(stored)), scores(scoring=stock), 1e-12)


def test_a_scorer_says_why_it_cannot_tune_a_threshold():
    with pytest.raises(AttributeError, match="no decision threshold"):
        TunedThresholdClassifierCV(GEEClassifier(), scoring=make_scorer("roc_auc")).fit(DF[["x1"]], DF["event"])


def test_a_shuffled_dask_frame():
    dd = pytest.importorskip("dask.dataframe")
    rows = dd.from_pandas(DF.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    frame = rows.merge(
        dd.from_pandas(DF[["id"]].drop_duplicates(), npartitions=3), on="id", broadcast=False, shuffle_method="tasks"
    )
    model, weight = GEERegressor(**KEYS, formula="x1"), lambda table: 1 + table["id"] % 2
    expected = model.fit(DF, 2 * DF["real"], weight(DF)).params_
    close(model.fit(frame, 2 * frame["real"], weight(frame)).params_, expected, 1e-9)
    with pytest.warns(DataWarning, match="not fixed.*persist"):
        model.predict(frame)
    held = frame.persist()
    close(model.predict(held).compute(), model.predict(held.compute()), 1e-12)
    other = rows.assign(z=rows["real"] + 1).shuffle("id")["z"]
    with pytest.warns(DataWarning, match="not fixed"), pytest.warns(DataWarning, match="same shuffle"):
        model.predict(rows.shuffle("id"), observed=other)
