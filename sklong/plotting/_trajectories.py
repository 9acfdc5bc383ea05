"""TrajectoriesDisplay."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._data.frames import column
from sklong._data.keys import positions_within
from sklong._data.new_rows import conform, new_keys
from sklong._data.ranks import row_ranks
from sklong._data.waves import read_times
from sklong._messages import listing
from sklong._public import public
from sklong._wrappers import schema_view
from sklong.plotting._canvas import COLOURS, axes_for, label_ticks, plain, pyplot
from sklong.plotting._curves import both_forecasts, of_event

MAX_SUBJECTS = 12


@public("sklong.plotting")
class TrajectoriesDisplay:
    """Some subjects' outcomes over time, with their marginal and conditional predictions.

    Parameters
    ----------
    table : DataFrame
        Columns ``subject``, ``time`` (as written), ``position`` (on the axis), ``observed``, ``marginal`` and perhaps
        ``conditional`` and ``cluster``.
    label : str, optional
        The label of the vertical axis.

    Attributes
    ----------
    ax_, figure_ : array of matplotlib Axes, one per subject, and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import TrajectoriesDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> len(TrajectoriesDisplay.from_estimator(gee, df, df["wheeze"], subjects=[0, 300]).ax_)
    2
    """

    def __init__(self, table: pd.DataFrame, *, label: str | None = None) -> None:
        self.table = table
        self.label = label

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        subjects: Any = 4,
        response: Any = None,
        pos_label: Any = None,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
    ) -> "TrajectoriesDisplay":
        """Plot a list of ids or, for a number, that many subjects spread from the lowest mean outcome to the highest.

        ``response`` picks a column of y, and ``pos_label`` the class that is the event. With clusters, an id
        that several of them use is given as a (cluster, subject) pair.
        """
        pyplot()
        found = both_forecasts(estimator, X, y, response, groups, time)
        schema, rows = schema_view(estimator, X)
        frame = conform(schema["columns"], schema["named"], schema["owner"], rows)
        ids, times = new_keys(schema, frame, groups, time)
        if ids is None:
            raise ValueError("Trajectories need subjects. Name the id column in the estimator's subject=.")
        clusters = None if schema.get("cluster") is None else column(frame, schema["cluster"])
        rank = row_ranks(ids, within=None if clusters is None else row_ranks(clusters, "cluster"))
        position = positions_within(rank) if times is None else read_times(schema["grid"], times)
        events = {kind: of_event(forecast, pos_label) for kind, forecast in found.items()}
        observed, _, label = events["marginal"]
        columns = {"subject": ids.array, "time": position if times is None else times.array, "position": position}
        table = pd.DataFrame(columns | {"observed": observed} | {kind: event[1] for kind, event in events.items()})
        if clusters is not None:
            table.insert(0, "cluster", clusters.array)
        by_subject = table.groupby(_keys(table), observed=True)
        means = by_subject["observed"].mean().sort_values(kind="stable")
        ranked, distinct = means.index, means.drop_duplicates().index
        if not np.iterable(subjects):
            pool = distinct if len(distinct) >= subjects else ranked
            subjects = pool[np.unique(np.linspace(0, len(pool) - 1, subjects).round().astype(int))]
        elif clusters is not None:
            subjects = [_as_pair(subject, ranked) for subject in subjects]
        if absent := [subject for subject in subjects if subject not in ranked]:
            raise ValueError(f"subjects names {listing(absent)}, but the ids in X are like {listing(ranked, 3)}.")
        if not 0 < len(subjects) <= MAX_SUBJECTS:
            raise ValueError(f"subjects must pick from 1 to {MAX_SUBJECTS} subjects; got {len(subjects)}.")
        parts = [by_subject.get_group(subject).sort_values("position") for subject in subjects]
        return cls(pd.concat(parts, ignore_index=True), label=label).plot(ax)

    def plot(self, ax: Any = None) -> "TrajectoriesDisplay":
        """Draw on one Axes per subject, within one, or on a new figure."""
        subjects = self.table.groupby(_keys(self.table), sort=False, observed=True)
        axes = axes_for(self, ax, (1 + 2.5 * subjects.ngroups, 3.3), subjects.ngroups)
        for panel, (subject, rows) in zip(axes, subjects, strict=True):
            panel.plot(rows["position"], rows["observed"], "o", color="0.2", label="observed")
            for name in rows.columns.intersection(list(COLOURS)):
                panel.plot(rows["position"], rows[name], ".-", color=COLOURS[name], label=name)
            who = f"{subject[1]} in {subject[0]}" if "cluster" in self.table else subject
            panel.set_title(f"Subject {plain(who)}")
            label_ticks(panel.xaxis, rows["time"].tolist(), rows["position"], most=5)
        limits = min(panel.get_ylim()[0] for panel in axes), max(panel.get_ylim()[1] for panel in axes)
        for panel in axes:
            panel.set_ylim(limits)
        axes[0].set_ylabel(plain(self.label or ""))
        axes[0].legend(fontsize="small")
        return self


def _keys(table: pd.DataFrame) -> Any:
    return ["cluster", "subject"] if "cluster" in table else "subject"


def _as_pair(subject: Any, pairs: pd.Index) -> Any:
    """A subject with its cluster, which may be left out if no other cluster has that id."""
    if isinstance(subject, tuple | list):
        return tuple(subject)
    found = pairs[pairs.get_level_values(1) == subject].tolist()
    if len(found) > 1:
        raise ValueError(
            f"subjects names {listing([subject])}, an id that {len(found)} clusters use. Give (cluster, subject) "
            f"pairs, such as [{found[0]!r}]."
        )
    return found[0] if found else (None, subject)
