"""Who attends which waves, and what that shows about visits off schedule."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.waves import Grid, gaps_between, has_spacing, is_even, is_scheduled, nearest
from sklong._messages import listing, show
from sklong._notes import warn
from sklong.exceptions import DataWarning


class Attendance(NamedTuple):
    """Counts that add over sets of whole subjects: `size` subjects go from wave `start` straight to wave `end`.

    A subject's first row counts as a step from -1.
    """

    start: Array
    end: Array
    size: Array


def attendance(subject: Array, wave: Array) -> Attendance:
    """For rows sorted by subject and wave."""
    start = np.r_[-1, np.where(subject[1:] == subject[:-1], wave[:-1], -1)].astype(np.int64)
    width = int(wave.max()) + 1
    codes, keys = pd.factorize(((start + 1) * width + wave)[start != wave])
    return Attendance(keys // width - 1, keys % width, np.bincount(codes))


def combined(parts: Iterable[Attendance]) -> Attendance:
    return Attendance(*map(np.concatenate, zip(*parts, strict=True)))


def check_common_waves(
    grid: Grid,
    longest: int,
    steps: int,
    adjacent: int,
    model: str,
    most: int | None,
    counts: Callable[[], Attendance] | None = None,
    lagged: bool = False,
) -> bool:
    """Refuse or warn of times that do not suit a model that counts waves, and say whether it warned.

    `steps` counts pairs of a subject's successive rows, and `adjacent` those of them one wave apart. `counts` is called
    only if those leave a doubt. `lagged` says that the model takes all steps to be equally long.
    """
    n_waves = len(grid["times"])
    if n_waves > 2 * longest and adjacent < 0.25 * steps and not is_scheduled(grid):
        raise ValueError(
            f"Time {grid['name']!r} looks continuous: it has {n_waves:,} distinct values, such as "
            f"{listing(grid['labels'][1:4])}, and no subject has more than {longest}. But {model} needs waves that "
            "subjects share. List the planned times in schedule=[...], give a visit number, or use GEE or QLS with "
            'corr="markov", which works on elapsed time.'
        )
    if most is not None and n_waves > most:
        raise ValueError(
            f"Time {grid['name']!r} has {n_waves:,} waves, and the limit for {model} is {most:,}. Group the times with "
            'schedule=[...], or use GEE or QLS with corr="ar1", "markov" or "exchangeable", which have no limit.'
        )
    if is_scheduled(grid):
        return False
    if counts is not None and _in_doubt(grid, steps, adjacent) and _warn_stray(grid, counts(), model):
        return True
    return lagged and steps > 0 and _warn_skipped(grid, model)


def _in_doubt(grid: Grid, steps: int, adjacent: int) -> bool:
    return adjacent < steps and not (2 * adjacent > steps and is_even(grid))


def _visits(grid: Grid, counts: Attendance) -> tuple[Array, Array]:
    """The waves that seem to be planned, and for each wave the position among them of the visit that it belongs to."""
    times, n = grid["times"], len(grid["times"])
    present = np.bincount(counts.end, counts.size, n)
    start, end, size = (part[counts.start >= 0] for part in counts)

    def covering(first: Array, weight: Array) -> Array:
        return np.cumsum(np.bincount(first, weight, n) - np.bincount(end, weight, n))

    # Rare waves, between well-attended ones, that far more subjects pass than attend.
    passing = covering(start + 1, size)
    around = np.minimum(np.maximum.accumulate(present), np.maximum.accumulate(present[::-1])[::-1])
    rare = (present > 0) & (3 * present < around) & (passing > 2 * present)
    rare &= passing - present > 2.5 * np.sqrt(passing + present)

    # Neighbours that hardly anybody attends both of, and that are much closer than a subject's visits around them.
    both = np.bincount(start, size * (end == start + 1), n)[:-1]
    expected = present[:-1] * present[1:] / counts.size[counts.start < 0].sum()
    crossing, length = covering(start, size)[:-1], covering(start, size * (times[end] - times[start]))[:-1]
    share = np.divide(np.diff(times) * crossing, length, out=np.ones(n - 1), where=crossing > 0)
    fewer, more = np.minimum(present[:-1], present[1:]), np.maximum(present[:-1], present[1:])
    close = np.where(expected >= 4, share <= 0.5, (share < 0.45) & (6 * fewer <= more))
    twins = close & (both <= 0.1 * expected) & (fewer > 0)

    group = np.r_[0, np.cumsum(~twins)]
    planned = np.lexsort((-present, group))[np.r_[True, ~twins]]  # the best attended of each group
    planned = planned[~rare[planned] | (3 * np.bincount(group, present) >= around[planned])]
    return planned, nearest(times[planned], times)


def _warn_stray(grid: Grid, counts: Attendance, model: str) -> bool:
    planned, visit = _visits(grid, counts)
    start, end, size = (part[counts.start >= 0] for part in counts)
    lost = int(size[(end - start > 1) & (visit[end] - visit[start] <= 1)].sum())
    if not lost:
        return False
    warn(
        f"Time {grid['name']!r} has stray values, such as {listing(grid['labels'].delete(planned), 3)}, which look "
        f"like visits off schedule. Each counts as a wave of its own for {model}, so {lost:,} of {int(size.sum()):,} "
        "pairs of successive visits (transitions) are lost as neighbours. List the planned times, as in "
        f"{_suggestion(grid, planned)}, and leave out any extra visits.",
        DataWarning,
    )
    return True


def _suggestion(grid: Grid, planned: Array) -> str:
    if len(planned) < 2:
        return "schedule=[...]"
    labels = grid["labels"][planned[:12]]
    if isinstance(labels, pd.DatetimeIndex) and labels.is_normalized:
        labels = labels.strftime("%Y-%m-%d")
    texts = [f"{label:.15g}" if isinstance(label, int | float) else show(str(label)) for label in labels.tolist()]
    return f"schedule=[{', '.join(texts)}{', ...' * (len(planned) > 12)}]"


def _warn_skipped(grid: Grid, model: str) -> bool:
    gaps = gaps_between(grid)
    if len(gaps) < 2 or gaps.max() < 1.85 * gaps.min():  # two calendar months can be 1.9 times one
        return False
    long, short = (
        f"from {show(grid['labels'][at])} to {show(grid['labels'][at + 1])}"
        for at in (int(gaps.argmax()), int(gaps.argmin()))
    )
    warn(
        f"The waves of {grid['name']!r} are unevenly spaced: for {model} the step {long} counts as one lag, like the "
        f"step {short}. If everybody skipped a wave, list it with the others in schedule=[...]; listing the waves as "
        'they are accepts their spacing. GEE and QLS with corr="markov" work on elapsed time.',
        DataWarning,
    )
    return True


def warn_stray_times(grid: Grid, wave: Array, subject: Array | None, model: str, cure: str = "") -> None:
    """Warn of stray times among rows in any order. Without subjects only rare times beside common ones show."""
    if is_scheduled(grid) or len(grid["times"]) < 3:
        return
    if subject is not None:
        width = len(grid["times"])
        keys = np.sort(subject.astype(np.int64) * width + wave)
        counts = attendance(keys // width, keys % width)
        later = counts.start >= 0
        if later.any():
            adjacent = counts.size[later & (counts.end - counts.start == 1)].sum()
            if _in_doubt(grid, counts.size[later].sum(), adjacent):
                _warn_stray(grid, counts, model)
            return
    present, times = np.bincount(wave, minlength=len(grid["times"])), grid["times"]
    common = np.flatnonzero(5 * present > present.max())
    if len(common) < 2 or not has_spacing(grid) or is_even(grid):
        return
    visit = nearest(times[common], times)
    gap = np.diff(times[common])[np.clip(np.searchsorted(times[common], times) - 1, 0, len(common) - 2)]
    stray = (present > 0) & (8 * present < present[common][visit]) & (np.abs(times - times[common][visit]) < gap / 2)
    if stray.any():
        cure = cure or f"List the planned times, as in {_suggestion(grid, common)}."
        warn(
            f"Time {grid['name']!r} has stray values, such as {listing(grid['labels'][stray], 3)}, in "
            f"{present[stray].sum():,} of {len(wave):,} rows, which look like visits off schedule. Each counts as a "
            f"wave of its own for {model}. {cure}",
            DataWarning,
        )
