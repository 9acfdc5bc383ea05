"""Conditions and R's extra arguments in formulas, against columns computed by hand."""

import numpy as np
import pandas as pd
import pytest

from sklong import GEERegressor
from sklong.inference import wald_test

rng = np.random.default_rng(0)
x, z, y = rng.uniform(1, 5, (3, 120))
k, flag = rng.integers(1, 4, 120), rng.random(120) < 0.5
arm = rng.choice(["a&b", "c!"], 120)
FRAME = pd.DataFrame({"x": x, "z": z, "k": k, "flag": flag, "arm": arm})
MEANINGS = {
    "I(x > 2 & z > 3)": (x > 2) & (z > 3),
    "I(k == 1 | k == 2 & x^2 > 9)": (k == 1) | ((k == 2) & (x > 3)),
    "I(x > 2 & !flag)": (x > 2) & ~flag,
    "I(!x > 2 | flag)": (x <= 2) | flag,
    "I(arm == 'a&b' & k != 1)": (arm == "a&b") & (k != 1),
    "ifelse(x > 2 & flag, z, 0)": z * (x > 2) * flag,
    "I((x > 2) + (z > 3) + (k == 1))": np.sum([x > 2, z > 3, k == 1], axis=0),
    "I((x > 2) - (z > 3))": np.where(x > 2, 1, 0) - np.where(z > 3, 1, 0),
    "pmin(x, 3, z)": np.min([x, z], axis=0).clip(max=3),
    "pmax(x, z, k)": np.max([x, z, k], axis=0),
    "log(x, 2)": np.log2(x),
    "log(x, base=10)": np.log10(x),
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_formula_means_what_it_does_in_r(formula):
    frame, column = FRAME.copy(), MEANINGS[formula].astype(float)
    fit = GEERegressor(formula=formula).fit(frame, y)
    line = np.polyfit(column, y, 1)
    np.testing.assert_allclose(fit.params_, line[::-1])
    np.testing.assert_allclose(fit.predict(frame[:5]), np.polyval(line, column[:5]))
    pd.testing.assert_frame_equal(frame, FRAME)


def test_conditions_in_parentheses_keep_their_name():
    term = "I((x > 2) & (z > 3))"
    assert GEERegressor(formula=term).fit(FRAME, y).params_.index[1] == term


@pytest.mark.parametrize("formula", ["np.maximum(x, k, z)", "sqrt(x, z)", "np.log(x, z)"])
def test_no_column_is_taken_as_numpys_output(formula):
    with pytest.raises(ValueError, match=r"takes \d argument"):
        GEERegressor(formula=formula).fit(FRAME.copy(), y)


def test_ifelse_of_text_makes_categories():
    fit = GEERegressor(formula="ifelse(x > 3, 'high', 'low')").fit(FRAME, y)
    means = np.where(x > 3, y[x > 3].mean(), y[x <= 3].mean())
    np.testing.assert_allclose(fit.predict(FRAME), means)
    np.testing.assert_allclose(fit.predict(FRAME[7:8]), means[7:8])


def test_terms_are_tested_as_they_were_typed():
    fit = GEERegressor(formula="x + x^2 + factor(k) + ns(z,3)").fit(FRAME, y)
    for typed, named in {"x^2": "I(x ** 2)", "factor(k)": "C(k)", "ns(z,3)": "ns(z, 3)"}.items():
        pd.testing.assert_series_equal(wald_test(fit, typed), wald_test(fit, named))
    for other in ("x - k", "(x - k)", "x + k", "x*x", "x^3", "x ("):
        with pytest.raises(ValueError, match="names no coefficient"):
            wald_test(fit, other)
