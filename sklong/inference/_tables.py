"""coefficient_table."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklong._messages import check_flag
from sklong._results.table import critical_value
from sklong._wrappers import model_view
from sklong.inference._delta import warn_unconverged
from sklong.inference._terms import left_out

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}"} | {sign: "\\" + sign for sign in "&%$#_{}"}


class TextTable(pd.DataFrame):
    """A frame of text that stays text in LaTeX and Markdown, as any frame's does in HTML. It pickles as a plain one."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def __reduce__(self) -> Any:
        return pd.DataFrame, (self.to_numpy(), self.index, self.columns)

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        def text(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        return pd.DataFrame(self).map(text).rename(index=text, columns=text)

    def to_latex(self, *args: Any, **keywords: Any) -> Any:
        def escape(text: str) -> str:  # a bracket that opens a row would be read as an argument of the line break
            return re.sub(r"^([\[*])", r"{\1}", "".join(_LATEX.get(letter, letter) for letter in text))

        table = pd.DataFrame(self) if keywords.get("escape") is False else self._escaped(escape)
        keywords["escape"] = False
        return table.to_latex(*args, **keywords)

    def to_markdown(self, *args: Any, **keywords: Any) -> Any:
        """Without arguments this needs no other package."""
        table = self._escaped(lambda text: re.sub(r"([\\`*_|\[\]<>$~&])", r"\\\1", " ".join(text.splitlines())))
        if args or keywords:
            return table.to_markdown(*args, **keywords)
        lines = [["", *table.columns], ["---"] * (1 + table.shape[1]), *table.itertuples()]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def coefficient_table(fits: Any, *, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame:
    """Several models' estimates and confidence intervals side by side, as text for a paper.

    Parameters
    ----------
    fits : dict, list, or one fitted estimator, Pipeline, search or pooled result
        The models, with the headings of their columns.
    exponentiate : bool, default=False
        Give ratios, such as odds ratios, for the parameters that have one.
    level : float, default=0.95
        Confidence level.

    Returns
    -------
    DataFrame
        A row per term and a column per model, empty where a model lacks the term, and "not estimable" where it left
        the term out. Its ``to_latex``, ``to_html`` and ``to_markdown`` escape whatever in a name would be read as
        markup.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.inference import coefficient_table
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke").fit(df, df["wheeze"])
    >>> coefficient_table({"GEE": gee}, exponentiate=True).loc["smoke", "GEE"]
    '1.31 (0.93, 1.86)'
    """
    check_flag("exponentiate", exponentiate)
    critical_value(level, None)
    if not isinstance(fits, Mapping):
        fits = {f"Model {k}": fit for k, fit in enumerate(fits if isinstance(fits, list | tuple) else [fits], 1)}
    if not fits:
        raise ValueError('fits is empty. Give a dict from heading to fitted estimator, such as {"GEE": gee}.')
    columns = {}
    for name, fit in fits.items():
        model = model_view(fit)[0]
        warn_unconverged(model)
        table = model.summary(level, exponentiate).table
        cells = [_cell(*row) for row in table[["estimate", "conf_low", "conf_high"]].to_numpy()]
        gone = table.index.isin(model.params.index[left_out(model)])
        cells = ["not estimable" if out else cell for cell, out in zip(cells, gone, strict=True)]
        columns[name] = dict(zip(_row_names(table.index), cells, strict=True))
    terms = list(dict.fromkeys(term for cells in columns.values() for term in cells))
    text = [[cells.get(term, "") for cells in columns.values()] for term in terms]
    return TextTable(text, index=pd.Index(terms), columns=pd.Index(list(columns), tupleize_cols=False))


def _row_names(index: pd.Index) -> list[str]:
    """A model's only part, or its fixed effects, go by their terms alone, and so line up with other models'."""
    if not isinstance(index, pd.MultiIndex):
        return [str(label) for label in index]
    parts = [", ".join(map(str, label[:-1])) for label in index]
    plain = {"fixed", *(parts if len(set(parts)) == 1 else ())}
    return [
        str(label[-1]) if part in plain else f"{part}: {label[-1]}" for part, label in zip(parts, index, strict=True)
    ]


def _cell(estimate: float, low: float, high: float) -> str:
    """Two decimals, or as many as give the interval's width two digits."""
    width = high - low if high > low else abs(estimate)
    decimals = int(np.clip(1 - np.floor(np.log10(width)), 2, 12)) if 0 < width < np.inf else 2
    numbers = [
        f"{round(v, decimals) + 0.0:.{decimals}f}" if abs(v) < 1e7 else f"{v:.2e}" for v in (estimate, low, high)
    ]
    return numbers[0] if np.isnan(low) else "{} ({}, {})".format(*numbers)
