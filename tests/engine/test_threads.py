"""n_jobs changes no digit, and takes no cores from a parallel search."""

from threading import Barrier, get_ident

import numpy as np
import pytest
from joblib import Parallel, delayed
from threadpoolctl import threadpool_info, threadpool_limits

from sklong._engine import threads
from sklong._engine.blocks import LocalBlocks
from sklong._engine.threads import Threads, n_threads
from tests.cases import CASES, panel

ONE_EACH = list({type(case.estimator): case for case in CASES if hasattr(case.estimator, "tol")}.values())


@pytest.mark.parametrize("case", ONE_EACH, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore")
def test_threads_give_identical_results(case, monkeypatch):
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 0)
    X, y = case.data(panel(missed=0.2))  # subjects of several lengths make several blocks
    one, two = (case.new(n_jobs=n_jobs).fit(X, y) for n_jobs in (None, 2))
    np.testing.assert_array_equal(two.summary().table, one.summary().table)
    assert two.summary().notes == one.summary().notes


def test_one_thread_inside_a_parallel_loop():
    assert n_threads(2) == 2
    assert Parallel(2, backend="threading")(delayed(n_threads)(2) for _ in range(2)) == [1, 1]
    assert Parallel(1)(delayed(n_threads)(2) for _ in range(1)) == [2]


def test_slow_blocks_run_side_by_side_and_come_back_in_order(monkeypatch):
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 0)
    together = Barrier(2, timeout=60)

    def work(block, factor):
        if block in (1, 2):  # the first block of all is timed alone
            together.wait()
        return block * factor, np.geterr()["over"]

    with np.errstate(over="raise"):
        found = list(Threads(2, 5).in_order(work, range(20), (3,)))
    assert [value for value, _ in found] == list(range(0, 60, 3))
    assert {state for _, state in found} == {"raise"}


def test_quick_blocks_stay_on_the_calling_thread(monkeypatch):
    monkeypatch.setattr(threads, "WORTH_A_THREAD", np.inf)
    assert set(Threads(2, 5).in_order(lambda block: get_ident(), range(20), ())) == {get_ident()}


def test_the_first_block_at_fault_is_reported(monkeypatch):
    monkeypatch.setattr(threads, "WORTH_A_THREAD", 0)

    def work(block):
        if block >= 3:
            raise ValueError(f"block {block}")

    with pytest.raises(ValueError, match="block 3"):
        list(Threads(2, 5).in_order(work, range(20), ()))


def blas_threads(*_):
    return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_blas_has_one_thread_on_narrow_blocks_and_gets_its_own_back(n_jobs):
    def nested(block):
        LocalBlocks([0, 1], Threads(n_jobs, 5)).collect(blas_threads)
        return blas_threads()

    with threadpool_limits(2):
        before = blas_threads()
        assert LocalBlocks([0, 1], Threads(n_jobs, 5)).collect(nested) == [1, 1]
        assert LocalBlocks([0, 1], Threads(n_jobs, 500)).collect(blas_threads) == [before] * 2
        assert Threads(n_jobs, 500).count == 1 or before == 1
        with pytest.raises(ZeroDivisionError):
            LocalBlocks([1, 0], Threads(n_jobs, 5)).total(lambda block: (1 / block,))
        assert blas_threads() == before
