"""Running a function over blocks on threads, with results in the blocks' order."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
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
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Any]] = deque()
        for block in blocks:
            pending.append(pool.submit(copy_context().run, function, block, *args))
            if len(pending) > 2 * threads:  # results are used as they come, and not all held
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
