"""A fit's summary, as text and as HTML."""

import textwrap
from html import escape

import numpy as np
import pandas as pd

from sklong._public import public
from sklong._storage import Stored


@public("sklong")
class Summary(Stored):
    """What an estimator's ``summary`` returns. It prints as text and renders in a notebook.

    Attributes
    ----------
    title : str
        The model.
    facts : dict of str to str
        The data, the model's settings and its fit.
    table : DataFrame
        One row per term: ``estimate, std_error, statistic, p_value, conf_low, conf_high``.
    notes : list of str
        What a reader of the table must know, the fit's warnings included.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke").fit(df, df["wheeze"])
    >>> gee.summary(exponentiate=True).table["estimate"].round(2).to_dict()
    {'Intercept': 0.15, 'age': 0.89, 'smoke': 1.31}
    """

    _more: dict[str, pd.DataFrame] = {}  # noqa: RUF012 - further tables by heading; replaced, never changed

    def __init__(self, title: str, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> None:
        self.title = title
        self.facts = facts
        self.table = table
        self.notes = notes

    def _cells(self) -> pd.DataFrame:
        cells = self.table.map(_number)
        cells["p_value"] = self.table["p_value"].map(lambda p: "<0.0001" if p < 1e-4 else _number(p, small=0.0))
        return cells

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"": self._cells().rename_axis([None] * self.table.index.nlevels), **self._more}

    def __repr__(self) -> str:
        return as_text(self.title, self.facts, self._tables(), self.notes)

    def _repr_html_(self) -> str:
        return as_html(self.title, self.facts, self._tables(), self.notes)


def as_text(title: str, facts: dict[str, str], tables: dict[str, pd.DataFrame], notes: list[str]) -> str:
    """No table hides a row or a column."""
    width, lines = max(map(len, facts), default=0), [title]
    for name, value in facts.items():
        first = f"  {name:<{width}}  "
        lines += textwrap.wrap(
            value, 120, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
        )
    with pd.option_context("display.max_colwidth", None):
        for heading, table in tables.items():
            lines += ["", *[heading][: bool(heading)], table.to_string()]
    if notes:
        lines += ["", *(textwrap.fill(note, 110, initial_indent="- ", subsequent_indent="  ") for note in notes)]
    return "\n".join(lines)


def as_html(title: str, facts: dict[str, str], tables: dict[str, pd.DataFrame], notes: list[str]) -> str:
    rows = "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    with pd.option_context("display.max_colwidth", None):
        body = "".join(
            f"<p>{escape(heading)}</p>" * bool(heading) + table.to_html() for heading, table in tables.items()
        )
    # The two classes stop MathJax from reading a pair of dollar signs in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>'
        f"<table>{rows}</table>{body}<ul>{items}</ul></div>"
    )


def _number(value: float, small: float = 1e-3) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or small <= abs(value) < 1e6 else f"{value:.3e}"
