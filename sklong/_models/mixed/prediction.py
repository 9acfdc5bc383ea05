"""Means with the random effects integrated out, over their prior or over their posterior given earlier rows."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from sklong._arrays import Array
from sklong._data.history import Timeline
from sklong._models.mixed.blocks import ABSENT, padded
from sklong._models.mixed.cholesky import inverse_roots, solved
from sklong._models.mixed.families import OUTCOMES
from sklong._models.mixed.integration import MAX_NODES, at_nodes, find_mode, grid
from sklong._structures.logit_normal import mean_proportion

PREDICTOR, OUTCOME, LOADINGS = 0, 1, slice(2, None)  # the columns of a timeline's values
FORECAST_GRID = 1700  # the most nodes in all
DRIFT = 0.15  # the Kullback-Leibler divergence by which a posterior may leave its nodes
_CELLS = 2**16  # nodes times subjects in a batch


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


def conditional_mean(family: str, line: Timeline, n_nodes: int) -> Array:
    """For the panel's rows, the mean given the subject's outcomes at earlier waves. NaN where there is none."""
    out, size = np.full(len(line.wave), np.nan), line.values[:, LOADINGS].shape[1]
    if not size:
        return out[line.new]
    leading = np.arange(len(out))
    leading[line.new] = line.leading
    width = _CELLS // (size**2 if family == "gaussian" else n_nodes**size)
    typical = 1 if family == "gaussian" else len(out) // (len(line.starts) - 1)
    for _, rows, seen, eta, a, y, known in _batches(line, max(width, 8) * typical):
        past = leading[rows] - rows[0]  # how many rows each may see
        if family == "gaussian":
            means = _linear_forecasts(eta, a, y, known, past)
        else:
            means = _Filter(family, n_nodes, eta, a, y, known).forecasts(past)
        informed = seen & (_before(known, past) > 0)
        out[rows[informed]] = means[informed]
    return out[line.new]


def _before(values: Array, past: Array) -> Array:
    """For each (position, subject), the sum of `values` over the first `past` positions."""
    totals = np.concatenate([np.zeros_like(values[..., :1, :]), np.cumsum(values, axis=-2)], axis=-2)
    return totals[..., past, np.arange(past.shape[1])]


def _linear_forecasts(eta: Array, a: Array, y: Array, known: Array, past: Array) -> Array:
    size, used = len(a), a * known
    precision = np.eye(size)[:, :, None] + _before(used[:, None] * used, past).reshape(size, size, -1)
    modes = solved(inverse_roots(precision), _before(used * (y - eta), past).reshape(size, -1))
    return eta + (a * modes.reshape(a.shape)).sum(axis=0)


class _Filter:
    """Each subject's posterior as weights on nodes, updated by one row at a time.

    The nodes are placed anew about the mode only when the posterior has drifted from them, which is ever rarer, so a
    long series costs about its length and not its square.
    """

    def __init__(self, family: str, n_nodes: int, eta: Array, a: Array, y: Array, known: Array) -> None:
        self.family, self.outcome, self.eta, self.a, self.y = family, OUTCOMES[family], eta, a, y
        self.used_eta, self.used_a = np.where(known, eta, ABSENT), a * known
        self.nodes, log_weights = grid(n_nodes, len(a))
        self.log_weights, size, count = log_weights[:, None], len(a), y.shape[1]
        self.centre, self.root = np.zeros((size, count)), np.repeat(np.eye(size)[:, :, None], count, axis=2)
        self.tilt = np.zeros((len(self.nodes), count))  # the logarithm of a node's weight over the rule's own
        self.mass, self.allowed = np.exp(self.log_weights + self.tilt), np.full(count, DRIFT)

    def _shift(self, a: Array, centre: Array, root: Array) -> tuple[Array, Array]:
        """a'u at the centre, and what each node adds."""
        return (a * centre).sum(axis=0), np.einsum("jn,kj->kn", np.einsum("in,ijn->jn", a, root), self.nodes)

    def _normalised(self, tilt: Array) -> tuple[Array, Array, Array]:
        """The tilt and weights that sum to one, and their divergence from the rule's."""
        tilt = tilt - (tilt + self.log_weights).max(axis=0)
        mass = np.exp(tilt + self.log_weights)
        total = mass.sum(axis=0)
        tilt, mass = tilt - np.log(total), mass / total
        return tilt, mass, (mass * tilt).sum(axis=0)

    def _absorb(self, at: int) -> None:
        middle, shift = self._shift(self.used_a[:, at], self.centre, self.root)
        gain = self.outcome.shifted(self.y[at], self.used_eta[at] + middle, shift)[0]
        self.tilt, self.mass, divergence = self._normalised(self.tilt + gain)
        if len(lost := np.flatnonzero(divergence > self.allowed)):
            lost = np.resize(lost, max(len(lost), 2))  # NumPy would round the sums of a lone subject differently
            y, eta, a = (part[..., : at + 1, :].take(lost, axis=-1) for part in (self.y, self.used_eta, self.used_a))
            mode = find_mode(self.outcome, y, eta, a, self.centre.take(lost, axis=-1))
            pieces = np.array_split(self.nodes, min(len(self.nodes), 1 + at // 16))
            tilt = np.vstack([at_nodes(self.outcome, y, a, mode, nodes)[0] for nodes in pieces])
            self.centre, self.root = self.centre.copy(), self.root.copy()
            self.centre[:, lost], self.root[:, :, lost] = mode.u, mode.root
            self.tilt[:, lost], self.mass[:, lost], divergence = self._normalised(tilt)
            self.allowed[lost] = DRIFT + divergence

    def forecasts(self, past: Array) -> Array:
        out, shown = np.zeros(self.y.shape), [self.centre, self.root, self.mass]
        for at in range(1, len(out)):
            self._absorb(at - 1)
            latest, opens = [self.centre, self.root, self.mass], past[at] == at  # rows of one wave share their past
            shown = latest if opens.all() else [np.where(opens, *pair) for pair in zip(latest, shown, strict=True)]
            middle, shift = self._shift(self.a[:, at], shown[0], shown[1])
            out[at] = (shown[2] * inverse_link(self.family, self.eta[at] + middle + shift)).sum(axis=0)
        return np.minimum(out, 1.0) if self.family == "binomial" else out
