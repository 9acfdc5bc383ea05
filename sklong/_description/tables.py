"""The tables of a panel's description. Arrays run over rows sorted by subject and wave."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._results.table import nested_index

MAX_LAG = 30


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Array  # numbers, or codes of `states`; NaN where empty
    states: list[Any] | None
    ordered: bool

    @property
    def binary(self) -> bool:
        return self.states is not None and len(self.states) == 2


@dataclass(frozen=True)
class Visits:
    subject: Array
    wave: Array
    waves: pd.Index
    group: Array
    groups: pd.Index | None  # None without by=

    def earlier(self, lag: int) -> tuple[Array, Array]:
        """The pairs of a subject's rows that lie `lag` waves apart."""
        key = self.subject * (len(self.waves) + MAX_LAG) + self.wave
        later = np.minimum(np.searchsorted(key, key + lag), len(key) - 1)
        first = np.flatnonzero(key[later] == key + lag)
        return first, later[first]

    def parts(self) -> list[tuple[tuple[Any, ...], Array]]:
        """Each group's label and rows."""
        if self.groups is None:
            return [((), np.ones(len(self.wave), dtype=bool))]
        return [((label,), self.group == code) for code, label in enumerate(self.groups)]

    def table(
        self, rows: dict[tuple[Any, ...], Any], before: list[str], after: list[Any], columns: list[str]
    ) -> pd.DataFrame:
        """`rows` are keyed by the levels `before`, then any group, then the levels `after`."""
        names = [*before, *([] if self.groups is None else [self.groups.name]), *after]
        index = nested_index(list(rows), names) if rows else pd.MultiIndex.from_arrays([[]] * len(names), names=names)
        return pd.DataFrame(list(rows.values()), index if len(names) > 1 else index.get_level_values(0), columns)


def by_wave(visits: Visits, attended: Array, outcomes: list[Outcome]) -> pd.DataFrame:
    frames, size = {}, len(visits.waves)
    for label, rows in visits.parts():
        present = np.bincount(visits.wave[rows & attended], minlength=size)
        columns = {"subjects": present, "attendance": present / len(np.unique(visits.subject[rows]))}
        for outcome in outcomes:
            grouped = pd.Series(outcome.values[rows]).groupby(visits.wave[rows])
            columns[f"{outcome.name}: n"] = seen = grouped.count().reindex(range(size), fill_value=0).to_numpy()
            if outcome.states is None:
                for name in ("mean", "std"):
                    columns[f"{outcome.name}: {name}"] = grouped.agg(name).reindex(range(size)).to_numpy()
            for code, state in list(enumerate(outcome.states or []))[outcome.binary :]:
                counts = np.bincount(visits.wave[rows & (outcome.values == code)], minlength=size)
                columns[f"{outcome.name} = {state}"] = counts / np.where(seen > 0, seen, np.nan)
        frames[label] = pd.DataFrame(columns, visits.waves)
    if visits.groups is None:
        return frames[()]
    return pd.concat({label: frame for (label,), frame in frames.items()}, names=[visits.groups.name])


def patterns(visits: Visits, attended: Array) -> pd.DataFrame:
    seen = np.zeros((visits.subject[-1] + 1, len(visits.waves)), dtype=bool)
    seen[visits.subject[attended], visits.wave[attended]] = True
    text = np.where(seen, "X", ".").view(f"U{seen.shape[1]}").ravel()
    counts = pd.Series(text).value_counts().sort_index(ascending=False).sort_values(ascending=False, kind="stable")
    table = pd.DataFrame({"subjects": counts, "share": counts / len(seen)}).rename_axis("pattern")
    held = np.asarray(seen.any(axis=0))  # nobody is said to miss a wave that nobody attends
    return table.assign(kind=[_kind("".join(compress(pattern, held))) for pattern in table.index])


def _kind(pattern: str) -> str:
    if "X" not in pattern:
        return "never seen"
    faults = {"late entry": pattern[0] == ".", "gap": "." in pattern.strip("."), "dropout": pattern[-1] == "."}
    return ", ".join(name for name, present in faults.items() if present) or "complete"


def transitions(visits: Visits, outcomes: list[Outcome]) -> pd.DataFrame:
    (first, later), found = visits.earlier(1), {}
    for outcome in (outcome for outcome in outcomes if outcome.states):
        states = outcome.states or []
        cell = outcome.values[first] * len(states) + outcome.values[later]
        for label, rows in visits.parts():
            known = cell[rows[first] & ~np.isnan(cell)].astype(int)
            counts = np.bincount(known, minlength=len(states) ** 2).reshape(len(states), -1)
            for (a, b), n in np.ndenumerate(counts):
                found[(outcome.name, *label, states[a], states[b])] = n, n / (counts[a].sum() or np.nan)
    return visits.table(found, ["outcome"], ["from", "to"], ["count", "share"])


def stayers(visits: Visits, outcomes: list[Outcome]) -> pd.DataFrame:
    found = {}
    for outcome in (outcome for outcome in outcomes if outcome.states):
        for label, rows in visits.parts():
            rows = rows & ~np.isnan(outcome.values)
            starts, codes = run_starts(visits.subject[rows]), outcome.values[rows].astype(int)
            again = np.diff(starts) > 1
            low, high = (extreme.reduceat(codes, starts[:-1])[again] for extreme in (np.minimum, np.maximum))
            for code, state in enumerate(outcome.states or []):
                n = int(((low == code) & (high == code)).sum())
                found[(outcome.name, *label, state)] = n, n / (again.sum() or np.nan)
    return visits.table(found, ["outcome"], ["state"], ["subjects", "share"])


def dependence(visits: Visits, outcomes: list[Outcome]) -> pd.DataFrame:
    pairs, found = {lag: visits.earlier(lag) for lag in range(1, min(len(visits.waves), MAX_LAG + 1))}, {}
    for outcome in (outcome for outcome in outcomes if outcome.ordered):
        for label, rows in visits.parts():
            for lag, (first, later) in pairs.items():
                both = outcome.values[np.array([first, later])]
                a, b = both[:, rows[first] & ~np.isnan(both).any(axis=0)]
                varies = len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0
                ratio = np.nan
                if varies and outcome.binary:
                    cells = np.bincount((2 * a + b).astype(int), minlength=4)
                    ratio = np.exp(np.log(cells + 0.5 * (cells.min() == 0)) @ [1, -1, -1, 1])
                found[(outcome.name, *label, lag)] = len(a), np.corrcoef(a, b)[0, 1] if varies else np.nan, ratio
    return visits.table(found, ["outcome"], ["lag"], ["pairs", "correlation", "odds_ratio"])
