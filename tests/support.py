"""Reference numbers and small tools for the tests."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from sklong import datasets

ROOT = Path(__file__).parent.parent


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


PEERS, METHODS, DESIGNS = reference("peers"), reference("methods"), reference("designs")


def load(name):
    return getattr(datasets, f"load_{name}")()


def close(actual, expected, tolerance):
    """Absolute agreement; NaN must match NaN."""
    assert_allclose(np.asarray(actual, dtype=float), np.asarray(expected, dtype=float), rtol=0, atol=tolerance)


def scrambled(df, subject, seed=0):
    """The rows in another order, with ids as text."""
    df = df.sample(frac=1, random_state=seed)
    return df.assign(**{subject: "s" + df[subject].astype(str)})


def numerical_jacobian(function, at, step=1e-6):
    """Central differences; the last axis runs over `at`."""
    at = np.asarray(at, dtype=float)
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))], axis=-1)
