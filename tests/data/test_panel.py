"""The panel layer: keys, waves, coding and their messages."""

import numpy as np
import pandas as pd
import pytest

from sklong import GEEClassifier, GEERegressor
from sklong._data.waves import fit_grid, place, read_times
from tests.cases import KEYS, panel
from tests.support import close

DF = panel()
X, Y = DF[["id", "wave", "x1", "x2", "arm"]], DF["real"]


def waves_of(fitted, new):
    grid, _ = fit_grid(pd.Series(fitted))
    return place(grid, read_times(grid, pd.Series(new))).tolist()


def test_later_times_extend_the_grid():
    assert waves_of([2000, 2002, 2004], [2002, 2010, 1998]) == [1, 5, -1]
    assert waves_of([0, 1, 6], [24, 12, 6]) == [4, 3, 2]
    assert waves_of([0, 2, 4], [1]) == [0.5]
    months = pd.date_range("2020-01-01", periods=8, freq="MS")
    assert waves_of(months[:3], months[[2, 7]]) == [2, 7]
    assert waves_of(["Month 12", "Month 6", "Month 0"], ["Month 6", "Month 24"]) == [1, 4]


def test_an_ordered_categorical_gives_the_waves():
    visits = pd.CategoricalDtype(["screening", "start", "middle", "end", "follow-up"], ordered=True)
    fitted = pd.Series(["end", "start"], dtype=visits)
    assert fit_grid(fitted)[1].tolist() == [2, 0]
    assert waves_of(fitted, ["follow-up", "middle"]) == [3, 1]


def test_a_missed_visit_is_a_lag_of_two():
    model = GEERegressor(**KEYS, corr="ar1", formula="1").fit(X, Y)
    new = pd.DataFrame({"id": -1, "wave": [1, 3, 7]})
    residual = 2 - model.intercept_
    expected = model.intercept_ + residual * np.array([0, model.alpha_**2, model.alpha_**6])
    close(model.predict(new, observed=[2, np.nan, np.nan]), expected, 1e-12)


def test_terms_and_shapes():
    model = GEEClassifier(**KEYS).fit(X, DF["event"])
    assert list(model.params_.index) == ["Intercept", "x1", "x2", "arm[T.drug]", "arm[T.placebo]"]
    assert (model.coef_.shape, model.intercept_.shape) == ((1, 4), (1,))
    assert list(model.feature_names_in_) == list(X.columns)


@pytest.mark.parametrize("intercept", [True, False])
def test_default_coding_equals_the_formula(intercept):
    plain = GEERegressor(**KEYS, fit_intercept=intercept).fit(X, Y)
    formula = GEERegressor(**KEYS, fit_intercept=intercept, formula="x1 + x2 + arm").fit(X, Y)
    pd.testing.assert_series_equal(plain.params_, formula.params_)


def test_formulas_keep_what_they_learned():
    formula = "bs(x1, df=4) + scale(x2) * C(arm, contr.treatment('placebo')) + C(wave)"
    model = GEERegressor(**KEYS, formula=formula).fit(X.set_index(["id", "wave"]), Y.to_numpy())
    assert "C(wave)[T.2]" in model.params_
    close(model.predict(X.iloc[5:7]), model.predict(X)[5:7], 1e-12)
    with pytest.raises(ValueError, match="not seen in fit"):
        model.predict(X.assign(wave=9))


def test_small_integers_do_not_overflow_in_a_formula():
    small, wide = X.assign(n=DF["n"].astype("int8")), X.assign(n=DF["n"].astype(float))
    model = GEERegressor(**KEYS, formula="n + I(n * n)")
    close(model.fit(small, Y).params_, model.fit(wide, Y).params_, 1e-12)


@pytest.mark.parametrize(
    ("change", "params", "message"),
    [
        (
            lambda X: pd.concat([X.iloc[:-1], X.iloc[[5]]]),
            {"corr": "ar1"},
            r"repeat a subject and time: id=2 .* wave=\d.*drop",
        ),
        (lambda X: X.assign(id=X["id"].mask(X.index == 4)), {}, "subject column 'id' is empty.*row 4.*dropna"),
        (lambda X: X.assign(id=X["id"].astype(str).mask(X.index == 4, " ")), {}, "subject column 'id' is empty"),
        (lambda X: X.assign(wave=X["wave"].mask(X.index == 4)), {"missing": "drop"}, "time column 'wave' is empty"),
        (lambda X: X.rename(columns={"id": "ID"}), {}, "Did you mean 'ID'"),
        (lambda X: X.assign(real=Y), {}, "'real' of X is the response itself"),
        (lambda X: X.assign(Intercept=X["x1"] ** 2), {}, "Two terms would be named 'Intercept'"),
        (lambda X: X.assign(seen=pd.Timestamp("2020-01-01")), {}, "'seen' holds dates"),
        (lambda X: X, {"formula": "real ~ x1"}, "one right-hand side"),
        (lambda X: X, {"formula": "x1 + x3"}, "'x3' in formula="),
        (lambda X: X, {"formula": "x1 +* x2"}, "cannot be read"),
        (lambda X: X, {"formula": "np.log(x1)"}, r"'np.log\(x1\)' is NaN or infinite at row"),
        (lambda X: X.iloc[1:], {}, "inconsistent numbers of samples"),
    ],
)
def test_errors(change, params, message):
    with pytest.raises(ValueError, match=message):
        GEERegressor(**KEYS, **params).fit(change(X), Y)


def test_a_failed_fit_leaves_no_stale_result():
    model = GEERegressor(**KEYS).fit(X, Y)
    with pytest.raises(ValueError, match="negative"):
        model.set_params(family="poisson").fit(X, Y)
    assert not hasattr(model, "params_")


def test_ids_of_another_type_cannot_silently_miss_the_history():
    model = GEERegressor(**KEYS, corr="ar1").fit(X, Y)
    with pytest.raises(ValueError, match="cannot be matched"):
        model.predict(X.assign(id=X["id"].astype(str)), observed=Y)


def test_empty_outcomes_are_counted_and_skipped():
    y = DF["event"].mask(DF.index < 3)
    with pytest.raises(ValueError, match="'event' in y is empty"):
        GEEClassifier(**KEYS).fit(X, y)
    model = GEEClassifier(**KEYS, missing="drop").fit(X, y)
    assert "Dropped 3 missing cells of y." in model.summary().notes
    assert model.score(X, y) == model.score(X[3:], y[3:])
    assert np.isnan(model.predict(X.assign(x1=np.nan))).all()
