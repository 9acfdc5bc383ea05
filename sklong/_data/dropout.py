"""Dropout: what the user declares, and the planned visits that it needs."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklong._arrays import Array, run_rows
from sklong._data import values
from sklong._data.coding import Columns, apply_coding, fit_coding
from sklong._data.formulas import formula_columns
from sklong._data.frames import column
from sklong._data.panel import Attrition, Panel
from sklong._data.schedule import at_planned_times
from sklong._messages import check_choice, check_number, show
from sklong._public import public
from sklong._storage import Stored

PREVIOUS = "previous"


@public("sklong")
class Dropout(Stored, BaseEstimator):
    """A logistic model of staying in the study, whose inverse probabilities weight the estimating equations.

    Pass it as an estimator's ``dropout``. The estimates are then valid if leaving depends only on what the formula
    names, and their standard errors allow for the estimated weights. A subject has dropped out after its last observed
    outcome. Missed visits may be absent rows, or rows with an empty outcome.

    Parameters
    ----------
    formula : str, default="previous"
        Covariates of still being in the study at a wave. ``previous`` is the last outcome seen before it: 1 for the
        event, if it is binary. With several responses it stands for them all, and ``previous_pain`` for one.
    level : {"observation", "subject"}, default="observation"
        Weight each row by one over the probability of staying until then, or each subject by one over the probability
        of its whole pattern. The first is usually the more precise; the second needs no covariates of missed visits.
    max_weight : float, optional
        Larger weights are cut to this, which trades variance for some bias.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). Analysis of semiparametric regression models for repeated outcomes in the
    presence of missing data. Journal of the American Statistical Association 90, 106-121.

    Examples
    --------
    >>> from sklong import Dropout, GEERegressor
    >>> from sklong.datasets import load_pbc
    >>> df = load_pbc().query("visit <= 5")
    >>> gee = GEERegressor(subject="id", time="visit", formula="C(visit)", dropout=Dropout("previous + age"))
    >>> gee.fit(df, df["albumin"]).dropout_params_.index.tolist()
    ['Intercept', 'previous', 'age']
    """

    def __init__(self, formula: str = PREVIOUS, *, level: str = "observation", max_weight: float | None = None) -> None:
        self.formula = formula
        self.level = level
        self.max_weight = max_weight


def check_dropout(dropout: Any, cov_type: str) -> None:
    if not isinstance(dropout, Dropout):
        raise ValueError(f'dropout must be a sklong.Dropout, such as Dropout("previous"); got {show(dropout)}.')
    check_choice("Dropout's level", dropout.level, ("observation", "subject"))
    if dropout.max_weight is not None:
        check_number("max_weight", dropout.max_weight, 1)
    if cov_type == "model":
        raise ValueError('Model-based standard errors do not allow for dropout weights. Use cov_type="robust".')


@dataclass(frozen=True)
class _Visits:
    """Each subject's planned visits from its first outcome on, and where X has a row for each."""

    frame: pd.DataFrame
    panel: Panel
    subject: Array
    wave: Array
    source: Array  # the row of X, or -1
    seen: Array  # the row of the panel, or -1

    def rebuilt(self, labels: list[Hashable], wanted: Array, need: str) -> pd.DataFrame:
        """Columns of X at the `wanted` visits. `need` says who needs them, and the cures."""
        return pd.DataFrame({label: self._column(label, wanted, need) for label in labels}, pd.RangeIndex(wanted.sum()))

    def _known(self, label: Hashable, series: pd.Series) -> Array:
        """Where X has a value. At a missed visit, blank text and an exposure or trials of 0 only fill the cell."""
        known, numbers = series.notna().to_numpy(), self.panel.schema["numbers"]
        if label in (numbers.get("exposure"), numbers.get("trials")) and values.is_numeric(series):
            known = known & (values.numbers(series, str(label)) != 0)
        elif not values.is_numeric(series) and not values.blank_cells(series.iloc[self.panel.rows], []).any():
            known = known & ~values.blank_cells(series, [])
        return (self.source >= 0) & known[self.source]

    def _groups(self) -> Iterator[Array]:
        """The sets of visits that may share a column's value. The last holds a stepped wedge's treatment."""
        yield self.subject
        yield self.wave
        if (cluster := self.panel.cluster) is not None:
            yield pd.factorize(cluster.codes[self.subject].astype(np.int64) * self.panel.n_waves + self.wave)[0]

    def _column(self, label: Hashable, wanted: Array, need: str) -> Any:
        series = column(self.frame, label)
        given = np.flatnonzero(self._known(label, series))
        at = np.full(len(self.source), -1)
        at[given] = self.source[given]
        if not (at[wanted] < 0).any():
            return series.array.take(at[wanted])
        codes = pd.factorize(series)[0]
        for group in self._groups():
            one = np.full(group.max() + 1, -1)
            one[group[given]] = at[given]
            if (codes[one[group[given]]] == codes[at[given]]).all() and (one[group[wanted]] >= 0).all():
                return series.array.take(np.where(at < 0, one[group], at)[wanted])
        schema = self.panel.schema
        if label == schema["time"]:  # actual times differ, or nobody has a row: take the planned one
            own, planned = series.array.take(at[wanted]), self.panel.waves[self.wave[wanted]]
            return np.where(at[wanted] < 0, np.asarray(planned), np.asarray(own))
        first = int(np.argmax(wanted & (at < 0)))
        raise ValueError(
            f"Column {show(label)} is not known for subject {show(self.panel.ids[self.subject[first]])} at the missed "
            f"visit {show(self.panel.waves[self.wave[first]])}, and cannot be rebuilt, as it is constant neither "
            f"within subjects nor within waves. {need}"
        )


def read_attrition(
    dropout: Dropout,
    frame: pd.DataFrame,
    panel: Panel,
    subject: Array,
    wave: Array,
    listed: Array,
    correlated: bool,
    across: bool,
) -> Attrition:
    """`subject` and `wave` code all rows of X, and `listed` marks those whose weight is not 0.

    The working correlation may tie a subject's rows (`correlated`), and also those of different subjects (`across`).
    """
    if not (panel.schema["has_subject"] and panel.schema["has_time"]):
        raise ValueError("dropout= needs to know who missed which visit. Name the keys in subject= and time=.")
    panel.require_common_waves("dropout=")
    # A wave with no outcome at all, as one not yet reached, is no chance to stay or leave. Steps count the others.
    held = np.bincount(panel.wave, minlength=panel.n_waves) > 0
    step = np.cumsum(held) - 1
    entry, last = step[panel.wave[panel.starts[:-1]]], step[panel.wave[panel.starts[1:] - 1]]
    sizes = held.sum() - entry
    origin = np.cumsum(sizes) - sizes - entry  # a subject's visit at step t is number origin + t
    owner, planned = np.repeat(np.arange(panel.n_subjects), sizes), run_rows(entry, sizes)
    code = np.full(subject.max() + 1, -1)
    code[subject[panel.rows]] = panel.subject
    rows = np.flatnonzero(listed & (code[subject] >= 0) & held[wave] & (step[wave] >= entry[code[subject]]))
    source, seen = np.full((2, len(owner)), -1)
    source[origin[code[subject[rows]]] + step[wave[rows]]] = rows
    seen[origin[panel.subject] + step[panel.wave]] = np.arange(len(panel))
    visits = _Visits(frame, panel, owner, np.flatnonzero(held)[planned], source, seen)

    stays = planned <= last[owner]
    if across and dropout.level == "subject" and not stays.all():
        raise ValueError(
            'Dropout(level="subject") is biased under a correlation between subjects, where each one\'s share depends '
            'on who else stays. Use level="observation", or a correlation within subjects only, such as '
            'corr="exchangeable"; the standard errors still allow for cluster=.'
        )
    at_risk = (planned > entry[owner]) & (planned <= last[owner] + 1)
    columns = _staying_terms(dropout.formula, visits, at_risk) if at_risk.any() else Columns([], False, [])
    full = None
    if correlated and dropout.level == "observation" and not stays.all():
        full = _planned_panel(visits, across)
    return Attrition(owner, seen, at_risk, stays, columns, full)


def _staying_terms(formula: str, visits: _Visits, at_risk: Array) -> Columns:
    panel, names = visits.panel, [PREVIOUS]
    if len(panel.responses) > 1 and isinstance(formula, str):
        names = [PREVIOUS + "_" + re.sub(r"\W", "_", name) for name in panel.responses]
        formula = re.sub(rf"\b{PREVIOUS}\b", f"({' + '.join(names)})", formula)
    labels = formula_columns(formula, visits.frame, "Dropout's formula", names)
    if clash := [name for name in names if name in labels and name in visits.frame.columns]:
        raise ValueError(
            f"Dropout's formula keeps the name {clash[0]!r} for the last outcome. Rename that column of X."
        )
    need = "The dropout model needs it there. Supply the missed visits as rows with an empty outcome, or leave it out."
    data = visits.rebuilt([label for label in labels if label not in names], at_risk, need)
    if panel.schema["time"] in data and "planned_times" in panel.schema["grid"]:
        data = at_planned_times(data, panel.schema["time"], panel.schema["grid"])
    before = np.maximum.accumulate(visits.seen)[np.flatnonzero(at_risk) - 1]
    for j, name in enumerate(names):
        data[name] = _last_outcomes(panel, j)[before]
    return fit_coding(data, labels, formula, True)[1]


def _last_outcomes(panel: Panel, response: int) -> Any:
    """A response at each row, carried forward over its empty cells; before its first, the median."""
    y, classes = panel.y[:, response], panel.schema["target"]["classes"]
    if np.isnan(y).any():
        y = pd.Series(y).groupby(panel.subject).ffill().fillna(np.floor(np.nanmedian(y))).to_numpy()
    if classes is None:
        return y / panel.numbers["trials"] if "trials" in panel.numbers and y.max() > 1 else y
    if len(labels := classes[response]) == 2:
        return y
    numeric = labels.dtype.kind in "iuf" and panel.schema["target"]["kind"] == "ordinal"
    return labels[y.astype(int)] if numeric else pd.Categorical.from_codes(y.astype(int), pd.Index(labels))


def _planned_panel(visits: _Visits, across: bool) -> Panel:
    """The panel with a row for each missed visit too, whose outcomes are NaN."""
    panel, schema, everywhere = visits.panel, visits.panel.schema, np.ones(len(visits.seen), dtype=bool)
    need = (
        "Weighting by observation under a working correlation needs it there. Supply the missed visits as rows with "
        'an empty outcome, use corr="independence", or weight by subject with Dropout(level="subject")'
        f"{' and a correlation within subjects only' if across else ''}."
    )
    columns = {}
    for name, coding in schema["codings"].items():
        data = visits.rebuilt(list(coding["levels"]), everywhere, need)
        if name in schema.get("on_schedule", ()):
            data = at_planned_times(data, schema["time"], schema["grid"])
        columns[name] = apply_coding(coding, data)
    data = visits.rebuilt(list(schema["numbers"].values()), everywhere, need)
    latest, seen = np.maximum.accumulate(visits.seen), visits.seen >= 0
    return replace(
        panel,
        rows=np.where(visits.source >= 0, visits.source, panel.rows[latest]),
        order=np.arange(len(seen)),
        columns=columns,
        numbers={role: values.numbers(data[label], role).astype(float) for role, label in schema["numbers"].items()},
        subject=visits.subject,
        wave=visits.wave,
        new_times=np.where(seen, panel.time[latest], schema["grid"]["times"][visits.wave]),
        y=np.where(seen[:, None], panel.y[latest], np.nan),
        weight=None if panel.weight is None else panel.weight[latest],
    )
