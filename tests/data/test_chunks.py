"""On many rows a formula is evaluated in chunks, with the same terms, state and messages as on all rows at once."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from sklong import GEERegressor
from sklong._data import coding, products
from sklong._data.coding import apply_coding, scoring_rows
from sklong._data.factors import Computed
from tests.cases import panel, predictions
from tests.data.test_formulas import DF as SMALL
from tests.data.test_formulas import MEANT, coded
from tests.data.test_frames import with_terms
from tests.support import close

N = len(SMALL)
DF = SMALL.assign(
    late=np.where(np.arange(N) == N - 2, "rare", "usual"), k=np.arange(N) % 3, single=np.float32(SMALL["x"])
)
DF["grade"] = pd.Categorical.from_codes(DF["k"], ["low", "mid", "high", "empty"], ordered=True)
DF.index = [f"r{at}" for at in range(N)]


@pytest.fixture
def both(monkeypatch):
    """What a function gives or raises, with its warnings: on all rows at once, and in chunks of 50."""
    monkeypatch.setattr(products, "CHUNK_ROWS", 50)

    def run(function, many_rows):
        monkeypatch.setattr(coding, "MANY_ROWS", many_rows)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = function()
            except ValueError as error:
                result = str(error)
        return result, sorted(str(each.message) for each in caught)

    def compare(function):
        (whole, told), (chunked, told_in_chunks) = run(function, 10**9), run(function, 20)
        assert told_in_chunks == told
        return whole, chunked, told

    return compare


def assert_same_columns(chunked, whole):
    assert isinstance(chunked.arrays, products.Products)
    chunked, params = pickle.loads(pickle.dumps(chunked)), np.linspace(-1, 1, len(whole.terms))
    rows = np.random.default_rng(0).integers(0, N, (3, 40))
    close(chunked.take(rows), whole.take(rows), 1e-12)
    close(chunked.times(params, N), whole.times(params, N), 1e-9)
    assert (chunked.offset is None) == (whole.offset is None)
    if whole.offset is not None:
        close(chunked.offset, whole.offset, 1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        " + ".join(list(MEANT)[at] for at in (1, 3, 13, 14, 15, 16, 17, 20, 22)),
        "np.log(single) * center(z) + I(single**2) + scale(x):arm + np.where(x > 1, z, 0) + x.clip(1, 2)",
        "0 + arm * late + grade:C(k, contr.sum) + C(flag, contr.treatment(base=1)):x + C(grade, contr.poly)",
        "arm:late + 2:z + ifelse(x > 5, 'big', 'small') + Q('a b') + center(`a b`) + k:C(flag)",
        "bs(x, df=5) * arm + ns(z, 3):poly(x, 2) + bs(center(z), knots=[0], degree=1) + cr(x, df=3)",
        "bs(x, 6, include_intercept=True) + ns(z, 3, intercept=True):late + bs(k, df=2, degree=0)",
        "bs(x, df=4, upper_bound=2, extrapolation='clip') + center(ns(z, 2))",
        "offset(log(x)) + arm + offset(center(z))",
    ],
)
def test_terms_and_state(formula, both):
    (learned, whole), (in_chunks, chunked), _ = both(lambda: coded(formula, DF))
    np.testing.assert_equal(in_chunks, learned)
    assert_same_columns(chunked, whole)
    whole, chunked, _ = both(lambda: apply_coding(learned, DF[::-1].assign(z=DF["z"] + 0.1)))
    assert_same_columns(chunked, whole)


@pytest.mark.parametrize("formula", ["I(x - x[0])", "I(x / x.size)", "I(x @ z * x)", "x.map(np.abs)"])
def test_what_may_look_at_other_rows_sees_them_all(formula, both):
    (_, whole), (_, chunked), _ = both(lambda: coded(formula, DF))
    close(chunked.arrays, whole.arrays, 0)


@pytest.mark.parametrize("at", [0, 49, 50, N - 1])
@pytest.mark.parametrize(
    ("formula", "value"),
    [("arm + log(x)", 0), ("x:I(x)", 1e200), ("offset(sqrt(x))", -1), ("ns(sqrt(x), 2)", -1), ("bs(log(x), 4)", -1)],
)
def test_a_term_that_is_not_finite_in_one_row(formula, value, at, both):
    whole, chunked, _ = both(lambda: coded(formula, DF.assign(x=DF["x"].mask(np.arange(N) == at, value))))
    assert chunked == whole
    assert f"NaN or infinite at row 'r{at}'" in chunked


@pytest.mark.parametrize(
    "formula",
    [
        "I(x - x.mean())",
        "I(`a b` * center(`a b`))",
        "z:offset(x)",
        "bs(x, df=2)",
        "bs(x, 4, upper_bound=2)",
        "log(arm)",
    ],
)
def test_refusals(formula, both):
    whole, chunked, _ = both(lambda: coded(formula, DF))
    assert isinstance(chunked, str)
    assert chunked == whole


@pytest.mark.parametrize("formula", ["x * late", "x * C(k)", "C(k > 2)"])
def test_an_unseen_level_in_the_last_chunk(formula, both):
    learned, new = coded(formula, DF)[0], DF.copy()
    new.loc[f"r{N - 3}", ["late", "k"]] = "new", 3
    whole, chunked, _ = both(lambda: apply_coding(learned, new))
    assert chunked == whole
    assert "not seen in fit" in chunked
    if "*" in formula:
        with scoring_rows():
            whole, chunked, told = both(lambda: apply_coding(learned, new))
        assert len(told) == 1
        assert_same_columns(chunked, whole)


@pytest.mark.parametrize("formula", ["bs(z, df=5)", "center(bs(z, df=5))"])
def test_one_warning_names_the_farthest_extrapolation(formula, both):
    learned, new = coded(formula, DF)[0], DF.copy()
    new.loc[["r3", "r71", "r120"], "z"] = 9, -4, 8
    whole, chunked, told = both(lambda: apply_coding(learned, new).take(np.arange(N)))
    close(chunked, whole, 1e-9)
    assert len(told) == 1
    assert "as far as -4" in told[0]


def test_a_caller_that_keeps_coming_back_gets_the_factors_held(both):
    (_, whole), (_, chunked), _ = both(lambda: coded("log(x) * arm", DF))
    for done in range(products.PASSES + 2):
        assert any(isinstance(each, Computed) for each in chunked.arrays.factors.values()) == (done <= products.PASSES)
        close(chunked.take(np.arange(N)), whole.take(np.arange(N)), 1e-12)


def test_dropped_rows_teach_nothing_and_float32_equals_float64(both):
    df = DF.assign(z=DF["z"].mask(DF["late"] == "rare")).sample(frac=1, random_state=0)
    model = GEERegressor(subject="id", formula="center(single) * ns(z, 2) + C(late)", missing="drop")
    whole = both(lambda: model.fit(df.astype({"single": float}), df["x2"]).predict(df))[0]
    close(both(lambda: model.fit(df, df["x2"]).predict(df))[1], whole, 1e-12)
    assert np.isnan(whole).sum() == 1


@with_terms
def test_every_estimator(case, both):
    X, y = case.data(panel(90))
    whole, chunked, _ = both(lambda: predictions(case.new(formula="center(x1) + I(x2**2)").fit(X, y), X))
    close(chunked, whole, 1e-9)
