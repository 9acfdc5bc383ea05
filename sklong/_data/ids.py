"""Ids of subjects and other units: reading and checking them."""

import numpy as np
import pandas as pd

from sklong._arrays import Array, run_starts
from sklong._data.frames import first_row
from sklong._data.labels import decoded, folded, is_blank, is_text, show_pair, warn_near_duplicates
from sklong._messages import count, show
from sklong._notes import warn
from sklong.exceptions import DataWarning


def refuse_empty(series: pd.Series, role: str, empty: Array | None = None) -> None:
    empty = series.isna().to_numpy() if empty is None else empty
    if empty.any():
        raise ValueError(
            f"The {role} column {show(series.name)} is empty (missing or NaN) in {count(int(empty.sum()), 'row')}, "
            f"first at {first_row(series, empty)}. Such a row cannot be placed: fill it in, or leave it out with "
            f"dropna(subset=[{show(series.name)}])."
        )


def read_ids(series: pd.Series, role: str = "subject") -> tuple[Array, Array]:
    """Codes in order of first appearance, and the id that each stands for."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu" and series.is_monotonic_increasing:
        starts = run_starts(series.to_numpy())
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), series.to_numpy()[starts[:-1]]
    codes, index = pd.factorize(series)
    refuse_empty(series, role, codes < 0)
    ids = np.asarray(index)
    if ids.dtype.kind == "f" and np.abs(ids).max() >= 2.0 ** (np.finfo(ids.dtype).nmant + 1):
        raise ValueError(
            f"The {role} column {show(series.name)} holds floats as large as {np.abs(ids).max():.0f}, where different "
            "ids round to the same value. Read it as text or as integers: read_csv(..., dtype={"
            f"{show(series.name)}: str}})."
        )
    if ids.dtype.kind in "OS":
        labels = ids.tolist()
        if "" in warn_near_duplicates(labels, f"The {role} column {show(series.name)}"):
            refuse_empty(series, role, np.array([is_blank(label) for label in labels])[codes])
    return codes, ids


def match_ids(known: Array, new: Array) -> Array:
    """Each new id's position among those `known` from fit, or -1. Bytes match the same text."""
    if is_text(known[0]) != is_text(new[0]):
        raise ValueError(
            f"Subject ids were like {show(known[0])} in fit, but are now like {show(new[0])}, so "
            "earlier waves cannot be matched. Convert the ids as they were for fit."
        )
    positions = pd.Index(known).get_indexer(pd.Index(new))
    unmatched = np.flatnonzero(positions < 0)
    if not len(unmatched) or not is_text(known[0]):
        return positions
    plain = dict(zip(folded(known.tolist()), range(len(known)), strict=True))
    if plain.keys().isdisjoint(keys := folded(new[unmatched].tolist())):
        return positions
    same = {decoded(label): at for at, label in enumerate(known.tolist())}
    positions[unmatched] = [same.get(decoded(label), -1) for label in new[unmatched].tolist()]
    if alike := [
        (plain[key], at) for key, at in zip(keys, unmatched, strict=True) if key in plain and positions[at] < 0
    ]:
        warn(
            f"Subject ids in fit and here differ only in spelling for {count(len(alike), 'subject')}, such as "
            f"{show_pair(known[alike[0][0]], new[alike[0][1]])}. They count as new subjects, with no earlier waves. If "
            "they are the same, spell the ids as they were for fit.",
            DataWarning,
        )
    return positions


def id_ranks(ids: Array) -> Array:
    """Each id's rank, for choices among subjects that must not depend on the order of rows."""
    try:
        order = np.argsort(ids, kind="stable")
    except TypeError:
        order = np.argsort(ids.astype(str), kind="stable")
    return np.argsort(order)
