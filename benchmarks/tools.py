"""Timing, peak memory and tables for the benchmarks."""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits


def run(*parts):
    """Call the functions that the command line names, or else all of them.

    BLAS gets one thread, since a second slows the logistic regression that serves as the floor.
    """
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"No part is called {', '.join(sorted(unknown))}. Choose among {', '.join(named)}.")
    for name in sys.argv[1:] or named:
        with threadpool_limits(1):
            named[name]()


def timed(function, repeats=5):
    """The shortest wall time of `repeats` calls, in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return best, result


def in_turn(*functions, seconds=10):
    """Wall times as (round, function), for at least five rounds. A round's calls meet much the same noise."""
    rounds = []
    while len(rounds) < 5 or np.sum(rounds) < seconds:
        rounds.append([timed(function, 1)[0] for function in functions])
    return np.array(rounds)


def peak_megabytes(function):
    """The most memory that a call holds at once, beyond what existed before it."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def show(title, rows):
    """Print a list of dicts, or a frame, as a Markdown table."""
    table = pd.DataFrame(rows)
    print(f"\n## {title}\n\n| " + " | ".join(map(str, table.columns)) + " |\n" + "|---" * table.shape[1] + "|")
    for row in table.itertuples(index=False):
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return "-" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
