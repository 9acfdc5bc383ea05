"""Numbering subjects and clusters by their ids, for choices that must not depend on the order of rows."""

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.ids import id_ranks, read_ids


def row_ranks(series: pd.Series, role: str = "subject", within: Array | None = None) -> Array:
    """Each row's id as 0, 1, ... in sorted order. Equal ids differ if the rows' ranks `within`, of clusters, do."""
    codes, ids = read_ids(series, role)
    rank = id_ranks(ids)[codes]
    return rank if within is None else pd.factorize(within.astype(np.int64) * len(ids) + rank, sort=True)[0]
