"""A panel's independent units, as the covariance layer needs them."""

from dataclasses import replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._covariance.survey import Clusters
from sklong._covariance.units import Units
from sklong._data.households import LINKED
from sklong._data.panel import Panel


def _grouping(panel: Panel) -> tuple[str, Array | None, int]:
    """The units' name, each subject's unit unless it is its own, and their number."""
    if isinstance(panel.survey, Clusters):
        return "PSU", panel.survey.psu, len(panel.survey.stratum)
    if panel.cluster is not None:
        return "cluster", panel.cluster.codes, len(panel.cluster.ids)
    if panel.linked is not None:
        return LINKED, panel.linked, int(panel.linked.max()) + 1
    if panel.household is not None:
        return "household", panel.household, panel.n_households
    return "subject", None, panel.n_subjects


def units_of(panel: Panel) -> Units:
    name, codes, count = _grouping(panel)
    if not panel.in_memory:
        return Units(name, count, len(panel), codes is not None, panel.survey, weighted=panel.weighted)

    def of_rows() -> Array:
        return panel.subject if codes is None else codes[panel.subject]

    return Units(name, count, len(panel), codes is not None, panel.survey, of_rows, panel.weight, panel.weighted)


def with_units(blocks: list[Any], panel: Panel) -> list[Any]:
    """The blocks, with each subject's unit and mean weight."""
    codes, weight = _grouping(panel)[1], panel.weight
    if weight is not None:
        weight = np.add.reduceat(weight, panel.starts[:-1]) / np.diff(panel.starts)
    return [
        replace(
            block,
            units=None if codes is None else codes[block.subjects],
            subject_weight=None if weight is None else weight[block.subjects],
        )
        for block in blocks
    ]
