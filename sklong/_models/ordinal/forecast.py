"""Best linear forecasts of whitened residuals from a subject's earlier ones, and their return to probabilities."""

import numpy as np

from sklong._arrays import Array
from sklong._engine.batching import rectangles, slices
from sklong._models.ordinal.margins import Margin
from sklong._models.ordinal.odds_ratio import correlations, repair
from sklong._models.ordinal.padding import CELLS, distinct_rows
from sklong._models.ordinal.pooled import capped, loading
from sklong._models.ordinal.serial import lagged
from sklong._models.ordinal.whitening import Whitening

LEAST_FORECAST = 0.001
_MARGIN = 0.999  # how near a correlation may come to its limit in rows or series unlike any in fit


def wave_matrices(corr: str, own: Array, d: int, wave: Array) -> Array:
    """The correlation of one subject's whitened residuals for each row of `wave`, (patterns, positions)."""
    if corr == "unstructured":
        at = (wave[:, :, None] * d + np.arange(d)).reshape(len(wave), -1)
        return own[at[:, :, None], at[:, None]]
    lag = wave[:, :, None] - wave[:, None]
    if corr == "exchangeable":
        values, vectors = np.linalg.eigh(own)  # a negative correlation holds only up to some length
        block = (vectors * np.maximum(values, -_MARGIN / max(wave.shape[1] - 1, 1))) @ vectors.T
        return lagged(np.array([np.eye(d), block]), (lag != 0).astype(np.intp))
    gaps, codes = np.unique(np.abs(lag), return_inverse=True)
    # A time between two waves interpolates the powers, which keeps the matrix positive definite.
    blocks = [np.linalg.matrix_power(own, int(gap)) @ (np.eye(d) + gap % 1 * (own - np.eye(d))) for gap in gaps]
    return lagged(np.array(blocks), codes.reshape(lag.shape) * np.sign(lag).astype(np.intp))


def extended(matrix: Array, d: int, n_waves: int) -> Array:
    """An unstructured matrix with later waves, each depending on those before it as the last fitted one does."""
    past = len(matrix) - d
    slopes = np.linalg.solve(matrix[:past, :past], matrix[:past, past:]).T
    innovation = np.eye(d) - slopes @ matrix[:past, past:]
    out = np.pad(matrix, (0, max(n_waves * d - len(matrix), 0)))
    for at in range(len(matrix), len(out), d):
        new, recent = slice(at, at + d), slice(at - past, at)
        out[new, :at] = slopes @ out[recent, :at]
        out[:at, new] = out[new, :at].T
        out[new, new] = slopes @ out[recent, new] + innovation
    return out


def blockwise_forecast(corr: str, own: Array, residual: Array, starts: Array, wave: Array) -> Array:
    """Forecasts shaped like `residual`, (rows, component), in which NaN marks what was not seen."""
    d, out = residual.shape[1], np.zeros(residual.shape)
    for _, block in rectangles(starts):
        length = len(block)
        for at in slices(block.shape[1] if length > 1 else 0, CELLS // (length * d) ** 2):
            rows = block[:, at].T
            values = residual[rows].reshape(len(rows), -1)
            waves = np.broadcast_to(np.arange(length), rows.shape) if corr == "exchangeable" else wave[rows]
            first, codes = distinct_rows(np.hstack([waves, np.isnan(values)]))
            slopes = _slopes(wave_matrices(corr, own, d, waves[first]), ~np.isnan(values[first]), d)
            out[rows] = (slopes[codes] @ np.nan_to_num(values)[:, :, None]).reshape(*rows.shape, d)
    return out


def _slopes(full: Array, seen: Array, d: int) -> Array:
    """For each correlation matrix, the regression of every component on the `seen` ones at earlier waves."""
    position = np.arange(seen.shape[1]) // d
    factor = np.linalg.cholesky(np.where(seen[:, :, None] & seen[:, None], full, np.eye(len(position))))
    innovations = np.tril(np.linalg.inv(factor))
    # Each component's covariance with the innovations of the seen ones at earlier waves.
    loadings = (innovations @ (full * seen[:, :, None])) * (position[:, None] < position)
    return loadings.transpose(0, 2, 1) @ innovations


def odds_ratio_forecast(ratio: float, link: str, values: Array, starts: Array) -> Array:
    """The same under a local odds ratio. Each row of `values` has its whitened residuals, then its predictors."""
    residual, eta = np.hsplit(values, 2)
    d, out = residual.shape[1], np.zeros(residual.shape)
    for _, block in rectangles(starts):
        for at in slices(block.shape[1] if len(block) > 1 else 0, CELLS // (len(block) * d) ** 2):
            rows = block[:, at].T
            full = correlations(ratio, Margin(link, eta[rows.ravel()].T), np.arange(rows.size).reshape(rows.shape))
            errors = residual[rows].reshape(len(rows), -1)
            seen, errors, bad = ~np.isnan(errors), np.nan_to_num(errors)[:, :, None], repair(full.copy())
            out[rows[~bad]] = (_slopes(full[~bad], seen[~bad], d) @ errors[~bad]).reshape(-1, len(block), d)
            # A repair must not rest on later rows, so each wave gets its own.
            for wave in range(1, len(block) if bad.any() else 0):
                past, end = wave * d, (wave + 1) * d
                used = seen[bad, :end] | (np.arange(end) >= past)
                part = np.where(used[:, :, None] & used[:, None], full[bad, :end, :end], np.eye(end))
                repair(part)
                solved = np.linalg.solve(part[:, :past, :past], errors[bad, :past])
                out[rows[bad, wave]] = (part[:, past:, :past] @ solved)[:, :, 0]
    return out


def new_loading(white: Whitening, alpha: float) -> Array:
    """The pooled loadings, shortened in new rows for which α is too large."""
    return capped(loading(white), abs(alpha) / _MARGIN)


def pooled_forecast(alpha: float, values: Array, starts: Array) -> Array:
    """The multiple of each row's loading g that forecasts it. `values` has the columns g'e and g'g."""
    terms, out = values / (1 - alpha * values[:, 1:]), np.zeros(len(values))
    for _, rows in rectangles(starts):
        totals = np.cumsum(terms[rows[:-1]], axis=0)
        out[rows[1:]] = alpha * totals[:, :, 0] / np.maximum(1 + alpha * totals[:, :, 1], abs(alpha) + 1e-300)
    return out


def as_distribution(values: Array) -> Array:
    """Raise (rows, categories) to the least forecast, and take what that adds from the rest in proportion."""
    excess = np.maximum(values - LEAST_FORECAST, 0.0)
    return LEAST_FORECAST + excess * ((1 - values.shape[1] * LEAST_FORECAST) / excess.sum(axis=1, keepdims=True))
