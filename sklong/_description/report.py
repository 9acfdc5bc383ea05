"""PanelDescription."""

import pandas as pd

from sklong._public import public
from sklong._results.summary import as_html, as_text
from sklong._storage import Stored

MOST_PATTERNS = 12  # that are shown


@public("sklong")
class PanelDescription(Stored):
    """What `describe_panel` returns. It prints as text and renders in a notebook.

    Attributes
    ----------
    facts : dict of str to str
        The size of the panel, and its complete cases.
    by_wave : DataFrame
        By any group and by wave: the subjects with some outcome and their share of the group's; and each outcome's
        count, with its mean and standard deviation, its prevalence, or the share of each category.
    patterns : DataFrame
        The commonest first: X marks a wave with some outcome, and a dot one without.
    transitions : DataFrame
        Moves of each categorical outcome between consecutive waves: their count, and their share of those from a state.
    stayers : DataFrame
        Subjects who are always in one state, and their share of those seen twice or more.
    dependence : DataFrame
        By lag, to 30: the pairs of all waves, their correlation and, for a binary outcome, their odds ratio.
        A table with an empty cell has one half added to each. Ordered categories count 0, 1, 2, ...
    notes : list of str
        What an analysis must allow for, and the argument that does so.

    Examples
    --------
    >>> from sklong import describe_panel
    >>> from sklong.datasets import load_ohio
    >>> describe_panel(load_ohio(), subject="id", time="age", outcomes=["wheeze"]).patterns["subjects"].to_dict()
    {'XXXX': 537}
    """

    def __init__(
        self,
        *,
        facts: dict[str, str],
        by_wave: pd.DataFrame,
        patterns: pd.DataFrame,
        transitions: pd.DataFrame,
        stayers: pd.DataFrame,
        dependence: pd.DataFrame,
        notes: list[str],
    ) -> None:
        self.facts = facts
        self.by_wave = by_wave
        self.patterns = patterns
        self.transitions = transitions
        self.stayers = stayers
        self.dependence = dependence
        self.notes = notes

    def _tables(self) -> dict[str, pd.DataFrame]:
        more = f", the commonest {MOST_PATTERNS} of {len(self.patterns):,}" * (len(self.patterns) > MOST_PATTERNS)
        tables = {
            "By wave": self.by_wave,
            f"Patterns of attendance{more}": self.patterns.head(MOST_PATTERNS),
            "Moves between consecutive waves": self.transitions,
            "Stayers": self.stayers,
            "Dependence by lag": self.dependence.dropna(axis=1, how="all"),
        }
        return {title: table.round(3) for title, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        return as_text("Panel", self.facts, self._tables(), self.notes)

    def _repr_html_(self) -> str:
        return as_html("Panel", self.facts, self._tables(), self.notes)
