import numpy as np
import pytest
from scipy.stats import norm

from sklong._structures.normal import REACH, cdf_and_density


@pytest.mark.parametrize("size", [50, 200_000])
@pytest.mark.parametrize("reach, tolerance", [(8, 1e-12), (REACH, 1e-9)])
def test_both_functions_agree_with_scipy(size, reach, tolerance):
    x = np.random.default_rng(0).uniform(-reach, reach, (2, size)).T
    before = x.copy()
    np.testing.assert_allclose(cdf_and_density(x), [norm.cdf(x), norm.pdf(x)], rtol=tolerance)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("copies", [1, 1000])
def test_values_beyond_reach_are_held_and_nan_stays(copies):
    x = np.tile([-np.inf, -1e300, 0.0, 40.0, np.inf, np.nan], copies)
    held = np.clip(x, -REACH, REACH)
    np.testing.assert_allclose(cdf_and_density(x), [norm.cdf(held), norm.pdf(held)], rtol=1e-12)
