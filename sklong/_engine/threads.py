"""Running a function over blocks on threads, with results in the blocks' order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache, partial
from threading import Lock
from time import thread_time
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

# Seconds. A quicker block is made of NumPy calls so short that threads lose more in handing over the interpreter's lock
# than they gain.
WORTH_A_THREAD = 0.003
WIDE = 64  # terms, from which BLAS gains by threads of its own
Call = Callable[[], Any]


def n_threads(n_jobs: int | None) -> int:
    """As joblib counts them; but one inside a parallel search, whose workers already fill the cores."""
    if n_jobs is None or get_active_backend()[0].nesting_level:
        return 1
    return effective_n_jobs(n_jobs)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """BLAS's number of threads belongs to the process. The first fit to enter sets it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _blas().limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


class Threads:
    """At most `n_jobs` threads for one set of blocks. They serve the functions that prove slow enough."""

    def __init__(self, n_jobs: int | None = None, n_terms: int = WIDE) -> None:
        self.count, self._narrow = n_threads(n_jobs), n_terms < WIDE
        if self.count > 1 and not self._narrow and any(library["num_threads"] > 1 for library in _blas().info()):
            self.count = 1  # BLAS already fills the cores
        self._slow: dict[str, bool] = {}  # by a function's name, in its last pass

    def cores(self, blocks: Sequence[Any]) -> AbstractContextManager[None]:
        """The context for a pass. BLAS's threads gain nothing on narrow blocks, and would spin on the cores of ours.

        They are held back whatever `n_jobs` is, because their number changes the last digits.
        """
        return _ONE_BLAS_THREAD if self._narrow and len(blocks) > 1 else nullcontext()

    def in_order(self, function: Callable[..., Any], blocks: Sequence[Any], args: tuple[Any, ...]) -> Iterator[Any]:
        """``function(block, *args)`` for each block. Sums of them come out the same for any number of threads."""
        if self.count == 1:
            yield from (function(block, *args) for block in blocks)
            return
        name, errors, seconds = getattr(function, "__qualname__", ""), np.geterr(), []

        def timed(at: int) -> Any:
            began = thread_time()
            with np.errstate(**errors):  # before NumPy 2 it belongs to the thread, not to the context
                result = function(blocks[at], *args)
            seconds.append(thread_time() - began)
            return result

        slow = self._slow.get(name, any(self._slow.values()))
        for at in range(len(blocks)):
            if slow and at + 1 < len(blocks):
                yield from _shared_out((partial(timed, rest) for rest in range(at, len(blocks))), self.count)
                break
            yield timed(at)
            slow = seconds[-1] >= WORTH_A_THREAD
        self._slow[name] = max(seconds, default=0.0) >= WORTH_A_THREAD


def _shared_out(calls: Iterable[Call], threads: int) -> Iterator[Any]:
    """The caller is one of the threads: if it woke only to take each result, it would hold up those at work."""
    with ThreadPoolExecutor(threads - 1) as pool:
        pending: deque[tuple[Call, Future[Any]]] = deque()
        for call in calls:
            pending.append((call, pool.submit(copy_context().run, call)))
            if len(pending) > 2 * threads:  # results are used as they come, and not all held
                yield _next_result(pending)
        while pending:
            yield _next_result(pending)


def _next_result(pending: deque[tuple[Call, Future[Any]]]) -> Any:
    """Until the first is ready, make the calls that no other thread has begun."""
    for at in range(len(pending)):
        if pending[0][1].done():
            break
        call, future = pending[at]
        if future.cancel():
            pending[at] = call, (future := Future())
            try:
                future.set_result(call())
            except Exception as error:  # raised in its turn, so that the first block at fault is the one reported
                future.set_exception(error)
    return pending.popleft()[1].result()
