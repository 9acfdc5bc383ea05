"""The solver's shortcut saves work on the way, and leaves no trace in the result."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

from sklong import _linalg
from sklong._engine.solver import OutOfRange, Scoring, solve
from tests.support import close

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(2000), RNG.normal(size=(2000, 2))])
Y = RNG.random(2000) < expit(X @ [0.2, 0.5, -0.5])


def logistic(params, x=X, y=Y, inflation=1.05):
    """The information is a little too large, so that steps shrink by a steady factor."""
    mean = expit(x @ params)
    return Scoring(x.T @ (y - mean), inflation * (x.T * mean * (1 - mean)) @ x, len(y), detail=params)


def counted(equations, start, shortcut=None, **settings):
    calls = []

    def whole(params):
        calls.append("whole")
        return equations(params)

    def quick(params, known):
        calls.append("quick")
        return replace(known, score=equations(params).score)

    return solve(whole, start, shortcut=shortcut or quick, **{"max_iter": 100, "tol": 1e-10} | settings), calls


def test_the_last_evaluation_is_whole_and_at_the_root():
    found, calls = counted(logistic, np.zeros(3))
    assert found.converged and calls[-1] == "whole" and "quick" in calls
    close(found.params, fsolve(lambda params: logistic(params).score, np.zeros(3), xtol=1e-12), 1e-10)
    close(found.scoring.detail, found.params, 1e-9)


def test_most_evaluations_are_quick_where_steps_shrink_slowly():
    found, calls = counted(lambda params: logistic(params, inflation=1.2), np.zeros(3))
    assert found.converged and calls[-1] == "whole" and calls.count("quick") > calls.count("whole")


def test_extrapolation_takes_fewer_steps_to_the_same_root():
    def slow(params):
        return logistic(params, inflation=1.5)

    found, plain = counted(slow, np.zeros(3))[0], solve(slow, np.zeros(3), max_iter=100, tol=1e-10)
    assert found.converged and found.n_iter < plain.n_iter / 2
    close(found.params, plain.params, 1e-9)


@pytest.mark.parametrize("max_iter", range(1, 7))
def test_the_information_is_current_when_iterations_run_out(max_iter):
    found, _ = counted(logistic, np.zeros(3), max_iter=max_iter)
    assert not found.converged and found.n_iter == max_iter
    np.testing.assert_array_equal(found.scoring.information, logistic(found.params).information)


def test_a_failing_shortcut_is_given_up():
    def broken(params, known):
        raise OutOfRange

    found, _ = counted(logistic, np.zeros(3), broken)
    assert found.converged
    close(found.params, solve(logistic, np.zeros(3), max_iter=100, tol=1e-10).params, 1e-10)


def test_separation_in_one_row_is_still_found():
    x = np.column_stack([X, np.arange(len(X)) == 0])
    found, _ = counted(lambda params: logistic(params, x), np.zeros(4), separable=True)
    assert found.converged and found.runaway.shape[1] == 1 and found.n_iter < 35


@pytest.mark.parametrize("small_products", [False, True])
@pytest.mark.parametrize("size", [1, 2, 24, 25])
def test_cross_products_on_either_processor(monkeypatch, small_products, size):
    monkeypatch.setattr(_linalg, "_SMALL_PRODUCTS", small_products)
    flat = np.random.default_rng(0).normal(size=(size, 2000))
    close(_linalg.cross_products(flat), np.einsum("an,bn->ab", flat, flat), 1e-9)
