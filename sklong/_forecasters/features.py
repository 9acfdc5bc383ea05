"""A subject's earlier outcomes as features."""

import numpy as np

from sklong._arrays import Array
from sklong._data.history import Timeline
from sklong._data.targets import Target


def history_features(
    line: Timeline, elapsed: Array, target: Target, centres: list[Array], lags: int
) -> tuple[dict[str, Array], Array]:
    """The features of the timeline's new rows, none of them NaN, and which of those rows have an earlier outcome.

    `line.values` holds outcomes by row and response, and `centres` each response's mean or shares of classes.
    """
    first = np.repeat(line.starts[:-1], np.diff(line.starts))[line.new]
    features, any_earlier = {}, np.zeros(len(line.new), dtype=bool)
    for j, name in enumerate(target["names"]):
        known = np.flatnonzero(~np.isnan(line.values[:, j]))
        start, stop = np.searchsorted(known, first), np.searchsorted(known, line.new)
        n = stop - start  # the earlier outcomes of a row are known[start:stop]
        any_earlier |= n > 0
        series = _series(line.values[known, j], None if target["classes"] is None else target["classes"][j])
        gap = np.where(n > 0, elapsed[line.new] - np.r_[0.0, elapsed[known]][stop], 1.0)
        for (suffix, outcome), centre in zip(series.items(), centres[j][-len(series) :], strict=True):
            prefix = f"history_{name}{suffix}"
            total = np.where(n > 0, np.r_[0.0, _running_sums(outcome, line.subject[known])][stop], 0.0)
            mean = np.where(n > 0, total / np.maximum(n, 1), centre)
            for lag in range(1, lags + 1):
                earlier = np.r_[0.0, outcome][np.maximum(stop - lag + 1, 0)]
                features[f"{prefix}_lag{lag}"] = np.where(n >= lag, earlier, mean)
            features[f"{prefix}_mean"] = mean
            shrunk = (total + centre) / (n + 1)
            features[f"{prefix}_level"] = shrunk if target["classes"] is None else np.log(shrunk / (1 - shrunk))
            if lags:
                features[f"{prefix}_recent"] = (features[f"{prefix}_lag1"] - centre) * np.round(2 / (1 + gap), 9)
        features[f"history_{name}_log_count"] = np.log1p(n)
        features[f"history_{name}_log_gap"] = np.round(np.log(gap), 9)
    return features, any_earlier


def _series(outcome: Array, classes: Array | None) -> dict[str, Array]:
    """Numbers as they are; otherwise an indicator for each class, or for the second of two."""
    if classes is None or len(classes) == 2:
        return {"": outcome}
    return {f"_{label}": (outcome == code).astype(float) for code, label in enumerate(classes.tolist())}


def _running_sums(values: Array, subject: Array) -> Array:
    """Cumulative sums within subjects, by doubling, so that not even rounding carries over from another row."""
    total, step = values.astype(float), 1
    while step < len(total) and (same := subject[step:] == subject[:-step]).any():
        total[step:] += np.where(same, total[:-step], 0.0)
        step *= 2
    return total
