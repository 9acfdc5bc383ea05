"""From Dask collections to a panel in partitions that hold whole subjects, with units numbered across them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._covariance.survey import Clusters
from sklong._dask import partitions
from sklong._dask.design import look_up, read_psus
from sklong._dask.panel import PartitionedPanel
from sklong._dask.parts import Parts, cluster_client, memory_limit
from sklong._dask.scan import GROUPS, Plan, Scan, learn_schema, may_span, scan, usable_rows
from sklong._data import values
from sklong._data.clusters import Membership
from sklong._data.coding import levels_of
from sklong._data.frames import column, is_lazy
from sklong._data.households import Households
from sklong._data.ids import read_ids
from sklong._data.new_rows import read_new
from sklong._data.panel import Panel, Schema
from sklong._data.reading import Spec, warn_no_dependence
from sklong._data.repeats import count_repeats, report_repeats
from sklong._data.schedule import at_planned_times
from sklong._data.waves import fit_grid
from sklong._data.weights import require_subject_weights
from sklong._messages import show
from sklong._notes import deferring, warn

ROOM = 6  # data fit in memory if it is this many times their coded size: panels, blocks and a rewrite of those coexist
_NONE = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class _Census:
    """What the client learns of a partition's panel."""

    sizes: tuple[int, int, int]  # rows, subjects and households
    last_wave: int
    weight: float  # in all
    extremes: list[float]  # of the weights
    clusters: Array  # their ids
    cluster_weights: Array  # of one row in each
    psus: Array  # the codes of those that have rows in the fit
    repeats: Array
    levels: dict[tuple[str, Hashable], Array]  # by coding and column, the rows at each
    warnings: list[tuple[str, type[Warning]]]


def read_partitioned(
    spec: Spec, amend: Callable[[Panel], None], X: Any, y: Any, sample_weight: Any, groups: Any, time: Any
) -> PartitionedPanel:
    """The panel to fit on. `amend` gets a few rows with the schema, and may change that."""
    partitions.refuse_key_arguments(groups, time)
    _refuse_arguments(spec, X, y)
    plan = Plan.of(spec, X._meta, partitions.names_of(y))
    needed = plan.needed
    frame = partitions.joined(X[[label for label in X.columns if label in needed]], y=y, sample_weight=sample_weight)
    frame = _kept(frame)
    frames = Parts.of(frame)
    scans = [each for each in frames.map(scan, plan).compute() if each is not None]
    schema = learn_schema(scans, plan, amend)
    schema["columns"] = list(X.columns)

    terms = sum(len(coding["terms"]) for coding in schema["codings"].values())
    width = (terms + 4) * len(plan.responses)
    fits = ROOM * 8 * width * sum(each.n_rows for each in scans) < memory_limit()
    if (moved := _whole_units(frame, scans, plan)) is not frame:
        frames = Parts.of(moved)
    survey = None
    psus: list[Any] = []
    if spec.design is not None:
        survey, psus = read_psus(frames := frames.held(fits), plan)
    read = frames.map(_read, plan, schema, each=psus).held(fits)
    del frame, frames, moved  # so that the workers may let go of them
    return _as_one(read, fits, plan, schema, survey)


def _refuse_arguments(spec: Spec, X: Any, y: Any) -> None:
    if X.ndim != 2:
        raise ValueError("X is one Dask column, but must be a frame. Select it with double brackets, as in df[['x']].")
    if not is_lazy(y):
        raise ValueError("With a Dask X, fit needs a Dask y, taken from the frame that X came from.")
    if spec.dropout is not None:
        raise ValueError("dropout= needs all rows in memory, so it cannot fit a Dask DataFrame. Call .compute() first.")
    if getattr(spec.design, "replicates", None) is not None:
        raise ValueError(
            "Replicate weights need a refit each, with all rows in memory, so they cannot be used on a Dask DataFrame. "
            "Name the strata and PSUs in the design instead, or call .compute() first."
        )


def _kept(frame: Any) -> Any:
    return frame if cluster_client() is None else frame.persist()


def _whole_units(frame: Any, scans: list[Scan], plan: Plan) -> Any:
    """The frame, shuffled if need be so that each subject and household lies in one partition."""
    spans = {role: may_span(scans, plan, role) for role in GROUPS if role in plan.roles}
    loose = spans.get("cluster", True)
    if moved := loose and spans.get("subject", False):
        frame = partitions.gathered(frame, plan.keys("subject"))
    if "household" in spans:
        if "subject" in spans:
            Parts.of(frame := _kept(frame)).map(_refuse_movers, plan).compute()
        if moved or (loose and spans["household"]):
            frame = partitions.gathered(frame, plan.keys("household"))
    return frame


def _refuse_movers(frame: pd.DataFrame, plan: Plan) -> None:
    keys = plan.keys("subject")
    homes = pd.DataFrame({label: column(frame, label).array for label in [*keys, plan.roles["household"]]})
    homes = homes.drop_duplicates()
    if (again := homes.duplicated(keys)).any():
        raise ValueError(
            f"Subject {show(homes[keys[-1]][again].iloc[0])} has more than one value of the household column "
            f"{show(plan.roles['household'])}. Households that movers link cannot be followed across the partitions "
            "of a Dask DataFrame. Give each subject its first household, or call .compute() first."
        )


def _read(frame: pd.DataFrame, plan: Plan, schema: Schema, psus: Any = None) -> tuple[Panel | None, _Census | None]:
    """The usable rows of a partition that holds whole subjects, with its own codes and weights as they were given."""
    if not len(frame):
        return None, None
    usable = usable_rows(frame, plan, weight := plan.weights(frame))[1]
    if not usable.any():
        return None, None
    if weight is not None and not weight.all():
        frame, usable, weight = frame[weight > 0], usable[weight > 0], weight[weight > 0]
    outcomes = plan.outcomes(frame)
    with deferring() as warnings:
        panel = read_new(schema, frame, keyed=True, observed=outcomes, only=usable)
        first, homes = panel.rows[panel.starts[:-1]], None
        if "household" in plan.roles:
            homes = Households.read(frame.iloc[first], plan.roles, np.arange(len(first)))
            panel.household = homes.codes
    if plan.spec.schedule is None:
        panel.new_times = None
    if psus is not None:
        psu, implied = look_up(frame.iloc[first], plan, psus)
        panel.survey = Clusters(psu, _NONE, _NONE)  # only the client needs the strata
        panel.weight = implied[panel.subject] if "fpc" in plan.design else None
    if weight is not None:
        panel.weight = weight[panel.rows] * (1.0 if panel.weight is None else panel.weight)
    cluster_weights = _check_weights(panel, plan.spec, homes)

    kept, repeats = frame if usable.all() else frame[usable], np.zeros(4, dtype=int)
    if plan.spec.repeats and schema["has_subject"] and schema["has_time"]:
        repeats = count_repeats(panel.subject, panel.wave, panel.order, [kept.drop(columns=partitions.ROW)])
    return panel, _Census(
        (len(panel), panel.n_subjects, panel.n_households),
        int(panel.wave.max()),
        len(panel) if panel.weight is None else panel.weight.sum(),
        [1.0] if panel.weight is None else [panel.weight.min(), panel.weight.max()],
        _NONE if panel.cluster is None else panel.cluster.ids,
        cluster_weights,
        _NONE if psus is None else np.unique(psu),
        repeats,
        _count_levels(kept, schema),
        warnings,
    )


def _check_weights(panel: Panel, spec: Spec, homes: Households | None) -> Array:
    """Refuse weights that vary within what the model ties together. If that is the cluster, give each one's weight."""
    if panel.weight is None or spec.dependence is None:
        return _NONE
    unit = panel.subject, panel.ids, "subject"
    if homes is not None and spec.members:
        unit = homes.codes[panel.subject], homes.ids, "household"
    elif panel.cluster is not None and spec.across_subjects:
        unit = panel.cluster.codes[panel.subject], panel.cluster.ids, "cluster"
    require_subject_weights([panel.weight], *unit, spec.dependence)
    return panel.weight[np.unique(unit[0], return_index=True)[1]] if unit[2] == "cluster" else _NONE


def _count_levels(rows: pd.DataFrame, schema: Schema) -> dict[tuple[str, Hashable], Array]:
    counts = {}
    for name, coding in schema["codings"].items():
        source = at_planned_times(rows, schema["time"], schema["grid"]) if name in schema["on_schedule"] else rows
        for label in (label for label in coding["commonest"] if label in (*source.columns, *source.index.names)):
            known = levels_of(coding, label) or []
            counts[name, label] = np.bincount(values.codes_in(column(source, label), known) + 2, None, len(known) + 2)[
                2:
            ]
    return counts


def _as_one(read: Parts, fits: bool, plan: Plan, schema: Schema, survey: Clusters | None) -> PartitionedPanel:
    """Finish the schema, number the units and scale the weights, from the census of each partition."""
    spec, every = plan.spec, read.map(_census).compute()
    found: list[_Census] = [each for each in every if each is not None]
    if remarks := next((each.warnings for each in found if each.warnings), None):  # other partitions' would be alike
        for message, category in remarks:
            warn(message, category)
    n_rows, n_subjects, n_households = np.sum([each.sizes for each in found], axis=0).tolist()
    if not schema["has_time"]:
        schema["grid"] = fit_grid(pd.Series(np.arange(max(c.last_wave for c in found) + 1), name="row order"))[0]
    for name, label in found[0].levels:
        coding, counts = schema["codings"][name], np.sum([each.levels[name, label] for each in found], axis=0)
        coding["commonest"][label] = (levels_of(coding, label) or [])[counts.argmax()]
    report_repeats(np.sum([each.repeats for each in found], axis=0), schema["subject"], schema["time"])
    if n_rows == n_subjects and not spec.members and not spec.across_subjects:
        warn_no_dependence(spec, schema["has_subject"])

    cluster = None
    if "cluster" in plan.roles:
        codes, ids = read_ids(pd.Series(np.concatenate([c.clusters for c in found]), name=schema["cluster"]), "cluster")
        if len(weights := np.concatenate([each.cluster_weights for each in found])):
            require_subject_weights([weights], codes, ids, "cluster", spec.dependence or "")
        cluster = Membership(_NONE, ids)
    if survey is not None:
        survey = replace(survey, psu=np.concatenate([each.psus for each in found]))
    shared, mean_weight = 0 < n_households < n_subjects, sum(each.weight for each in found) / n_rows
    before = np.cumsum([0, *(0 if each is None else each.sizes[2] for each in every[:-1])]).tolist()
    parts = read.map(_numbered, schema, mean_weight, cluster, shared, each=before).held(fits)
    weighted = bool(np.ptp([weight for each in found for weight in each.extremes]) > 1e-12 * mean_weight)
    return PartitionedPanel(parts, fits, schema, (n_rows, n_subjects, n_households), weighted, cluster, survey)


def _census(read: tuple[Panel | None, _Census | None]) -> _Census | None:
    return read[1]


def _numbered(
    read: tuple[Panel | None, Any], schema: Schema, mean_weight: float, whole: Any, shared: bool, households_before: int
) -> Panel | None:
    if (own := read[0]) is None:
        return None
    panel = replace(own, schema=schema, weight=None if own.weight is None else own.weight / mean_weight)
    if own.cluster is not None:
        panel.cluster = Membership(
            pd.Index(whole.ids).get_indexer(pd.Index(own.cluster.ids))[own.cluster.codes], whole.ids
        )
    if own.household is not None:
        panel.household = own.household + households_before
    panel.shares_households = shared
    return panel
