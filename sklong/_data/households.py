"""Households, which people may leave and join. Those that share a member at any time form one independent set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sklong._arrays import Array, run_starts
from sklong._covariance.survey import Clusters
from sklong._data.clusters import split_by_cluster
from sklong._data.frames import column
from sklong._data.ids import read_ids
from sklong._data.panel import Panel
from sklong._data.weights import per_group
from sklong._messages import count, show
from sklong._notes import note

LINKED = "household set"


def linked_households(subject: Array, household: Array) -> Array:
    """Each row's connected set of households, from the codes of its subject and household.

    The sets are numbered 0, 1, ... in the order of their lowest household, so without movers they keep that order.
    """
    one = np.zeros(subject.max() + 1, dtype=np.intp)
    one[subject] = household
    size = int(household.max()) + 1
    moved = one[subject] != household
    # SciPy 1.11 labels every node alike, without raising, unless the indices have 32 bits.
    ends = household[moved].astype(np.int32), one[subject][moved].astype(np.int32)
    links = coo_array((np.ones(moved.sum()), ends), shape=(size, size))
    return np.unique(connected_components(links, directed=False)[1][household], return_inverse=True)[1]


def _count_movers(subject: Array, household: Array) -> int:
    one = np.zeros(subject.max() + 1, dtype=np.intp)
    one[subject] = household
    return len(np.unique(subject[one[subject] != household]))


@dataclass(frozen=True)
class Households:
    """Codes for all rows of X."""

    subject: Array
    codes: Array
    ids: Array  # of each code

    @classmethod
    def read(cls, frame: pd.DataFrame, roles: dict[str, Any], subject: Array) -> "Households":
        codes, ids = read_ids(column(frame, roles["household"]), "household")
        if "cluster" in roles:
            codes, ids, _ = split_by_cluster(codes, ids, column(frame, roles["cluster"]))
        return cls(subject, codes, ids)

    @cached_property
    def change(self) -> bool:
        return _count_movers(self.subject, self.codes) > 0

    def sampled(self, frame: pd.DataFrame, design: dict[str, Any]) -> tuple[Array, Array, str] | None:
        """What a design must not divide: its codes, ids and name. None if that is the subject.

        People keep the PSU in which they were sampled, so a household that they join may span several.
        """
        if not self.change:
            return self.codes, self.ids, "household"
        if "psu" in design:
            return None
        sets = linked_households(self.subject, self.codes)
        ids = self.ids[self.codes[np.unique(sets, return_index=True)[1]]]
        if "strata" in design:
            series = column(frame, design["strata"])
            cure = "Movers link households across strata. Name each person's first household in SurveyDesign(psu=)."
            what = f"The strata column {show(series.name)}"
            per_group(series, read_ids(series, "strata")[0], sets, ids, "the set linked to household", what, cure)
        return sets, ids, LINKED

    def at_entry(self, rows: Array) -> Array:
        """For all rows of X, the household in which the subject is first seen among `rows`, which are sorted."""
        first, entry = rows[run_starts(self.subject[rows])[:-1]], np.zeros(self.subject.max() + 1, dtype=np.intp)
        entry[self.subject[first]] = self.codes[first]
        return entry[self.subject]

    def assign(self, panel: Panel, correlated: bool) -> None:
        """Give a panel, which has its design and clusters, its households. `correlated` says if their members are."""
        codes = self.codes[panel.rows]
        entry = codes[panel.starts[:-1]].astype(np.int64)
        if isinstance(panel.survey, Clusters):
            entry = entry * len(panel.survey.stratum) + panel.survey.psu
        panel.household = pd.factorize(entry)[0]
        if not (n_movers := _count_movers(panel.subject, codes)):
            return
        panel.linked = pd.factorize(linked_households(panel.subject, codes)[panel.starts[:-1]])[0]
        sizes = np.bincount(panel.linked)
        if panel.survey is not None:
            unit = "come from the design, whose PSUs are by default the sets of households that such moves connect"
        elif panel.cluster is not None:
            unit = "take the clusters as independent"
        else:
            unit = (
                f"take the sets of households that such moves connect as independent: {count(len(sizes), 'set')}, the "
                f"largest of {count(int(sizes.max()), 'subject')}"
            )
        members = " The working correlation ties those who were first seen in the same household." * correlated
        note(f"{count(n_movers, 'subject')} changed household. The standard errors {unit}.{members}")
