"""Progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def progress(items: Iterable[T], total: int, label: str, verbose: int) -> Iterator[T]:
    """Pass `items` through, showing a bar with the time left when `verbose`."""
    if not verbose:
        yield from items
        return
    began, shown = time.monotonic(), -float("inf")
    terminal = sys.stderr.isatty()
    for done, item in enumerate(items, 1):
        elapsed = time.monotonic() - began
        if done == total or elapsed - shown >= (0.1 if terminal else 2.0):
            shown = elapsed
            bar = "#" * (20 * done // total)
            line = f"{label} [{bar:<20}] {done}/{total}, {elapsed:.0f} s, {elapsed * (total - done) / done:.0f} s left"
            print(f"{line:<79}", end="\r" if terminal and done < total else "\n", file=sys.stderr, flush=True)
        yield item


def iteration_log(label: str, verbose: int) -> Callable[[int, float], None] | None:
    """A reporter for the solver, or None when not `verbose`."""
    if not verbose:
        return None
    return lambda iteration, size: print(f"{label}: iteration {iteration}, step {size:.2e}", file=sys.stderr)
