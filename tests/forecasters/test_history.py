import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.validation import has_fit_parameter

from sklong import GEEClassifier, HistoryClassifier, HistoryRegressor
from sklong.exceptions import DataWarning
from sklong.metrics import make_scorer
from tests.cases import KEYS, panel
from tests.support import close

DF = panel(80, 5, missed=0.15)
X, Y = DF[["id", "wave", "x1", "x2", "arm"]], DF["event"]


class Spy(RegressorMixin, BaseEstimator):
    def __init__(self, early_stopping=False, validation_fraction=0.2):
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction

    def fit(self, X, y, sample_weight=None, X_val=None, y_val=None):
        self.X_, self.y_, self.weight_, self.X_val_ = X, y, sample_weight, X_val
        return self

    def predict(self, X):
        return np.zeros(len(X))


def test_features_are_those_of_groupby_and_shift():
    df = DF.assign(real=DF["real"].mask(DF.index % 9 == 4)).sample(frac=1, random_state=0)
    model = HistoryRegressor(Spy(), **KEYS).fit(df[X.columns], df["real"], sample_weight=df["n"])
    known = df.dropna().set_index(["id", "wave"], drop=False).sort_index()
    earlier = known["real"].groupby(level="id")
    mean = (earlier.cumsum() - known["real"]) / earlier.cumcount().replace(0, np.nan)
    expected = {
        "lag1": earlier.shift(1),
        "lag2": earlier.shift(2).fillna(mean),
        "mean": mean,
        "log_count": np.log1p(earlier.cumcount()),
        "log_gap": np.log(known["wave"].groupby(level="id").diff()),
    }
    spy = model.history_estimators_[0]
    assert set(spy.X_.index) == set(mean.dropna().index)
    for name, values in expected.items():
        close(spy.X_[f"history_real_{name}"], values[spy.X_.index], 1e-9)
    close(np.c_[spy.y_, spy.weight_], known.loc[spy.X_.index, ["real", "n"]], 0)
    assert list(model.estimators_[0].X_) == ["x1", "x2", "arm_control", "arm_drug", "arm_placebo"]
    assert len(model.estimators_[0].X_) == model.n_rows_ == len(known)


def test_one_response_is_forecast_from_anothers_past():
    both = pd.DataFrame({"lead": DF["real"], "follow": DF.groupby("id")["real"].shift(1)})
    model = HistoryRegressor(LinearRegression(), **KEYS).fit(X, both)
    known = both["follow"].notna()
    close(model.predict(X, observed=both)[known, 1], both["follow"][known], 1e-8)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("cv", [3, GroupKFold(3), KFold(3, shuffle=True, random_state=0)], ids=str)
def test_an_inner_search_keeps_subjects_whole(cv, routing):
    seen = []

    def scoring(fitted, X, y):
        seen.append(set(fitted.X_.index.get_level_values("id")) & set(X.index.get_level_values("id")))
        return 0.0

    search = GridSearchCV(Spy(), {"validation_fraction": [0.1]}, cv=cv, scoring=scoring)
    with warnings.catch_warnings(record=True) as caught, sklearn.config_context(enable_metadata_routing=routing):
        warnings.simplefilter("always")
        HistoryRegressor(search, **KEYS).fit(X, DF["real"])
    assert seen == [set()] * 6
    assert any("whole subjects" in str(each.message) for each in caught) == isinstance(cv, KFold)
    assert search.cv is cv


def test_early_stopping_holds_out_subjects_or_is_off():
    spy = HistoryRegressor(Spy(early_stopping=True), **KEYS).fit(X, DF["real"]).history_estimators_[0]
    trained, held = (set(rows.index.get_level_values("id")) for rows in (spy.X_, spy.X_val_))
    assert not trained & held
    close(len(held) / len(trained | held), 0.2, 0.02)
    with pytest.warns(DataWarning, match="Early stopping in GradientBoostingClassifier is switched off"):
        model = HistoryClassifier(GradientBoostingClassifier(n_estimators=3, n_iter_no_change=1), **KEYS).fit(X, Y)
    assert model.history_estimators_[0].n_iter_no_change is None
    trees = HistGradientBoostingClassifier(max_iter=3, early_stopping=True)
    if has_fit_parameter(trees, "X_val"):
        holed = X.assign(x1=X["x1"].mask(X.index % 7 == 0), arm=X["arm"].mask(X.index % 11 == 0))
        model = HistoryClassifier(trees, **KEYS).fit(holed, Y.map({0: "no", 1: "yes"}), sample_weight=DF["n"])
        assert len(model.history_estimators_[0].validation_score_)


@pytest.mark.parametrize(
    "inner",
    [
        make_pipeline(
            make_column_transformer((OneHotEncoder(), ["arm"]), ("passthrough", ["x1"])), LogisticRegression()
        ),
        make_pipeline(
            make_column_transformer((StandardScaler(), make_column_selector(dtype_include="number"))),
            LogisticRegression(),
        ),
        GEEClassifier(formula="x1 + wave", l2=0.01),
    ],
    ids=["listed", "selected", "formula"],
)
def test_estimators_that_choose_their_columns_still_see_the_history(inner):
    model = HistoryClassifier(inner, **KEYS).fit(X, Y)
    assert make_scorer("roc_auc", True)(model, X, Y) > make_scorer("roc_auc")(model, X, Y) + 0.02


def test_a_pipeline_that_drops_the_history_warns():
    inner = make_pipeline(FunctionTransformer(lambda X: X[["x1"]]), LogisticRegression())
    with pytest.warns(DataWarning, match="drops every history feature"):
        HistoryClassifier(inner, **KEYS).fit(X, Y)


def test_no_forecast_is_certain_and_classes_keep_their_order():
    words = pd.Series(pd.Categorical.from_codes(DF["grade"], ["low", "medium", "high"], ordered=True))
    model = HistoryClassifier(DecisionTreeClassifier(random_state=0), **KEYS).fit(X, words)
    assert list(model.classes_) == ["low", "medium", "high"]
    for observed in (None, words):
        proba = model.predict_proba(X, observed=observed)
        close(proba, np.where(np.eye(3)[DF["grade"]], 0.998, 0.001), 1e-12)


def test_ids_may_repeat_between_clusters():
    nested = X.assign(site=X["id"] % 8, id=X["id"] // 8)
    model = HistoryClassifier(**KEYS, cluster="site").fit(nested, Y)
    last = X["wave"] == 5
    expected = HistoryClassifier(**KEYS).fit(X, Y).predict_proba(X, observed=Y)
    close(model.predict_proba(nested[last], observed=Y[last]), expected[last], 1e-9)


def test_the_default_takes_weights_on_any_scale():
    weight = np.random.default_rng(0).integers(1, 9, len(X))
    small, large = (HistoryClassifier(**KEYS).fit(X, Y, scale * weight) for scale in (1e-4, 1e3))
    close(small.predict_proba(X, observed=Y), large.predict_proba(X, observed=Y), 1e-7)


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (HistoryClassifier(**KEYS), X.assign(event=Y), "'event' of X is the response itself"),
        (HistoryClassifier(**KEYS), X.assign(x1=X["x1"].mask(X.index == 7)), "'x1' is empty.*row 7.*Impute"),
        (HistoryClassifier(**KEYS), X.assign(history_event_lag1=1.0), "name of a history feature"),
        (HistoryClassifier(**KEYS, lags=1.5), X, "lags must be a whole number"),
        (HistoryClassifier(LinearSVC(), **KEYS), X, "must give probabilities"),
        (HistoryClassifier(KNeighborsClassifier(), **KEYS), X, "KNeighborsClassifier takes no sample_weight"),
        (HistoryRegressor(LogisticRegression(), **KEYS), X, "must be a regressor"),
    ],
)
def test_errors(model, rows, message):
    with pytest.raises(ValueError, match=message):
        model.fit(rows, Y, np.ones(len(Y)))
    assert not hasattr(model, "n_features_in_")


def test_the_default_takes_uneven_weights_in_silence_though_the_gap_is_constant():
    for seed in range(6):
        df = panel(30, 3, seed, missed=0.0)
        weight = np.random.default_rng(seed).lognormal(size=31)[df["id"]]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model = HistoryClassifier(**KEYS).fit(df[["id", "wave", "x1"]].assign(one=0.7), df["event"], weight)
        assert np.isfinite(model.history_estimators_[0][-1].coef_).all()
