"""Frames as users really have them. Each gives the clean frame's result or a clear error, for every estimator."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import is_classifier

from sklong import GEEClassifier, GEERegressor
from sklong.exceptions import DataWarning
from tests.cases import CASES, in_turn, panel, predictions, table_of
from tests.support import close, load

ONE_EACH = list({type(case.estimator): case for case in CASES if not getattr(case.estimator, "formula", None)}.values())
WITH_TERMS = [case for case in ONE_EACH if case.summarised]
with_terms = pytest.mark.parametrize("case", WITH_TERMS, ids=lambda case: case.name)
BINARY = [case for case in ONE_EACH if np.ravel(case.y)[0] == "event" and not hasattr(case.estimator, "categories")]
every = pytest.mark.parametrize("case", ONE_EACH, ids=lambda case: case.name)
DF = panel(90)
DF[["x1", "x2"]] = np.round(DF[["x1", "x2"]] * 64) / 64  # exact in float32, and beside 1e9
WAVE = DF["wave"]
CLEAN = {}


def outcome(case, X, y, X_new=None, **params):
    """Predictions, conditional ones if there are any, and the test statistics."""
    model = case.new(**params).fit(X, y)
    found = predictions(model, X if X_new is None else X_new, **({"observed": y} if case.conditional else {}))
    return found, table_of(model, "statistic")


def assert_clean(case, *arguments):
    if case.name not in CLEAN:
        CLEAN[case.name] = outcome(case, *case.data(DF))
    found = outcome(case, *arguments)
    close(found[0], CLEAN[case.name][0], case.tolerance)
    close(found[1], CLEAN[case.name][1], 1e3 * case.tolerance)


def read_only(X):
    columns = {name: X[name].to_numpy().copy() for name in X}
    for array in columns.values():
        array.flags.writeable = False
    return pd.DataFrame(columns, copy=False)


HARMLESS = {
    "categorical ids and dates": lambda X: X.assign(
        id=X["id"].astype("category").cat.add_categories([-1]), wave=pd.to_datetime(WAVE.map("2020-01-{:02}".format))
    ),
    "float ids and periods": lambda X: X.assign(
        id=X["id"] / 4, wave=pd.PeriodIndex(WAVE.map("2020Q{}".format), freq="Q")
    ),
    "huge ids and durations": lambda X: X.assign(id=X["id"] + 2**60, wave=pd.to_timedelta(WAVE, unit="D")),
    "text ids and months": lambda X: X.assign(id="é " + X["id"].astype(str), wave=(6 * WAVE).map("Month {}".format)),
    "ordered labels as times": lambda X: X.assign(
        wave=pd.Categorical.from_codes(WAVE - 1, ["screening", "baseline", "end", "after"], ordered=True)
    ),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "float32": lambda X: X.astype({"x1": "float32", "x2": "float32", "id": "int16", "wave": "uint8"}),
    "objects": lambda X: X.astype(object),
    "read-only": read_only,
    "repeated index": lambda X: X.set_axis(X.index % 7),
    "unused categories": lambda X: X.assign(arm=pd.Categorical(X["arm"], ["a", "control", "drug", "e", "placebo"])),
    "odd names": lambda X: X.rename(columns={"x1": "âge `at` entry", "x2": "a + b ~ c", "arm": "__import__('os')"}),
}


@pytest.mark.parametrize(
    ("case", "change"),
    [(case, change) for turn, change in enumerate(HARMLESS) for case in in_turn(ONE_EACH, turn, 3)],
    ids=lambda each: getattr(each, "name", each),
)
def test_harmless_differences(case, change):
    X, y = case.data(DF)
    assert_clean(case, HARMLESS[change](X), y.to_numpy() if change == "repeated index" else y)


@every
def test_columns_in_another_order_at_prediction(case):
    X, y = case.data(DF)
    assert_clean(case, X, y, X[X.columns[::-1]])


@every
def test_a_covariate_near_a_billion(case):
    X, y = case.data(DF)
    # Under a nonlinear link GMM's cross-wave moments depend on a covariate's origin, by their definition.
    params = {"moments": "III"} if hasattr(case.estimator, "moments") else {}
    close(outcome(case, X.assign(x1=X["x1"] + 1e9), y, **params)[0], outcome(case, X, y, **params)[0], 1e-5)


@pytest.mark.parametrize("case", BINARY, ids=lambda case: case.name)
@pytest.mark.parametrize(("no", "yes"), [(False, True), ("no", "yes"), (1, 2)])
def test_binary_labels(case, no, yes):
    X, y = case.data(DF)
    y = pd.DataFrame(y).map(lambda event: yes if event else no)
    assert_clean(case, X, y)
    assert not case.summarised or f"event = {yes!r} (not {no!r})" in str(case.new().fit(X, y).summary())


def at_row_9(X, name, value):
    return X.assign(**{name: X[name].astype(object if isinstance(value, str) else float).mask(X.index == 9, value)})


REFUSED = {
    "ambiguous dates": (lambda X: X.assign(wave=WAVE.map("0{}/04/2020".format)), "'wave'.*/04/2020.*to_datetime"),
    "ids rounded as floats": (lambda X: X.assign(id=X["id"] * 1024.0 + 2.0**60), "'id' holds floats.*read_csv"),
    "decimal commas": (lambda X: X.assign(x1=X["x1"].astype(str).str.replace(".", ",")), "'x1'.*as text.*,.*decimal="),
    "percentages": (lambda X: X.assign(x1=X["x1"].map("{:.0%}".format)), "'x1' holds numbers as text.*%.*to_numeric"),
    "a dot for missing": (lambda X: at_row_9(X, "x1", "."), r"'x1' holds numbers as text, such as '\.'.*na_values"),
    "a forgotten id": (
        lambda X: X.assign(code=[f"visit-{chr(300 + k)}" for k in range(len(X))]),
        "'code'.*If it is an id",
    ),
    "infinity": (lambda X: at_row_9(X, "x2", np.inf), "'x2' holds infinity.*row 9.*Correct"),
    "a blank id": (lambda X: at_row_9(X.astype({"id": str}), "id", " "), "'id' is empty.*row 9.*fill it in"),
    "no rows": (lambda X: X[:0], "X is empty"),
}


@every
@pytest.mark.parametrize("change", REFUSED)
def test_ambiguous_frames_are_refused(case, change):
    (X, y), (changed, message) = case.data(DF), REFUSED[change]
    with pytest.raises(ValueError, match=message):
        case.new().fit(changed(X), y)


@every
def test_doubtful_frames_warn(case):
    X, y = case.data(DF)
    ids = ("p" + X["id"].astype(str)).mask(X.index == 9, lambda ids: ids.str.upper() + " ")
    with pytest.warns(DataWarning, match="'id' has values that differ only by spaces, letter case.*'p3' and 'P3 '"):
        case.new().fit(X.assign(id=ids), y)
    with pytest.warns(DataWarning, match="'arm' has values that differ only by.*'Drug'.*'drug'"):
        case.new().fit(X.assign(arm=X["arm"].replace("placebo", "Drug")), y)
    with pytest.warns(DataWarning, match="index of y is in another order"):
        case.new().fit(X, y.set_axis(y.index[::-1]))


@every
def test_a_category_unseen_in_training(case):
    X, y = case.data(DF)
    with pytest.raises(ValueError, match="'arm' holds 'new', a category not seen in fit.*Recode"):
        predictions(case.new().fit(X, y), at_row_9(X, "arm", "new"))


@every
def test_continuous_times_work_or_point_to_markov(case):
    X, y = case.data(DF)
    X = X.assign(wave=WAVE + np.random.default_rng(0).uniform(0, 0.5, len(X)))
    any_times = getattr(case.estimator, "corr", None) in ("independence", "exchangeable", "markov", "pooled")
    if any_times or hasattr(case.estimator, "random") or not case.summarised:
        assert np.isfinite(outcome(case, X, y)[0]).all()
    else:
        with pytest.raises(ValueError, match="'wave' looks continuous.*markov"):
            case.new().fit(X, y)


@every
@pytest.mark.filterwarnings("ignore")
def test_subjects_with_one_row(case):
    X, y = case.data(DF[(DF["id"] % 3 > 0) | (1 + DF["id"] % 4 == WAVE)].assign(arm=lambda df: df["id"] % 2))
    model = case.new().fit(X, y)
    found = predictions(model, X, **({"observed": y} if case.conditional else {}))
    assert np.isfinite(found).all()
    assert not is_classifier(model) or found.min() >= 0


SPREADSHEETS = {
    "semicolons": ({"sep": ";"}, "wrong separator"),
    "decimal commas": ({"decimal": ","}, "numbers.*decimal="),
    "a dot for missing": ({"na_rep": "."}, "numbers.*na_values="),
    "byte order mark": ({"encoding": "utf-8-sig"}, None),
    "latin-1": ({"encoding": "latin-1"}, None),
    "row numbers": ({"index": True}, None),
    "empty rows": ({}, "'pig' is empty.*2 rows.*dropna"),
}


@pytest.mark.parametrize("name", SPREADSHEETS)
def test_files_saved_by_spreadsheets(name):
    (options, message), df, file = SPREADSHEETS[name], load("dietox"), io.BytesIO()
    df.loc[5, "weight"] = np.nan
    df.to_csv(file, **{"index": False} | options)
    file.write((b"," * (df.shape[1] - 1) + b"\n") * 2 * (name == "empty rows"))
    read = pd.read_csv(io.BytesIO(file.getvalue()))
    model = GEERegressor(subject="pig", time="time", formula="time + cu", corr="ar1", missing="drop")
    if message is None:
        close(model.fit(read, read["weight"]).params_, model.fit(df, df["weight"]).params_, 1e-10)
    else:
        with pytest.raises(ValueError, match=message):
            model.fit(read, read.get("weight", df["weight"]))


def test_a_saved_row_number_is_no_silent_covariate():
    read = pd.read_csv(io.StringIO(load("ohio").to_csv()))
    with pytest.warns(DataWarning, match="'Unnamed: 0' looks like an id or a row number"):
        GEEClassifier(subject="id", time="age").fit(read.drop(columns="wheeze"), read["wheeze"])


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(x1 / np.max(x1))", "I(x1 > x1.median())", "I(x1 / x1.std())"])
def test_formulas_that_learn_without_remembering_are_refused(term):
    with pytest.raises(ValueError, match=r"learns from all the rows.*center\(x\)"):
        GEERegressor(formula=f"x2 + {term}").fit(DF, DF["real"])


@pytest.mark.parametrize("formula", ["arm * {}", "np.exp({}) + arm", "np.clip({}, 0, 1)"])
@pytest.mark.parametrize("name", ["`work.years`", "Q('work.years')"])
def test_names_with_dots_in_formulas(formula, name):
    dotted = DF.rename(columns={"x1": "work.years"})
    model, plain = GEERegressor(formula=formula.format(name)), GEERegressor(formula=formula.format("x1"))
    close(model.fit(dotted, DF["real"]).predict(dotted[:3]), plain.fit(DF, DF["real"]).predict(DF[:3]), 1e-10)


def test_names_that_a_formula_cannot_use():
    with pytest.raises(ValueError, match="cannot tell the columns 'a %', 'a #' apart"):
        GEERegressor(formula="scale(`a %`) + scale(`a #`)").fit(
            DF.rename(columns={"x1": "a %", "x2": "a #"}), DF["real"]
        )
    with pytest.raises(ValueError, match="Column 3 needs a name that is text"):
        GEERegressor(formula="x2 + `3`").fit(DF.rename(columns={"x1": 3}), DF["real"])


def test_a_later_time_takes_the_nearest_step_whatever_else_is_asked():
    model = GEERegressor(subject="id", time="wave", formula="x1", corr="ar1").fit(DF, DF["real"])
    rows = DF.drop_duplicates("id")[:2]
    alone = model.predict(rows[:1].assign(wave=7), observed=[np.nan])
    close(model.predict(rows.assign(wave=[7.2, 4.5]), observed=[np.nan] * 2)[:1], alone, 1e-12)


def test_forecasts_that_cannot_reach_the_training_rows_warn():
    model = GEERegressor(subject="id", formula="x1", corr="ar1").fit(DF[WAVE < 4], DF["real"][WAVE < 4])
    with pytest.warns(DataWarning, match="are the marginal ones.*time="):
        model.predict(DF[WAVE == 4], observed=DF["real"][WAVE == 4])
