"""A fitted correlation on the waves of the data."""

from typing import Any

from sklong._arrays import Array
from sklong._data.panel import Panel, Schema
from sklong._data.waves import planned_waves
from sklong._messages import count
from sklong._structures.correlation import Correlation, Dense

MAX_MATRIX = 5000  # waves in working_correlation_


def dependence_on(corr: str) -> dict[str, Any]:
    """What a working correlation asks of the data, as fields of a `Spec`."""
    return {
        "dependence": None if corr == "independence" else f"corr={corr!r}",
        "repeats": corr in ("independence", "exchangeable", "pooled", "nested"),
        "lagged": corr in ("ar1", "toeplitz", "tridiagonal"),
    }


def over_waves(correlation: Correlation, schema: Schema) -> Array:
    """The matrix for the waves seen in fit."""
    times = planned_waves(schema["grid"])[1]
    if len(times) > MAX_MATRIX:
        raise AttributeError(
            f"working_correlation_ would be {len(times):,} by {len(times):,}, and is built for at most "
            f"{MAX_MATRIX:,} waves. Read alpha_ instead."
        )
    return (correlation.extended(len(times)) if isinstance(correlation, Dense) else correlation).matrix(times)


def reaching(correlation: Correlation, panel: Panel, corr: str) -> Correlation:
    """The correlation, reaching as far as the waves of a panel to predict for."""
    if not isinstance(correlation, Dense):
        return correlation
    panel.require_known_waves(f"corr={corr!r}")
    rule = f"Under corr={corr!r}, a row may lie at most 1,000 waves after the last one in fit"
    beyond = panel.wave - panel.n_waves + 1
    panel.refuse(beyond > 1000, beyond, rule, "Check the units of time.")
    return correlation.extended(int(panel.wave.max()) + 1)


def require_subjects(schema: Schema, n_subjects: int) -> None:
    """Refuse an unstructured correlation that would be singular."""
    grid = schema["grid"]
    if len(grid["times"]) > n_subjects:
        raise ValueError(
            f"corr='unstructured' needs at least as many subjects as waves, but time {grid['name']!r} has "
            f"{count(len(grid['times']), 'wave')} for {count(n_subjects, 'subject')}. Use corr='ar1' or 'exchangeable'."
        )
