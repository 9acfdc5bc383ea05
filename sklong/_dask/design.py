"""A survey design over partitions. The client reads it from about one row per PSU, and tells each partition its own."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._covariance.survey import Clusters
from sklong._dask.partitions import ROW
from sklong._dask.parts import Parts
from sklong._dask.scan import GROUPS, Plan, stacked
from sklong._data.design import read_design
from sklong._data.frames import column
from sklong._data.ids import read_ids, refuse_empty


def _unit(plan: Plan) -> tuple[str, Hashable]:
    """What a design must not divide, and its column."""
    return next(((role, plan.roles[role]) for role in GROUPS if role in plan.roles), ("subject", ROW))


def _labels(plan: Plan) -> dict[str, Hashable]:
    return {role: label for role, label in plan.design.items() if role != "weights"}


def _psus(frame: pd.DataFrame, plan: Plan) -> pd.Index:
    """What tells the rows' PSUs apart."""
    labels = [plan.design.get("strata"), plan.design.get("psu", _unit(plan)[1])]
    return pd.MultiIndex.from_arrays([np.asarray(column(frame, label)) for label in labels if label is not None])


def _distinct_rows(frame: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    (name, unit), labels = _unit(plan), _labels(plan)
    for role, label in labels.items():
        refuse_empty(column(frame, label), role)
    table = pd.DataFrame({label: column(frame, label).array for label in [unit, *labels.values()]}).drop_duplicates()
    if "psu" in labels and name != "cluster":  # one unit stands for its PSU, but any in two PSUs must show
        table = table[table.duplicated([unit], keep=False) | ~table.duplicated(list({*labels.values()}))]
    return table


def read_psus(frames: Parts, plan: Plan) -> tuple[Clusters, list[pd.DataFrame]]:
    """The design, and for each partition its PSUs with their codes and the weights that an fpc implies."""
    tables, (name, unit) = frames.map(_distinct_rows, plan).compute(), _unit(plan)
    whole = pd.DataFrame({label: stacked(table[label] for table in tables if len(table)) for label in tables[0]})
    weight, survey = read_design(plan.spec.design, _labels(plan), whole, *read_ids(whole[unit], name), name)
    assert isinstance(survey, Clusters)
    implied = weight if weight is not None and "weights" not in plan.design else 1.0
    found, ends = pd.DataFrame({"psu": survey.psu, "weight": implied}), np.cumsum([len(table) for table in tables])
    own = [
        found.iloc[end - len(table) : end].set_axis(_psus(table, plan)) for table, end in zip(tables, ends, strict=True)
    ]
    return survey, [each[~each.index.duplicated()] for each in own]


def look_up(frame: pd.DataFrame, plan: Plan, psus: pd.DataFrame) -> tuple[Array, Array]:
    """The rows' PSU codes and implied weights."""
    at = psus.index.get_indexer(_psus(frame, plan))
    if (at < 0).any():
        raise ValueError("The partitions of X hold other rows each time they are computed. Call X.persist() first.")
    return psus["psu"].to_numpy()[at], psus["weight"].to_numpy()[at]
