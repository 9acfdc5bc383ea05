"""n_jobs changes no digit, and takes no cores from a parallel search."""

import numpy as np
import pytest
from joblib import Parallel, delayed

from sklong._engine.threads import n_threads
from tests.cases import CASES, panel

ONE_EACH = list({type(case.estimator): case for case in CASES if hasattr(case.estimator, "tol")}.values())


@pytest.mark.parametrize("case", ONE_EACH, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore")
def test_threads_give_identical_results(case):
    X, y = case.data(panel(missed=0.2))  # subjects of several lengths make several blocks
    one, two = (case.new(n_jobs=n_jobs).fit(X, y) for n_jobs in (None, 2))
    np.testing.assert_array_equal(two.summary().table, one.summary().table)
    assert two.summary().notes == one.summary().notes


def test_one_thread_inside_a_parallel_loop():
    assert n_threads(2) == 2
    assert Parallel(2, backend="threading")(delayed(n_threads)(2) for _ in range(2)) == [1, 1]
    assert Parallel(1)(delayed(n_threads)(2) for _ in range(1)) == [2]
