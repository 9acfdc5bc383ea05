"""On random small panels, every fit gives finite numbers or a clear error."""

import re
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest

import sklong
from tests.cases import CASES, THOROUGH, panel, predictions

CHOICES = {
    "GEE": {"corr": ["independence", "exchangeable", "ar1", "markov", "toeplitz", "unstructured"]},
    "QLS": {"corr": ["ar1", "exchangeable", "tridiagonal", "markov", "unstructured"]},
    "LogitNormal": {"corr": ["exchangeable", "ar1", "unstructured", "independence"]},
    "GMM": {"moments": ["test", "I", "II", "III", "IV"], "steps": ["two", "iterated", "continuous"]},
    "MTREM": {"constraint": ["exact", "linearized"], "pool_waves": [False, True]},
    "Ordinal": {
        "link": ["logit", "probit", "multinomial"],
        "corr": ["independence", "exchangeable", "ar1", "unstructured", "pooled"],
        "association": ["constant", "independence", "mixed"],
    },
}


def awkward(seed):
    """A small panel, often with a flaw."""
    rng = np.random.default_rng(seed)
    df = panel(int(rng.choice([2, 3, 6, 12, 30])), int(rng.integers(1, 6)), seed, float(rng.choice([0, 0.1, 0.4])))
    outcomes = df.columns[df.columns.get_loc("real") :]
    match rng.integers(7):
        case 0:  # outcomes never change
            df[["n", *outcomes]] = df.groupby("id")[["n", *outcomes]].transform("first")
        case 1:  # a covariate predicts them perfectly
            df["x1"] = df["real"]
        case 2:
            df["x1"] *= 10.0 ** rng.integers(-3, 4, len(df))
        case 3:  # a term that rests on one row
            df["x2"] = (np.arange(len(df)) == 0) * 1.0
        case 4:
            df["successes"], df["count"] = df["n"] * df["event"], df["count"] * df["event2"]
    return df, rng


def assert_ours(error, model, X, y):
    """An error that sklong raised itself, of a public type, naming a column or an argument, with a cause and a cure."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    assert Path(sklong.__file__).parent in Path(origin.filename).parents and origin.line.startswith("raise"), error
    assert type(error).__module__ in ("builtins", "sklong.exceptions"), type(error)
    columns = [*X.columns, *(y.columns if y.ndim == 2 else [y.name])]
    arguments = [name.rpartition("__")[2] for name in model.get_params()]
    assert re.search(rf"'({'|'.join(columns)})['\[]|\b({'|'.join(arguments)})=", str(error)), error
    assert ". " in str(error), error


def attempt(case, seed):
    """Whether the panel could be fitted."""
    df, rng = awkward(seed)
    X, y = case.data(df)
    choices = next((c for name, c in CHOICES.items() if type(case.estimator).__name__.startswith(name)), {})
    model = case.new(**{name: values[rng.integers(len(values))] for name, values in choices.items()})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(X, y)
        except np.linalg.LinAlgError:
            raise
        except ValueError as error:
            assert_ours(error, model, X, y)
            return False
        if case.summarised:
            summary = model.summary()
            assert np.isfinite(summary.table["estimate"]).all()
            assert np.isfinite(summary.table["std_error"]).all() or summary.notes
        assert np.isfinite(predictions(model, X)).all()
        assert not case.conditional or np.isfinite(predictions(model, X, observed=y)).all()
    assert not [str(warning.message) for warning in caught if warning.category is RuntimeWarning]
    return True


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_finite_numbers_or_a_clear_error(case):
    first = 100 * CASES.index(case)
    assert sum(attempt(case, seed) for seed in range(first, first + (16 if THOROUGH else 4)))
