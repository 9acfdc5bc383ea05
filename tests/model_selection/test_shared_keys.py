"""Keys and schedules that one model names and another needs."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from sklong import CopulaClassifier, GEEClassifier, HistoryClassifier, MixedClassifier
from sklong.exceptions import DataWarning, InferenceWarning
from sklong.model_selection import GroupTimeSplit, compare, cross_val_proba
from tests.cases import KEYS, panel
from tests.support import close

DF = panel(60, 5, missed=0)
X, Y, PLAN = DF[["id", "wave", "x1"]], DF["event"], np.unique(DF["wave"])


@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.parametrize("delays", [2, 40])
def test_a_horizon_is_counted_on_the_one_schedule(delays, dates):
    def as_time(waves):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * waves, unit="D") if dates else waves

    delay = np.random.default_rng(0).integers(delays, size=len(X)) / 100
    late, wave = X.assign(wave=as_time(X["wave"] + delay)), np.searchsorted(PLAN, X["wave"])
    train, test = np.flatnonzero(wave < 3), np.flatnonzero(wave >= 3)
    model, plan = HistoryClassifier(**KEYS), list(as_time(PLAN))

    cv = GroupTimeSplit(2, **KEYS, schedule=plan, holdout="subjects")
    found = cross_val_proba(model, late, Y, cv=cv, conditional=True, horizon=2)
    fit, held = next(cv.split(late))
    fitted = clone(model).fit(late.iloc[fit], Y.iloc[fit])
    for now in range(5):
        expected = fitted.predict_proba(late.iloc[held], observed=Y.where(wave <= now - 2).iloc[held])
        close(found[held][wave[held] == now], expected[wave[held] == now], 1e-10)

    # One training row as late as the test rows keeps the split whole, so remembered outcomes must be hidden.
    train, test = np.r_[train, test[-1]], test[wave[test] == 3]
    models = {"history": model, "gee": GEEClassifier(**KEYS, schedule=plan, formula="x1")}
    table = compare(models, late, Y, cv=[(train, test)], horizon=2)
    fitted = clone(model).fit(late.iloc[train], Y.iloc[train])
    proba = fitted.predict_proba(late, observed=Y.where(wave <= 1))[test, Y.iloc[test].astype(int)]
    close(table.loc[("history", "event", "conditional"), "log_loss"], -np.log(proba).mean(), 1e-10)


@pytest.mark.parametrize("wrapper", [CopulaClassifier, HistoryClassifier])
def test_a_wrapper_takes_the_keys_that_it_lacks(wrapper):
    code = pd.factorize(X["id"])[0]
    late = X.assign(id=code // 20, clinic=code % 20, wave=X["wave"] + np.random.default_rng(0).uniform(0, 0.3, len(X)))
    keys = {**KEYS, "cluster": "clinic", "schedule": list(PLAN)}
    gee = GEEClassifier(**keys, formula="x1")
    full, *others = (wrapper(gee, **own).fit(late, Y) for own in (keys, KEYS, {}))
    for other in others:
        assert other.n_subjects_ == 60
        close(other.predict_proba(late, observed=Y), full.predict_proba(late, observed=Y), 1e-12)


def test_a_copy_of_the_response_never_reaches_the_estimator():
    def model(columns, step="passthrough", remainder="drop"):
        first = make_column_transformer((step, columns), remainder=remainder)
        return CopulaClassifier(make_pipeline(first, LogisticRegression()), **KEYS)

    both = X.assign(event=Y)
    leaky = [model(["x1"], remainder="passthrough"), model(make_column_selector()), model([0, 1]), model(slice(2))]
    for each in [*leaky, HistoryClassifier(**KEYS)]:
        for y in (Y, Y.astype(bool), Y.where(X["wave"] < PLAN[-1])):
            with pytest.raises(ValueError, match="'event' of X is the response itself"):
                each.fit(both, y)
    expected = model(["x1"]).fit(X, Y).predict_proba(X)
    for each in (model(["x1"]), model(["event"], "drop", "passthrough")):
        close(each.fit(both, Y).predict_proba(both), expected, 1e-10)


@pytest.mark.filterwarnings("error")
def test_no_warning_about_what_a_forecast_does_not_use():
    rare = X.assign(x1=X["x1"].mask(X["id"].isin(X["id"].unique()[[0, 1]]), 200.0))
    gee = GEEClassifier(**KEYS, formula="x1")
    with pytest.warns(InferenceWarning, match="sandwich"):
        clone(gee).fit(rare, Y)
    table = compare({"gee": gee, "history": HistoryClassifier(gee)}, rare, Y, cv=[(np.arange(len(X)),) * 2])
    assert table["log_loss"].notna().all()
    with pytest.warns(DataWarning, match="collinear.*'twice'"):
        HistoryClassifier(GEEClassifier(), **KEYS).fit(X.assign(twice=2 * X["x1"]), Y)


def test_the_copula_advises_only_what_it_takes():
    holed, model = X.assign(x1=X["x1"].mask(X.index == X.index[3])), CopulaClassifier(**KEYS)
    with pytest.raises(ValueError, match="'x1' is empty.*give CopulaClassifier an estimator="):
        model.fit(holed, Y)
    model.fit(holed, Y.where(holed["x1"].notna()))
    with pytest.raises(ValueError, match="'x1' is empty.*give CopulaClassifier an estimator="):
        model.predict_proba(holed)


@pytest.mark.filterwarnings("error")
def test_compare_warns_of_a_model_that_joins_people_with_one_id():
    code = pd.factorize(X["id"])[0]
    gee = GEEClassifier(**KEYS, cluster="clinic", formula="x1")
    models = {"gee": gee, "copula": CopulaClassifier(gee, **KEYS), "mixed": MixedClassifier(**KEYS, formula="x1")}
    compare(models, X.assign(clinic=code % 20), Y, cv=2)
    with pytest.warns(DataWarning, match="but 'mixed' names no cluster.*cluster='clinic'"):
        compare(models, X.assign(id=code // 20, clinic=code % 20), Y, cv=2)
