"""Formulas mean what was typed, or say that they do not."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sklong import GEERegressor
from sklong._data.coding import apply_coding, fit_coding
from sklong._data.formulas import formula_columns
from sklong.exceptions import DataWarning
from tests.cases import panel, predictions
from tests.data.test_frames import with_terms
from tests.support import close

pytestmark = pytest.mark.filterwarnings("error::sklong.exceptions.DataWarning")
DF = panel(60).assign(x=lambda df: np.exp(df["x1"] / 2), z=lambda df: df["n"] / 10, flag=lambda df: df["id"] % 2)
DF["a b"] = DF["a.b"] = DF["offset"] = DF["x"]
X, Z = DF["x"].to_numpy(), DF["z"].to_numpy()


def coded(formula, df=DF):
    return fit_coding(df, formula_columns(formula, df, "formula"), formula, True)


def matrix(columns):
    return np.column_stack(list(columns.arrays)[1:])


MEANT = {
    "x + x**2": [X, X**2],
    "x + x^2 + x ^ 3": [X, X**2, X**3],
    "x**0.5 + x^-1 + x^(1/3)": [X**0.5, 1 / X, X ** (1 / 3)],
    "log(x)^2": [np.log(X) ** 2],
    "(x - 50)**2 + (z - 1)^2 + (x - z)^2": [(X - 50) ** 2, (Z - 1) ** 2, (X - Z) ** 2],
    "I(2 * x^2 + 1) + {z^2}": [2 * X**2 + 1, Z**2],
    "z * (x + x^2)": [Z, X, X**2, Z * X, Z * X**2],
    "`a b`^2 + I(`a b`^3) + a.b^4": [X**2, X**3, X**4],
    "2^x": [2**X],
    "(x + z)**2": [X, Z, X * Z],
    "(x + z)^2 - x:z": [X, Z],
    "x * z - z": [X, X * Z],
    "flag / x": [DF["flag"], DF["flag"] * X],
    "I((x > 1) ^ (z > 4))": [(X > 1) ^ (Z > 4)],
    "sqrt(x) + abs(x - 1) + pmax(x, 1) + ifelse(x > 1, z, 0)": [X**0.5, abs(X - 1), np.maximum(X, 1), (X > 1) * Z],
    "exp10(x)": [10**X],
    "poly(x, 2, raw=TRUE)": [X, X**2],
    "factor(flag) + as.factor(x > 1)": [DF["flag"], X > 1],
    "factor(flag) + x^0.5": [DF["flag"], X**0.5],
    "arm^2": [DF["arm"] == "drug", DF["arm"] == "placebo"],
    "I(center(x) * (center(x) > 0))": [np.maximum(X - X.mean(), 0)],
    "I(center(x) * center(x) * center(x))": [(X - X.mean()) ** 3],
    "center(x)^2 + I(center(center(z)) * center(z))": [(X - X.mean()) ** 2, (Z - Z.mean()) ** 2],
}


@pytest.mark.parametrize("formula", MEANT)
def test_terms_in_fit_and_on_a_few_new_rows(formula):
    (coding, columns), expected = coded(formula), np.column_stack(MEANT[formula])
    close(matrix(columns), expected, 1e-9)
    close(matrix(apply_coding(pickle.loads(pickle.dumps(coding)), DF[5:8])), expected[5:8], 1e-9)


def test_names_of_terms():
    hinge = "I(center(x) * (center(x) > 0))"
    coding = coded(f"x^2 + factor(flag) + {hinge}")[0]
    assert coding["terms"] == ["Intercept", "I(x ** 2)", "C(flag)[T.1]", hinge]
    assert list(coding["groups"]) == ["I(x ** 2)", "C(flag)", hinge]


def test_a_stored_formula_is_not_rewritten():
    coding = coded("x + arm")[0] | {"formula": "x + x**2 + arm"}
    assert np.array_equal(matrix(apply_coding(coding, DF))[:, 0], X)


@pytest.mark.parametrize(
    "formula", ["x + x*x", "x:x", "arm:x:x", "x - z", "x - 50", "x^2 + -z", "arm * (x - z)", "x / z^2"]
)
def test_arithmetic_that_is_not_done_is_told(formula):
    with pytest.warns(DataWarning, match=r"In the formula .*rite I\("):
        coded(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((term, "LagFeatures") for term in ("lag(x)", "lead(x, 2)", "log(diff(x))", "I(x.shift(1).fillna(0))")),
        ("rcs(x, 4)", r"rcs\(\) .* unknown.*ns\(\)"),
        ("center(cut(x, 3))", r"cut\(\) .* unknown"),
        ("as.numeric(x)", r"as.numeric\(\) .* unknown"),
        ("z:offset(x)", "term of its own"),
        ("log(offset(x))", "term of its own"),
        ("offset(arm)", "column of numbers"),
        ("offset(x - x.mean())", "learns from all the rows"),
        ("I(`a b` * center(`a b`))", "backticks twice.*Rename"),
        ("x / 10", r"I\(age / 10\)"),
        ("(x + z", "cannot be read"),
    ],
)
def test_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        coded(formula)


def test_offsets_are_summed_and_are_no_terms():
    coding, columns = coded("offset(log(offset)) + arm + offset(center(z)) + x")
    assert coding["offset"] == ["offset(log(offset))", "offset(center(z))"]
    assert coding["groups"] == {"arm": [1, 2], "x": [3]}
    close(columns.arrays[3], X, 0)
    close(columns.offset, np.log(X) + Z - Z.mean(), 1e-12)
    close(apply_coding(coding, DF[:3]).offset, columns.offset[:3], 1e-12)


# predict(basis, c(-2, 4, 20)) from the splines package of R 4.2.2, by row.
SPLINES = {
    "ns(x, 2)": [-0.2562201043, 0.1483379551, 0.2476568011, -0.1379974782, 0.4054299917, 0.5304538087],
    "splines::ns(x, knots=c(2, 6), Boundary.knots=c(1, 10))": [
        *(0.3954372976, -1.1863118929, 0.7908745953, 0.1488974001, 0.5408077996, -0.3397051998),
        *(-2.8214285714, 0.9642857143, 2.8571428571),
    ],
    "bs(x, df=5)": [
        *(-8.3628808864, 1.4059430874, -0.043062201, 0, 0, 0.4681440443, 0.4887937547, 0.043062201, 0, 0),
        *(0, 0.0051674641, 0.0934386301, 0.4624179058, 0.438976),
    ],
}


@pytest.mark.parametrize("formula", SPLINES)
def test_splines_agree_with_r_inside_and_outside(formula):
    coding = coded(formula, pd.DataFrame({"x": [1, 2, 3, 4, 6, 8, 10.5, 13, 17, 23]}))[0]
    close(matrix(apply_coding(coding, pd.DataFrame({"x": [-2, 4, 20]}))).ravel(), SPLINES[formula], 1e-9)


def test_a_b_spline_continues_a_cubic_and_warns_far_out():
    model = GEERegressor(formula="bs(z, df=5)").fit(DF, Z**3 + 1e-9 * X)
    near = np.array([Z.min() - 0.2, Z.max() + 0.2])
    close(model.predict(pd.DataFrame({"z": near})), near**3, 1e-6)
    with pytest.warns(DataWarning, match="'z' from 3 to 5.9.*as far as 20"):
        model.predict(pd.DataFrame({"z": [20.0]}))
    with pytest.raises(ValueError, match="bounds"):
        apply_coding(coded("bs(z, df=5, upper_bound=6)")[0], pd.DataFrame({"z": [7.0]}))


def test_a_natural_spline_of_tied_values_has_full_rank():
    columns = coded("ns(x, 3)", pd.DataFrame({"x": [0, 0, 0, 0, 1, 2, 3.5, 5, 8, 13]}))[1]
    assert np.linalg.matrix_rank(np.column_stack(columns.arrays)) == 4


@with_terms
def test_every_estimator_reads_a_formula_alike(case):
    X, y = case.data(panel(90))
    X = X.assign(flag=X["id"] % 2, square=X["x1"] ** 2, hinge=np.maximum(X["x2"] - X["x2"].mean(), 0))
    typed = case.new(formula="x1^2 + factor(flag) + I(center(x2) * (center(x2) > 0))").fit(X, y)
    plain = case.new(formula="square + flag + hinge").fit(X, y)
    close(predictions(typed, X[:9].astype({"flag": bool})), predictions(plain, X[:9]), 1e3 * case.tolerance)
