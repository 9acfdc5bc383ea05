"""TrajectoriesDisplay."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._data.ids import read_ids
from sklong._data.keys import positions_within
from sklong._data.new_rows import conform, new_keys
from sklong._data.waves import read_times
from sklong._messages import listing
from sklong._public import public
from sklong._wrappers import model_view, unwrap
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
        ``conditional``.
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

        ``response`` picks a column of y, and ``pos_label`` the class that is the event.
        """
        pyplot()
        found = both_forecasts(estimator, X, y, response, groups, time)
        outer, rows = unwrap(estimator, X)
        model, rows = model_view(getattr(outer, "estimators_", [outer])[0], rows)
        schema = model.schema
        ids, times = new_keys(schema, conform(schema["columns"], schema["named"], schema["owner"], rows), groups, time)
        if ids is None:
            raise ValueError("Trajectories need subjects. Name the id column in the estimator's subject=.")
        position = positions_within(read_ids(ids)[0]) if times is None else read_times(schema["grid"], times)
        events = {kind: of_event(forecast, pos_label) for kind, forecast in found.items()}
        observed, _, label = events["marginal"]
        columns = {"subject": ids.array, "time": position if times is None else times.array, "position": position}
        table = pd.DataFrame(columns | {"observed": observed} | {kind: event[1] for kind, event in events.items()})
        means = table.groupby("subject", observed=True)["observed"].mean().sort_values(kind="stable")
        ranked, distinct = means.index, means.drop_duplicates().index
        if np.ndim(subjects) == 0:
            pool = distinct if len(distinct) >= subjects else ranked
            subjects = pool[np.unique(np.linspace(0, len(pool) - 1, subjects).round().astype(int))]
        if absent := [subject for subject in subjects if subject not in ranked]:
            raise ValueError(f"subjects names {listing(absent)}, but the ids in X are like {listing(ranked, 3)}.")
        if not 0 < len(subjects) <= MAX_SUBJECTS:
            raise ValueError(f"subjects must pick from 1 to {MAX_SUBJECTS} subjects; got {len(subjects)}.")
        parts = [table[table["subject"] == subject].sort_values("position") for subject in subjects]
        return cls(pd.concat(parts, ignore_index=True), label=label).plot(ax)

    def plot(self, ax: Any = None) -> "TrajectoriesDisplay":
        """Draw on one Axes per subject, within one, or on a new figure."""
        subjects = self.table.groupby("subject", sort=False, observed=True)
        axes = axes_for(self, ax, (1 + 2.5 * subjects.ngroups, 3.3), subjects.ngroups)
        for panel, (subject, rows) in zip(axes, subjects, strict=True):
            panel.plot(rows["position"], rows["observed"], "o", color="0.2", label="observed")
            for name in rows.columns.intersection(list(COLOURS)):
                panel.plot(rows["position"], rows[name], ".-", color=COLOURS[name], label=name)
            panel.set_title(f"Subject {plain(subject)}")
            label_ticks(panel.xaxis, rows["time"].tolist(), rows["position"], most=5)
        limits = min(panel.get_ylim()[0] for panel in axes), max(panel.get_ylim()[1] for panel in axes)
        for panel in axes:
            panel.set_ylim(limits)
        axes[0].set_ylabel(plain(self.label or ""))
        axes[0].legend(fontsize="small")
        return self
