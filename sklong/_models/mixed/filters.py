"""Each subject's posterior as weights on nodes, updated by one row at a time.

The nodes are placed anew about the mode only when the posterior has drifted from them, which is ever rarer, so a long
series costs about its length and not its square. Arrays end in the subjects' axis, and no subject affects another.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sklong._arrays import Array
from sklong._models.mixed.blocks import ABSENT
from sklong._models.mixed.families import OUTCOMES, Outcome
from sklong._models.mixed.integration import CELLS, at_nodes, find_mode
from sklong._models.mixed.nodes import factors, grid, reach

DRIFT = 0.15  # the Kullback-Leibler divergence by which a posterior may leave its nodes
_TAME = 300.0  # the largest exponent that is split into factors


@dataclass
class _Posterior:
    """The nodes are centre + root · s."""

    centre: Array
    root: Array
    mass: Array  # (node, subject), summing to one
    tilt: Array  # the logarithm of the mass over the rule's own weight

    def line(self, eta: Array, a: Array) -> tuple[Array, Array]:
        """η + a'u at the centre, and its slopes in s."""
        return eta + (a * self.centre).sum(axis=0), np.einsum("in,ijn->jn", a, self.root)

    def of(self, subjects: slice) -> "_Posterior":
        """A view."""
        return _Posterior(*(value[..., subjects] for value in vars(self).values()))


def _chunks(count: int, size: int) -> list[slice]:
    """Of about `size` subjects. None has just one, whose sums NumPy would round differently, unless all do."""
    parts = -(-count // max(size, 4))
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


class Filter:
    outcome: ClassVar[Outcome]
    limit: ClassVar[float]  # of an exponent

    def __init__(self, n_nodes: int, eta: Array, a: Array, y: Array, known: Array) -> None:
        self.n_nodes, self.eta, self.a, self.y, self.known = n_nodes, eta, a, y, known
        self.used_eta, self.used_a = np.where(known, eta, ABSENT), a * known
        self.nodes, log_weights = grid(n_nodes, len(a))
        self.log_weights, size, count = log_weights[:, None], len(a), y.shape[1]
        root, mass = (np.repeat(part[..., None], count, axis=-1) for part in (np.eye(size), np.exp(log_weights)))
        self.now = _Posterior(np.zeros((size, count)), root, mass, np.zeros(mass.shape))
        self.allowed = np.full(count, DRIFT)

    def _exp(self, middle: Array, slopes: Array) -> Array:
        """exp(middle + b's) as (node, subject), kept finite."""
        wild = np.abs(middle) + reach(slopes, self.n_nodes) > _TAME
        first, rest = factors(middle * ~wild, slopes * ~wild, self.n_nodes)
        out = (first * rest[:, None]).reshape(-1, len(middle))
        if wild.any():
            exponent = middle[wild] + np.einsum("jn,kj->kn", slopes[:, wild], self.nodes)
            out[:, wild] = np.exp(np.clip(exponent, -self.limit, self.limit))
        return out

    def _mean(self, here: _Posterior, eta: Array, a: Array) -> Array:
        raise NotImplementedError

    def _advance(self, here: _Posterior, at: int, own: slice, absorb: bool) -> Array:
        """The forecast of one row. With `absorb`, its outcome then updates the weights in place."""
        raise NotImplementedError

    def _normalised(self, tilt: Array) -> tuple[Array, Array]:
        """The mass and tilt, from a tilt that is known but for a constant."""
        mass = tilt + self.log_weights
        mass -= (top := mass.max(axis=0))
        total = np.exp(mass, out=mass).sum(axis=0)
        mass /= total
        return mass, tilt - (top + np.log(total))

    def _recentre(self, lost: Array, n_rows: int) -> None:
        lost, now = np.resize(lost, max(len(lost), 2)), self.now
        y, eta, a = (part[..., :n_rows, :].take(lost, axis=-1) for part in (self.y, self.used_eta, self.used_a))
        mode = find_mode(self.outcome, y, eta, a, now.centre.take(lost, axis=-1))
        now.centre[:, lost], now.root[:, :, lost] = mode.u, mode.root
        for own in _chunks(len(lost), CELLS // len(self.nodes)):
            size, to = CELLS // y[:, own].size, lost[own]
            parts = at_nodes(self.outcome, y[:, own], a[..., own], mode.of(own), self.n_nodes, size)
            now.mass[:, to], now.tilt[:, to] = mass, tilt = self._normalised(np.vstack([gain for _, gain, _ in parts]))
            self.allowed[to] = DRIFT + np.einsum("kn,kn->n", mass, tilt)

    def forecasts(self, past: Array) -> Array:
        """Each (position, subject)'s mean given the first `past` positions."""
        out, divergence = np.empty(self.y.shape), np.empty(len(self.allowed))
        opens = past == np.arange(len(past))[:, None]  # rows of one wave share their past
        shown = None if opens.all() else _Posterior(*(value.copy() for value in vars(self.now).values()))
        for at in range(len(out)):
            absorb = at + 1 < len(out)
            for own in _chunks(len(divergence), CELLS // 2 // len(self.nodes)):
                here, earlier = self.now.of(own), None if shown is None else shown.of(own)
                if earlier is not None:
                    for kept, latest in zip(vars(earlier).values(), vars(here).values(), strict=True):
                        np.copyto(kept, latest, where=opens[at, own])
                out[at, own] = self._advance(here, at, own, absorb)
                if earlier is not None and not opens[at, own].all():
                    out[at, own] = self._mean(earlier, self.eta[at, own], self.a[:, at, own])
                if absorb:
                    divergence[own] = np.einsum("kn,kn->n", here.mass, here.tilt)
            if absorb and len(lost := np.flatnonzero(divergence > self.allowed)):
                self._recentre(lost, at + 1)
        return out


class LogisticFilter(Filter):
    """A row multiplies the weights by its probabilities, which its forecast has already needed."""

    outcome, limit = OUTCOMES["binomial"], _TAME

    def _odds(self, here: _Posterior, eta: Array, a: Array) -> Array:
        """Against the event."""
        return self._exp(*here.line(-eta, -a))

    def _mean(self, here: _Posterior, eta: Array, a: Array) -> Array:
        return np.minimum(np.einsum("kn,kn->n", here.mass, 1 / (1 + self._odds(here, eta, a))), 1.0)

    def _advance(self, here: _Posterior, at: int, own: slice, absorb: bool) -> Array:
        odds = self._odds(here, self.eta[at, own], self.a[:, at, own])
        event = 1 / (1 + odds)
        mean = np.minimum(np.einsum("kn,kn->n", here.mass, event), 1.0)
        if absorb:
            odds *= 1 - self.y[at, own]
            odds += self.y[at, own]
            seen = np.multiply(odds, event, out=odds)
            seen[:, ~self.known[at, own]] = 1.0
            seen /= np.einsum("kn,kn->n", here.mass, seen)
            here.mass *= seen
            here.tilt += np.log(seen, out=seen)
        return mean


class PoissonFilter(Filter):
    outcome, limit = OUTCOMES["poisson"], 700.0

    def _mean(self, here: _Posterior, eta: Array, a: Array) -> Array:
        return np.einsum("kn,kn->n", here.mass, self._exp(*here.line(eta, a)))

    def _advance(self, here: _Posterior, at: int, own: slice, absorb: bool) -> Array:
        middle, slopes = here.line(self.eta[at, own], self.a[:, at, own])
        rate = self._exp(middle, slopes)
        mean = np.einsum("kn,kn->n", here.mass, rate)
        if absorb:
            rate[:, ~self.known[at, own]] = 0.0
            here.tilt += np.einsum("kj,jn->kn", self.nodes, self.y[at, own] * slopes) - rate
            here.mass[:], here.tilt[:] = self._normalised(here.tilt)
        return mean


FILTERS: dict[str, type[Filter]] = {"binomial": LogisticFilter, "poisson": PoissonFilter}
