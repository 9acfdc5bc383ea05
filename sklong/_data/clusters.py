"""Clusters above the subject. A subject is then a (cluster, subject) pair, so ids may repeat between clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.ids import match_ids, read_ids


@dataclass(frozen=True)
class Membership:
    codes: Array  # each subject's cluster: 0, 1, ...
    ids: Array  # the id of each code

    def of(self, subjects: Array) -> "Membership":
        """For some of the subjects, with the clusters that they leave numbered afresh."""
        codes, present = pd.factorize(self.codes[subjects])
        return Membership(codes, self.ids[present])


def split_by_cluster(codes: Array, ids: Array, series: pd.Series) -> tuple[Array, Array, Membership]:
    """Codes and ids of subjects or households once those in different clusters are told apart, and their clusters."""
    cluster, names = read_ids(series, "cluster")
    pairs, found = pd.factorize(codes.astype(np.int64) * len(names) + cluster)
    return pairs, ids[found // len(names)], Membership(found % len(names), names)


def match_pairs(known: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    """Each new subject's position among the `known`, or -1. Both are given as their clusters' ids and their own."""
    old_key, new_key = np.zeros(len(known[0]), dtype=np.int64), np.zeros(len(new[0]), dtype=np.int64)
    found = np.ones(len(new_key), dtype=bool)
    for before, now in zip(known, new, strict=True):
        (old_codes, old_ids), (new_codes, new_ids) = pd.factorize(before), pd.factorize(now)
        at = match_ids(old_ids, new_ids)[new_codes]
        old_key, new_key, found = old_key * len(old_ids) + old_codes, new_key * len(old_ids) + at, found & (at >= 0)
    return np.where(found, pd.Index(old_key).get_indexer(pd.Index(new_key)), -1)
