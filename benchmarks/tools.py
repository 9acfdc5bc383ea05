"""Timing, peak memory and tables for the benchmarks."""

import time
import tracemalloc

import pandas as pd


def timed(function, repeats=5):
    """The shortest wall time of `repeats` calls, in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return best, result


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
