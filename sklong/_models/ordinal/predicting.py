"""Marginal and conditional probabilities from a fitted state."""

from typing import Any, TypedDict

import numpy as np

from sklong._arrays import Array
from sklong._data.history import History, timeline
from sklong._data.panel import Panel, coding_name
from sklong._engine.batching import BLOCK_ROWS, slices
from sklong._models.ordinal import forecast
from sklong._models.ordinal.association import Association
from sklong._models.ordinal.equations import OrdinalBlock, OrdinalGEE
from sklong._models.ordinal.labels import unpack
from sklong._models.ordinal.margins import MULTINOMIAL, Margin, probabilities
from sklong._models.ordinal.padding import CELLS, KEPT_CELLS
from sklong._models.ordinal.preparing import MAX_WIDTH, association_matrix, check_width, codes, cuts
from sklong._models.ordinal.whitening import Whitening

LARGEST_RESIDUAL = 1e6  # an outcome that the model holds impossible must not drown a forecast in rounding


class State(TypedDict):
    """Plain data: it is part of the stored format."""

    link: str
    corr: str
    association: Association | None
    own: Any  # α, the odds ratio, the block B, or under unstructured the whole matrix


def predictors(panel: Panel, link: str, params: Array) -> list[Array]:
    """Per response, (cuts, rows)."""
    out = []
    for j, (constants, slopes) in enumerate(unpack(panel.schema, link, params)):
        name = coding_name(panel.schema, j)
        lead = [0.0] * panel.columns[name].intercept
        out.append(constants[:, None] + [panel.predictor(np.concatenate([lead, row]), name) for row in slopes])
    return out


def marginal(panel: Panel, link: str, params: Array) -> list[Array]:
    return [probabilities(link, eta).T for eta in predictors(panel, link, params)]


def remembered(state: State, white: Whitening) -> Array:
    """What a forecast needs of an earlier row, (rows, values)."""
    residual = np.clip(white.residual, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)
    if state["corr"] != "pooled":
        own = np.where(white.seen, residual, np.nan)
        return (np.vstack([own, white.margins[0].eta]) if state["corr"] == "odds_ratio" else own).T
    g = forecast.new_loading(white, state["own"])
    return np.column_stack([(g * residual).sum(axis=0), (g**2).sum(axis=0)])


def history_of(block: OrdinalBlock, state: State, equations: OrdinalGEE, params: Array) -> tuple[Array, Array]:
    """A block's attended rows, and what is remembered of them. This is the last use of its whitening."""
    white = equations.seen_whitening(block, params)
    block.memo.clear()
    attended = white.seen.any(axis=0)
    return block.rows[attended], remembered(state, white)[attended]


def indicator_residuals(panel: Panel, probas: list[Array]) -> list[Array]:
    """Per response, (rows, categories): each category's indicator less its probability. NaN marks an empty cell."""
    return [
        np.where(np.isnan(y), np.nan, (y == np.arange(proba.shape[1])) - proba)
        for y, proba in zip(panel.y.T[:, :, None], probas, strict=True)
    ]


def rank_residuals(panel: Panel, link: str, params: Array) -> Array:
    """(rows, any): each response's rank less its mean or, with no order, the residuals of its indicators."""
    parts = indicator_residuals(panel, marginal(panel, link, params))
    return np.column_stack([e[:, 1:] if link == MULTINOMIAL else e @ np.arange(e.shape[1]) for e in parts])


def conditional(state: State, history: History | None, panel: Panel, params: Array) -> list[Array]:
    link, corr, own, d = state["link"], state["corr"], state["own"], sum(cuts(panel.schema))
    out = marginal(panel, link, params)
    if corr == "independence":
        return out
    if corr == "unstructured":
        panel.require_known_waves("corr='unstructured'")
        check_width(corr, int(panel.wave.max()) + 1, d, 2 * MAX_WIDTH)
        own = forecast.extended(own, d, int(panel.wave.max()) + 1)
    etas, y, z = predictors(panel, link, params), codes(panel), association_matrix(panel)

    def whitening(rows: slice, outcomes: Array) -> Whitening:
        return Whitening([Margin(link, eta[:, rows]) for eta in etas], outcomes, state["association"], z[rows])

    values, parts = [], list(slices(len(panel), min(CELLS // d**2, BLOCK_ROWS // 4)))
    complete: dict[int, Whitening] = {}  # those that serve again below
    for rows in parts:
        white = whitening(rows, y[:, rows])
        values.append(remembered(state, white))
        if rows.stop * d**2 <= KEPT_CELLS and white.seen.all():
            complete[rows.start] = white
    line = timeline(history, panel, np.vstack(values))
    # Rows at one visit share the forecast of the first of them, and so do not see each other.
    if corr == "pooled":
        shifts = forecast.pooled_forecast(own, line.values, line.starts)[line.leading, None]
    else:
        check_width(corr, int(np.diff(line.starts).max()), d, 2 * MAX_WIDTH)
        if corr == "odds_ratio":
            shifts = forecast.odds_ratio_forecast(own, link, line.values, line.starts)[line.leading]
        else:
            shifts = forecast.blockwise_forecast(corr, own, line.values, line.starts, line.wave)[line.leading]
    # A row is forecast as if complete, so that not even which of its own cells are empty plays a part.
    for rows in parts:
        white = complete.pop(rows.start) if rows.start in complete else whitening(rows, np.zeros_like(y[:, rows]))
        shift = shifts[rows].T * (forecast.new_loading(white, own) if corr == "pooled" else 1.0)
        moved = shift.any(axis=0)
        for proba, change in zip(out, white.changes(shift), strict=True):
            proba[rows][moved] = forecast.as_distribution((proba[rows] + change.T)[moved])
    return out
