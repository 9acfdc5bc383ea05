"""Means with the random effects integrated out, over their prior or over their posterior given earlier rows."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import expit

from sklong._arrays import Array
from sklong._data.history import Timeline
from sklong._engine.batching import slices
from sklong._models.mixed.blocks import ABSENT, before, padded
from sklong._models.mixed.cholesky import inverse_roots, solved
from sklong._models.mixed.families import OUTCOMES
from sklong._models.mixed.filters import FILTERS
from sklong._models.mixed.integration import MAX_NODES, find_mode
from sklong._models.mixed.lattice import Lattice
from sklong._structures.logit_normal import mean_proportion

PREDICTOR, OUTCOME, LOADINGS = 0, 1, slice(2, None)  # the columns of a timeline's values
FORECAST_GRID = 1700  # the most nodes in all
_CELLS = 2**16  # of the linear model's matrices in a batch
_HELD = 2**20  # nodes times subjects in a batch of the other models
_LATTICE_ROWS = (6, 24)  # the rows of a subject that each lattice serves
_LATTICE_GAIN = 6  # a lattice is used if it has at most this many times the filter's nodes


def inverse_link(family: str, eta: Array) -> Array:
    if family == "gaussian":
        return eta
    return expit(eta) if family == "binomial" else np.exp(np.minimum(eta, 700.0))


def marginal_mean(family: str, eta: Array, variance: Array) -> Array:
    """The mean when a normal variable with this variance is added to the predictor."""
    if family != "binomial":
        return inverse_link(family, eta if family == "gaussian" else eta + variance / 2)
    out, spread = np.empty(len(eta)), np.sqrt(variance)
    classes = np.ceil(2 * np.log2(np.maximum(spread, 1.0)))  # a row's rule depends on no other row
    for kind in np.unique(classes):
        at = classes == kind
        out[at] = mean_proportion(eta[at], spread[at], 2 ** (kind / 2))
    return out


def forecast_nodes(family: str, n_effects: int, variance: float, fitted: int) -> int:
    """Nodes per effect, from the variance of z'b. A logistic mean's error falls as exp(−2π √(nodes / variance))."""
    wanted = max(21 if n_effects == 1 else 13, fitted, 8 + int(4 * variance) if family == "binomial" else 0)
    return min(wanted, MAX_NODES, max(int(FORECAST_GRID ** (1 / max(n_effects, 1))), 2))


def usual_loadings(family: str, factor: Array, intercept: bool) -> Array | None:
    """About the largest loading of each effect, from L in the orthonormal basis. None where lattices do not apply."""
    if family != "binomial" or factor.shape[1] > 2:
        return None
    largest = np.where(np.arange(len(factor)) < intercept, 1.0, np.sqrt(3))  # of a column that is spread evenly
    return largest @ np.abs(factor)


def _batches(line: Timeline, size: int) -> Iterator[tuple[Array, Array, Array, Array, Array, Array, Array]]:
    """What `padded` gives, then η, a, y with 0 for what is not known, and which outcomes are."""
    for subjects, rows, seen in padded(line.starts, size):
        values = np.ascontiguousarray(np.moveaxis(line.values[rows], -1, 0))
        known = seen & ~np.isnan(values[OUTCOME])
        yield subjects, rows, seen, values[PREDICTOR], values[LOADINGS], np.where(known, values[OUTCOME], 0.0), known


def posterior_modes(family: str, line: Timeline) -> Array:
    """The mode of u given all of a subject's outcomes, (subject, effect)."""
    out = np.zeros((len(line.starts) - 1, line.values[:, LOADINGS].shape[1]))
    for subjects, _, _, eta, a, y, known in _batches(line, 2**14) if out.size else ():
        a = a * known
        if family == "gaussian":
            root = inverse_roots(np.eye(len(a))[:, :, None] + np.einsum("itn,jtn->ijn", a, a))
            out[subjects] = solved(root, np.einsum("itn,tn->in", a, y - eta)).T
        else:
            out[subjects] = find_mode(OUTCOMES[family], y, np.where(known, eta, ABSENT), a).u.T
    return out


def conditional_mean(family: str, line: Timeline, n_nodes: int, loadings: Array | None = None) -> Array:
    """For the panel's rows, the mean given the subject's outcomes at earlier waves. NaN where there is none.

    Given the `usual_loadings`, lattices serve the rows that they can, and the filter the rest.
    """
    out, size = np.full(len(line.wave), np.nan), line.values[:, LOADINGS].shape[1]
    if not size:
        return out[line.new]
    leading = np.arange(len(out))
    leading[line.new] = line.leading
    lattices = [] if loadings is None else [Lattice(loadings, n_rows) for n_rows in _LATTICE_ROWS]
    lattices = [lattice for lattice in lattices if lattice.size <= _LATTICE_GAIN * n_nodes**size]
    width = _CELLS // size**2 if family == "gaussian" else 4096
    typical = 1 if family == "gaussian" else len(out) // (len(line.starts) - 1)
    for _, rows, seen, eta, a, y, known in _batches(line, max(width, 8) * typical):
        past = np.where(seen, leading[rows] - rows[0], np.arange(len(rows))[:, None])  # how many rows each may see
        informed, given = seen & (before(known, past) > 0), (eta, a, y, known, past)
        if family == "gaussian":
            means = _linear_forecasts(*given)
        else:
            means = np.where(informed, np.nan, 0.0)
            for lattice in lattices:
                _fill(means[: lattice.n_rows], lattice.forecasts, 2 * _CELLS // lattice.size, given)
            _fill(means, partial(_filtered, family, n_nodes), _HELD // n_nodes**size, given)
        out[rows[informed]] = means[informed]
    return out[line.new]


def _fill(means: Array, forecasts: Callable[..., Array], width: int, given: tuple[Array, ...]) -> None:
    """Replace the NaN in `means` by forecasts, made for `width` at a time of the subjects that have one."""
    wanted = np.flatnonzero(np.isnan(means).any(axis=0))
    for at in slices(len(wanted), max(width, 8)):
        own = np.resize(wanted[at], max(len(wanted[at]), 2))  # NumPy would round the sums of a lone subject differently
        found = forecasts(*(part[..., : len(means), :].take(own, axis=-1) for part in given))
        means[:, own] = np.where(np.isnan(means[:, own]), found, means[:, own])


def _filtered(family: str, n_nodes: int, eta: Array, a: Array, y: Array, known: Array, past: Array) -> Array:
    return FILTERS[family](n_nodes, eta, a, y, known).forecasts(past)


def _linear_forecasts(eta: Array, a: Array, y: Array, known: Array, past: Array) -> Array:
    size, used = len(a), a * known
    precision = np.eye(size)[:, :, None] + before(used[:, None] * used, past).reshape(size, size, -1)
    modes = solved(inverse_roots(precision), before(used * (y - eta), past).reshape(size, -1))
    return eta + (a * modes.reshape(a.shape)).sum(axis=0)
