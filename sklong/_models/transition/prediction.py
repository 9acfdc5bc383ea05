"""A fitted model's probabilities: of each move, of the first state, and of each wave's state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import softmax

from sklong._arrays import Array, run_starts, spans
from sklong._data.history import History, timeline
from sklong._data.panel import Panel, Schema, coding_name
from sklong._models.transition.chain import run_chain, run_histories
from sklong._models.transition.histories import Chain, binary_chain, first_code, history_codes
from sklong._models.transition.plan import is_joint, terms_by_response
from sklong._structures.links import LINKS

FLOOR = 0.001
_CELLS = 2**21  # the most transition probabilities held at once


def bounded(proba: Array, floor: float) -> Array:
    """Probabilities of at least `floor`, at the cost of each row's greatest."""
    if not (proba < floor).any():
        return proba
    raised = np.maximum(proba, floor)
    raised[np.arange(len(proba)), proba.argmax(axis=1)] -= (raised - proba).sum(axis=1)
    return raised


@dataclass(frozen=True)
class Response:
    chain: Chain
    coding: str
    moves: Array  # (move, term), by history and then destination
    entry: Array  # (state, term) at the first wave, without the reference

    @property
    def n_states(self) -> int:
        return len(self.chain["wide"])

    def first_states(self, panel: Panel) -> Array:
        eta = np.full((self.n_states, len(panel)), -np.inf)
        eta[self.chain["entry"][0]] = 0
        for state, vector in zip(self.chain["entry"][1:], self.entry, strict=True):
            eta[state] = panel.predictor(vector, self.coding)
        return softmax(eta, axis=0).T

    def next_states(self, x: Array, histories: slice = slice(None)) -> Array:
        """(row, history, next state), from (row, term) covariates."""
        fitted, follows = np.unique(self.chain["model"], return_inverse=True)
        eta = np.full((len(x), len(fitted), self.n_states), -np.inf)
        eta[:, np.arange(len(fitted)), fitted % self.n_states] = 0
        eta[:, self.chain["moves"][fitted]] = x @ self.moves.T
        return softmax(eta, axis=2)[:, follows[histories]]

    def matrices(self, x: Array, order: int) -> Array:
        """The same for the histories of one length, with an axis for each of their states."""
        at = slice(first_code(self.n_states, order), first_code(self.n_states, order + 1))
        return self.next_states(x, at).reshape(len(x), *[self.n_states] * (order + 1))

    def run(self, subject: Array, wave: Array, x: Array, entry: Array | None, known: Array | None = None) -> Array:
        """`run_histories`, for a few subjects at a time."""
        starts, out = run_starts(subject), np.empty((len(wave), self.n_states))
        edges = np.r_[starts[: -1 : max(_CELLS // self.chain["moves"].size, 1)], len(wave)]
        for begin, end in pairwise(edges):
            at = slice(begin, end)
            parts = (None if part is None else part[at] for part in (entry, known))
            out[at] = run_histories(
                run_starts(subject[at]), wave[at], x[at], self.next_states, self.chain["moves"].shape, *parts
            )
        return out


@dataclass(frozen=True)
class Predictor:
    """The model at one value of ``params_``. Binary first-order chains have closed forms, and the rest run stepwise."""

    schema: Schema
    chains: list[Chain]
    params: Array

    @classmethod
    def stored(cls, schema: Schema, state: Mapping[str, Any], params: Array) -> "Predictor":
        """From an estimator's fitted state. That of format 1 has no chains, as all were binary."""
        return cls(schema, state.get("chains") or [binary_chain() for _ in schema["target"]["names"]], params)

    @cached_property
    def responses(self) -> list[Response]:
        widths = np.array([len(terms) for terms in terms_by_response(self.schema)])
        moves = widths * [chain["moves"].sum() for chain in self.chains]
        entries = widths * [len(chain["entry"]) - 1 for chain in self.chains]
        at = spans([*moves, len(self.params) - moves.sum() - entries.sum(), *entries])
        return [
            Response(
                chain, coding_name(self.schema, j), *(self.params[at[k]].reshape(-1, n) for k in (j, j - len(widths)))
            )
            for j, (chain, n) in enumerate(zip(self.chains, widths, strict=True))
        ]

    @property
    def binary(self) -> bool:
        return is_joint(self.schema, self.chains[0]["order"])

    def _leaving(self, panel: Panel) -> Array:
        """(row, response, state)"""
        flat = [panel.predictor(vector, each.coding) for each in self.responses for vector in each.moves]
        return LINKS["logit"].mean(np.column_stack(flat)).reshape(len(panel), -1, 2)

    def _codings(self) -> dict[str, slice]:
        """Where each coding's terms lie in `kept`, after the outcomes."""
        widths = {each.coding: each.moves.shape[1] for each in self.responses}
        return dict(zip(widths, spans([len(self.chains), *widths.values()])[1:], strict=True))

    def kept(self, panel: Panel) -> Array:
        """What a forecast needs of an earlier row."""
        if self.binary:
            return np.dstack([self._leaving(panel), panel.y])
        return np.hstack([panel.y, *(panel.matrix(name) for name in self._codings())])

    def marginal(self, panel: Panel, first_wave: int | None) -> list[Array]:
        """Without `first_wave` the first wave's model predicts every row."""
        entries = [each.first_states(panel) for each in self.responses]
        if first_wave is None:
            return entries
        wave = panel.wave - first_wave
        if self.binary:
            entry = np.column_stack([proba[:, 1] for proba in entries])
            return _two_states(run_chain(panel.starts, wave, entry, self._leaving(panel)))
        return [
            each.run(panel.subject, wave, panel.matrix(each.coding), entry)
            for each, entry in zip(self.responses, entries, strict=True)
        ]

    def conditional(self, panel: Panel, history: History | None) -> list[Array]:
        """NaN for a row with no earlier outcome of that response."""
        line = timeline(history, panel, self.kept(panel), 2 if self.binary else slice(len(self.responses)))
        if self.binary:
            known = line.values[:, :, 2]
            return _two_states(run_chain(line.starts, line.wave, known, line.values[:, :, :2], known)[line.new])
        out, columns = [], self._codings()
        for j, each in enumerate(self.responses):
            codes = history_codes(line.values[:, j], line.subject, line.wave, each.n_states, each.chain["order"])
            out.append(each.run(line.subject, line.wave, line.values[:, columns[each.coding]], None, codes)[line.new])
        return out


def _two_states(events: Array) -> list[Array]:
    return [np.column_stack([1 - event, event]) for event in events.T]
