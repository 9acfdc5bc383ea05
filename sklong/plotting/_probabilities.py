"""Asar and Ilk's two figures: marginal against conditional probabilities, and the stayers' paths."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._data.frames import column
from sklong._data.ids import read_ids
from sklong._data.keys import positions_within
from sklong._data.new_rows import conform, new_keys
from sklong._data.waves import read_times
from sklong._messages import check_flag, listing
from sklong._public import public
from sklong._wrappers import model_view, schema_view, unwrap
from sklong.metrics._forecasts import forecasts
from sklong.plotting._canvas import axes_for, label_ticks, plain, pyplot
from sklong.plotting._curves import both_forecasts, of_event

MAX_POINTS, MAX_PATHS = 5000, 200  # drawn per panel and per kind of stayer, evenly chosen
_STYLES = {0: ("C0", "no event"), 1: ("C1", "event")}


def _probabilities(
    estimator: Any, X: Any, y: Any, response: Any, subject_specific: bool, groups: Any, time: Any
) -> tuple[pd.DataFrame, str, str]:
    """A row per row of X, the event's name, and what the conditional probabilities are given."""
    pyplot()
    check_flag("subject_specific", subject_specific)
    found, (outer, rows) = both_forecasts(estimator, X, y, response, groups, time), unwrap(estimator, X)
    marginal = found["marginal"]
    if len(found) < 2 or len(marginal.classes or ()) != 2:
        raise ValueError("This picture needs a binary response, and an estimator with conditional probabilities.")
    (observed, probability, label), conditional = of_event(marginal, None), of_event(found["conditional"], None)[1]
    if subject_specific:
        if not hasattr(outer, "subject_proba"):
            raise ValueError(f"{type(outer).__name__} has no subject_proba. Use subject_specific=False.")
        proba = outer.subject_proba(rows, y, groups=groups, time=time)
        at = model_view(outer)[0].responses.index(marginal.response)
        conditional = (proba[at] if isinstance(proba, list) else proba)[:, 1]
    schema, rows = schema_view(outer, rows)
    rows = conform(schema["columns"], schema["named"], schema["owner"], rows)
    ids, times = new_keys(schema, rows, groups, time)
    if ids is None:
        raise ValueError("This picture needs subjects. Name the id column in the estimator's subject=.")
    subject = read_ids(ids)[0]
    if (cluster := schema.get("cluster")) is not None:
        subject = pd.factorize(read_ids(column(rows, cluster))[0] * (subject.max() + 1) + subject)[0]
    position = positions_within(subject) if times is None else read_times(schema["grid"], times)
    columns = {"subject": subject, "time": position if times is None else times.array, "position": position}
    table = pd.DataFrame(columns | {"observed": observed, "marginal": probability, "conditional": conditional})
    return table, label, "the fitted random effect (in sample)" if subject_specific else "earlier outcomes"


def _evenly(size: int, most: int) -> Any:
    return np.unique(np.linspace(0, size - 1, min(size, most)).astype(int))


@public("sklong.plotting")
class ProbabilitiesDisplay:
    """Conditional against marginal probabilities, with box plots of each, by the outcome observed.

    This is Figure 1 of Asar and Ilk (2015). The first wave and the later ones have a panel each.

    Parameters
    ----------
    table : DataFrame
        Columns ``position`` (in time), ``observed`` (0 or 1), ``marginal`` and ``conditional``.
    label : str, optional
        The event.
    given : str, default="earlier outcomes"
        What the conditional probabilities are given.

    Attributes
    ----------
    ax_, figure_ : array of matplotlib Axes, and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import MTREMClassifier
    >>> from sklong.datasets import load_mtrem_two_responses
    >>> from sklong.plotting import ProbabilitiesDisplay
    >>> df = load_mtrem_two_responses()
    >>> Y = df[["y1", "y2"]]
    >>> model = MTREMClassifier(subject="id", time="wave", formula="x").fit(df, Y)
    >>> len(ProbabilitiesDisplay.from_estimator(model, df, Y, response="y1", subject_specific=True).ax_)
    2
    """

    def __init__(self, table: pd.DataFrame, *, label: str | None = None, given: str = "earlier outcomes") -> None:
        self.table = table
        self.label = label
        self.given = given

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        response: Any = None,
        subject_specific: bool = False,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
    ) -> "ProbabilitiesDisplay":
        """Plot one binary ``response``.

        With ``subject_specific`` the conditional probabilities are the paper's, those of ``subject_proba``, which have
        seen the outcome that they describe.
        """
        table, label, given = _probabilities(estimator, X, y, response, subject_specific, groups, time)
        return cls(table.dropna().reset_index(drop=True), label=label, given=given).plot(ax)

    def plot(self, ax: Any = None) -> "ProbabilitiesDisplay":
        """Draw on two Axes, within one, or on a new figure."""
        axes, later = axes_for(self, ax, (9, 4.8), 2), self.table["position"] > self.table["position"].min()
        for panel, rows, when in zip(axes, (~later, later), ("first wave", "later waves"), strict=True):
            table = self.table[rows]
            drawn = table.iloc[_evenly(len(table), MAX_POINTS)]
            panel.plot([0, 1], [0, 1], color="0.7", linewidth=0.8, zorder=0)
            for outcome, (colour, name) in _STYLES.items():
                points, every = drawn[drawn["observed"] == outcome], table[table["observed"] == outcome]
                panel.plot(points["marginal"], points["conditional"], ".", color=colour, ms=4, alpha=0.5, label=name)
                if len(every):
                    _box(panel, every["marginal"], -0.05 - 0.06 * outcome, colour, upright=False)
                    _box(panel, every["conditional"], -0.05 - 0.06 * outcome, colour, upright=True)
            ticks = np.linspace(0, 1, 6)
            panel.set(xlim=(-0.16, 1.02), ylim=(-0.16, 1.02), xticks=ticks, yticks=ticks, xlabel="Marginal probability")
            panel.set_title(f"{plain(self.label)}, {when}" if self.label else when.capitalize())
        axes[0].set_ylabel(f"Given {plain(self.given)}")
        axes[0].legend(title="Observed", fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.14))
        return self


def _box(panel: Any, values: pd.Series, at: float, colour: str, upright: bool) -> None:
    """The range, the quartiles and the median."""
    least, lower, median, upper, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    for ends, style in (
        ([least, most], {"color": colour, "linewidth": 1}),
        ([lower, upper], {"color": colour, "linewidth": 7, "solid_capstyle": "butt"}),
        ([median, median], {"color": "black", "marker": "_" if upright else "|"}),
    ):
        panel.plot(*(([at, at], ends) if upright else (ends, [at, at])), **style)


@public("sklong.plotting")
class StayersDisplay:
    """The marginal and conditional probabilities, over time, of subjects whose outcomes never change.

    This is Figure 2 of Asar and Ilk (2015). A stayer is seen at least twice, and has either the event in all its known
    outcomes of every response, or in none.

    Parameters
    ----------
    table : DataFrame
        The stayers' rows. Columns ``subject``, ``time`` (as written), ``position`` (on the axis), ``stays`` (0 or 1),
        ``marginal`` and ``conditional``.
    label : str, optional
        The event.
    given : str, default="earlier outcomes"
        What the conditional probabilities are given.

    Attributes
    ----------
    ax_, figure_ : array of matplotlib Axes, and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import MTREMClassifier
    >>> from sklong.datasets import load_mtrem_two_responses
    >>> from sklong.plotting import StayersDisplay
    >>> df = load_mtrem_two_responses()
    >>> Y = df[["y1", "y2"]]
    >>> model = MTREMClassifier(subject="id", time="wave", formula="x").fit(df, Y)
    >>> len(StayersDisplay.from_estimator(model, df, Y, response="y1").ax_)
    2
    """

    def __init__(self, table: pd.DataFrame, *, label: str | None = None, given: str = "earlier outcomes") -> None:
        self.table = table
        self.label = label
        self.given = given

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        response: Any = None,
        subject_specific: bool = False,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
    ) -> "StayersDisplay":
        """Plot the probabilities of one binary ``response``. ``subject_specific`` is as in `ProbabilitiesDisplay`."""
        table, label, given = _probabilities(estimator, X, y, response, subject_specific, groups, time)
        every = forecasts(estimator, X, y, False, groups, time)
        outcomes = pd.DataFrame({each.response: each.truth for each in every}).groupby(table["subject"])
        low, high = outcomes.transform("min").min(axis=1), outcomes.transform("max").max(axis=1)
        stays = (low == high) & (outcomes.transform("count").max(axis=1) > 1)
        if not stays.any():
            raise ValueError(f"No subject keeps one outcome of {listing(f.response for f in every)} at every wave.")
        table = table.assign(stays=low)[stays].dropna(subset="marginal").sort_values(["subject", "position"])
        return cls(table.reset_index(drop=True), label=label, given=given).plot(ax)

    def plot(self, ax: Any = None) -> "StayersDisplay":
        """Draw on two Axes, within one, or on a new figure."""
        axes, times = axes_for(self, ax, (9, 4), 2), self.table.drop_duplicates("position").sort_values("position")
        titles = {"marginal": "Marginal", "conditional": f"Given {plain(self.given)}"}
        for panel, (kind, title) in zip(axes, titles.items(), strict=True):
            for outcome, (colour, name) in _STYLES.items():
                rows = self.table[self.table["stays"] == outcome]
                subjects = rows["subject"].unique()
                rows = rows[rows["subject"].isin(subjects[_evenly(len(subjects), MAX_PATHS)])]
                breaks = np.flatnonzero(rows["subject"].ne(rows["subject"].shift()))
                path = (np.insert(rows[each].to_numpy(dtype=float), breaks, np.nan) for each in ("position", kind))
                panel.plot(*path, color=colour, linewidth=0.8, alpha=0.7, label=f"always {name} ({len(subjects):,})")
            panel.set(ylim=(-0.02, 1.02), title=title)
            label_ticks(panel.xaxis, times["time"].tolist(), times["position"], most=8)
        axes[0].set_ylabel(f"Probability of {plain(self.label)}" if self.label else "Probability")
        axes[0].legend(title="Stayers", fontsize="small")
        return self
