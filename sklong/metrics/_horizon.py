"""Forecasts several waves ahead, from any estimator that makes conditional predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.history import remembering_until
from sklong._data.new_rows import read_new
from sklong._data.waves import Grid, is_scheduled, place
from sklong._messages import check_number
from sklong._protocol import Forecaster
from sklong._wrappers import schema_view


def check_horizon(horizon: Any, conditional: bool = True) -> None:
    check_number("horizon", horizon, 1, whole=True)
    if horizon > 1 and not conditional:
        raise ValueError(
            f"horizon={horizon} limits the outcomes that a forecast uses, and marginal predictions use none. Set "
            "conditional=True."
        )


def _same_scale(grid: Grid, other: Grid) -> bool:
    return all(grid.get(key) == other.get(key) for key in ("name", "kind", "categories"))


def ahead(
    predict: Callable[[Any], list[Array]],
    view: Forecaster,
    X: Any,
    outcomes: pd.DataFrame,
    horizon: int,
    groups: Any,
    time: Any,
    planned: Grid | None = None,
) -> list[Array]:
    """What `predict` gives for each wave when no outcome, passed or remembered, is fewer than `horizon` waves back.

    A model with no schedule of its own has its horizon counted on the `planned` one, if that is for the same times.
    """
    if view.no_conditional:
        raise ValueError(view.no_conditional)
    panel = read_new(*schema_view(view.estimator, X), keyed=True, groups=groups, time=time)
    grid, wave, remembered = panel.schema["grid"], panel.wave, None
    if planned is not None and not is_scheduled(grid) and _same_scale(grid, planned):
        grid, wave, remembered = planned, place(planned, panel.time), place(planned, grid["times"])
    found, wave = np.unique(wave), panel.in_input_order(wave)
    if not is_scheduled(grid) and len(found) > 10 and len(panel) < 0.1 * len(found) * panel.n_subjects:
        raise ValueError(
            f"horizon counts waves, but the subjects share few of the {len(found):,} times in "
            f"{panel.schema['grid']['name']!r}. Give {view.name} the planned times in schedule=, or the number of the "
            "visit as time=."
        )
    parts: list[Array] = []
    for now in found if len(found) else [0]:
        last = now - horizon + 1e-6
        with remembering_until(last if remembered is None else np.sum(remembered <= last) - 0.5):
            predicted = predict(outcomes.where(np.broadcast_to((wave <= last)[:, None], outcomes.shape)))
        parts = parts or [np.full(part.shape, np.nan) for part in predicted]
        for part, new in zip(parts, predicted, strict=True):
            part[wave == now] = new[wave == now]
    return parts
