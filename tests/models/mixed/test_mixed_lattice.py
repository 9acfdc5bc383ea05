"""Whatever a lattice trusts is right, against a far finer and wider one."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, softmax

from sklong._models.mixed.lattice import Lattice
from tests.support import close


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("loadings", [[0.1], [1.7], [9.0], [1.7, 0.6]])
def test_trusted_forecasts(loadings, tied):
    rng, size = np.random.default_rng(0), len(loadings)
    eta = rng.normal(size=(6, 20)) * np.geomspace(0.3, 15, 20)
    a = np.array(loadings)[:, None, None] * rng.uniform(-1.2, 1.2, (size, 6, 20))
    y, known = rng.integers(0, 2, eta.shape) * 1.0, rng.random(eta.shape) < 0.97
    past = np.repeat(np.array([0, 1, 1, 3, 3, 3] if tied else range(6))[:, None], 20, axis=1)
    found = Lattice(np.array(loadings), 6).forecasts(eta, a, y, known, past)

    u = np.stack(np.meshgrid(*[np.linspace(-11, 11, 2001 if size == 1 else 121)] * size), axis=-1).reshape(-1, size)
    moved = eta + np.tensordot(u, a, 1)
    loglik = log_expit((2 * y - 1) * moved) * known
    earlier = (loglik.cumsum(axis=1) - loglik)[:, past[:, 0]] - (u**2).sum(axis=1)[:, None, None] / 2
    trusted = ~np.isnan(found)
    assert 0.5 < trusted.mean() < 1
    close(found[trusted], (softmax(earlier, axis=0) * expit(moved)).sum(axis=0)[trusted], 1e-6)
