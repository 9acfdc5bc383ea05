"""GEE on a Dask DataFrame: the same solver, over blocks that stay in their partitions."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._base.units import with_units
from sklong._covariance.units import Units
from sklong._dask import partitions
from sklong._dask.blocks import DaskBlocks
from sklong._dask.reading import Plan, count_attendance, read_partition, survey
from sklong._data.attendance import check_common_waves
from sklong._data.panel import Schema
from sklong._data.reading import warn_no_dependence
from sklong._data.waves import fit_grid
from sklong._models.gee.base import WAVE_LIMITS, MarginalEstimator
from sklong._models.gee.equations import MarginalBlock
from sklong._notes import note


def _refuse_key_arguments(groups: Any, time: Any) -> None:
    if groups is not None or time is not None:
        raise ValueError("With a Dask X, the keys must be in X. Name their columns in subject= and time=.")


def fit(model: MarginalEstimator, X: Any, y: Any, sample_weight: Any, groups: Any, time: Any) -> None:
    _refuse_key_arguments(groups, time)
    spec = model._spec()
    if spec.design is not None or y is None:
        raise ValueError("With a Dask X, fit needs a Dask y, and takes sample_weight but no design.")
    if spec.cluster is not None or spec.dropout is not None:
        raise ValueError("With a Dask X, fit takes no cluster and no dropout. Call .compute() first.")
    plan, examples, frames, mean_weight = survey(spec, X, y, sample_weight)
    schema = model._schema = examples.schema
    model._begin()
    model._outcome(examples, learn=True)
    corr = model._state["corr"]
    blocks = DaskBlocks(frames.map(_to_blocks, copy(model), plan, schema, mean_weight).held())
    n_rows, n_subjects, adjacent, longest, last = np.array(blocks.collect(_sizes)).T
    if not schema["has_time"]:
        schema["grid"] = fit_grid(pd.Series(np.arange(last.max() + 1), name="row order"))[0]
    model._set_schema(schema, int(n_rows.sum()), int(n_subjects.sum()))
    if corr in WAVE_LIMITS:
        steps = model.n_rows_ - model.n_subjects_
        check_common_waves(
            schema["grid"],
            longest.max(),
            steps,
            adjacent.sum(),
            f"corr={corr!r}",
            WAVE_LIMITS[corr],
            partial(count_attendance, blocks),
            spec.lagged,
        )
    if model.n_rows_ == model.n_subjects_:
        warn_no_dependence(spec, schema["has_subject"])
    if corr != "independence" and getattr(model, "keep_history", False):
        note("A fit on Dask keeps no history: conditional predictions use only the rows passed to them.")
    units = Units("subject", model.n_subjects_, model.n_rows_)
    model._solve(blocks, model._correlation_estimator(schema, model.n_subjects_), units, {})


def _to_blocks(
    frame: pd.DataFrame, model: MarginalEstimator, plan: Plan, schema: Schema, mean_weight: float
) -> list[MarginalBlock]:
    if not len(frame):
        return []
    panel = read_partition(frame, plan, schema, mean_weight)
    return with_units(model._blocks(panel), panel) if len(panel) else []


def _sizes(block: MarginalBlock) -> tuple[int, ...]:
    adjacent = np.broadcast_to(np.diff(block.wave, axis=0) == 1, block.y[1:].shape).sum()
    return block.y.size, len(block.subjects), int(adjacent), len(block.y), int(block.wave.max())


def outputs(model: MarginalEstimator, X: Any, observed: Any, groups: Any, time: Any) -> Any:
    """Marginal or conditional predictions as a Dask array."""
    _refuse_key_arguments(groups, time)
    subject = None if observed is None else model._schema["subject"]
    frame = partitions.joined(X, subject, observed=(partitions.Y, observed))
    empty = np.empty((0, 2) if hasattr(model, "classes_") else 0)
    return partitions.predicted(frame, subject is not None, partial(_predict, copy(model)), empty)


def _predict(model: MarginalEstimator, frame: pd.DataFrame) -> Array:
    rows = frame.drop(columns=[partitions.Y, partitions.KEY, partitions.ROW], errors="ignore")
    return model._outputs(rows, frame.get(partitions.Y), None, None)[0]
