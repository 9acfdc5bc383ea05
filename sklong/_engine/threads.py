"""Running a function over blocks on threads, with results in the blocks' order."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend


def n_threads(n_jobs: int | None) -> int:
    """As joblib counts them; but one inside a parallel search, whose workers already fill the cores."""
    if n_jobs is None or get_active_backend()[0].nesting_level:
        return 1
    return effective_n_jobs(n_jobs)


def in_order(function: Callable[..., Any], blocks: Sequence[Any], args: tuple[Any, ...], threads: int) -> Iterator[Any]:
    """``function(block, *args)`` for each block. Sums of them come out the same for any number of threads."""
    if threads == 1 or len(blocks) < 2:
        yield from (function(block, *args) for block in blocks)
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        calls: deque[_Call] = deque()
        for block in blocks:
            calls.append(_Call(pool, partial(copy_context().run, function, block, *args)))
            if len(calls) > 2 * threads:  # results are used as they come, and not all held
                yield _first_result(calls)
        while calls:
            yield _first_result(calls)


class _Call:
    """A call that waits for the pool, unless the caller comes to it first."""

    def __init__(self, pool: ThreadPoolExecutor, function: Callable[[], Any]) -> None:
        self.function, self.future = function, pool.submit(function)

    def take_over(self) -> None:
        if self.future.cancel():
            self.future = Future()
            try:
                self.future.set_result(self.function())
            except Exception as error:  # raised in its turn, so that the first block at fault is the one reported
                self.future.set_exception(error)


def _first_result(calls: deque[_Call]) -> Any:
    """The caller works rather than waits: one that woke for each result would contend for the interpreter."""
    for call in calls:
        if calls[0].future.done():
            break
        call.take_over()
    return calls.popleft().future.result()
