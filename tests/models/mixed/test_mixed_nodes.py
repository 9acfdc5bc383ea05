"""Products over the grid of nodes, against the same formed node by node."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, softmax

from sklong._models.mixed.families import OUTCOMES
from sklong._models.mixed.filters import FILTERS
from sklong._models.mixed.nodes import factors, grid
from tests.support import close


@pytest.mark.parametrize(("n_nodes", "n_effects"), [(1, 2), (6, 1), (5, 2), (4, 3)])
def test_factors_multiply_to_the_exponential(n_nodes, n_effects):
    middle, *slopes = np.random.default_rng(0).normal(size=(1 + n_effects, 7))
    first, rest = factors(middle, np.array(slopes), n_nodes)
    close(np.log(first * rest[:, None]).reshape(-1, 7), middle + grid(n_nodes, n_effects)[0] @ slopes, 1e-13)


@pytest.mark.parametrize(("length", "spread"), [(1, 1), (5, 1), (19, 1), (300, 3), (19, 8)])
def test_logistic_gains_and_residuals(length, spread):
    rng = np.random.default_rng(1)
    y, (eta, *slopes) = rng.integers(0, 2, (length, 4)) * 1.0, spread * rng.normal(size=(3, length, 4))
    moved, sign = eta + np.tensordot(grid(7, 2)[0], slopes, 1), 2 * y - 1
    gains, covered = (log_expit(sign * moved) - log_expit(sign * eta)).sum(axis=1), []
    for at, gain, residual in OUTCOMES["binomial"].on_grid(y, eta, np.array(slopes), 7, 15):
        close(gain, gains[at], 1e-9)
        close(residual, y - expit(moved[at]), 1e-13)
        covered.extend(range(49)[at])
    assert covered == list(range(49))


def test_forecasts_after_outcomes_that_were_all_but_impossible():
    eta = np.array([[0.5, 0.5], [-120.0, 400.0], [0.0, 0.0], [1.0, -900.0], [0.3, 0.3]])
    y, past = np.array([[1.0, 0], [1, 1], [0, 1], [1, 0], [0, 0]]), np.repeat(np.arange(5)[:, None], 2, axis=1)
    found = FILTERS["binomial"](41, eta, np.ones((1, 5, 2)), y, y >= 0).forecasts(past)
    u = np.linspace(-9, 9, 901)[:, None, None]
    loglik = log_expit((2 * y - 1) * (eta + u))
    close(found, (softmax(loglik.cumsum(axis=1) - loglik - u**2 / 2, axis=0) * expit(eta + u)).sum(axis=0), 1e-8)
