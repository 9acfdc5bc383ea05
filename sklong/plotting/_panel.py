"""Pictures of a panel's description."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._description.describe import describe_panel
from sklong._messages import check_choice, check_number
from sklong._public import public
from sklong.plotting._canvas import axes_for, label_ticks, plain, pyplot


def _by_group(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    if table.index.nlevels == 1:
        return [(None, table)]
    return [(label, part.droplevel(0)) for label, part in table.groupby(level=0, sort=False)]


def _legend(ax: Any, title: Any = None) -> None:
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend(title=None if title is None else plain(title), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


@public("sklong.plotting")
class PatternsDisplay:
    """The commonest patterns of attended and missed visits.

    Parameters
    ----------
    patterns : DataFrame
        The ``patterns`` of `describe_panel`, or its first rows.
    waves : Index
        The waves' labels.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong.datasets import load_pbc
    >>> from sklong.plotting import PatternsDisplay
    >>> len(PatternsDisplay.from_frame(load_pbc(), subject="id", time="visit", outcomes="hepato").patterns)
    15
    """

    def __init__(self, patterns: pd.DataFrame, waves: pd.Index) -> None:
        self.patterns = patterns
        self.waves = waves

    @classmethod
    def from_frame(cls, frame: Any, *, max_patterns: int = 15, ax: Any = None, **arguments: Any) -> "PatternsDisplay":
        """Plot for a frame. ``arguments`` are those of `describe_panel`."""
        check_number("max_patterns", max_patterns, 1, whole=True)
        found = describe_panel(frame, **arguments)
        return cls(found.patterns.head(max_patterns), found.by_wave.index.unique(level=-1)).plot(ax)

    def plot(self, ax: Any = None) -> "PatternsDisplay":
        """Draw on ``ax``, or on a new figure."""
        ax = axes_for(self, ax, (7, 1.6 + 0.28 * len(self.patterns)))
        seen = np.array([[mark == "X" for mark in pattern] for pattern in self.patterns.index])
        edges = [np.arange(size + 1) - 0.5 for size in seen.shape[::-1]]
        ax.pcolormesh(*edges, seen, cmap="Blues", vmin=-0.15, vmax=1.4, edgecolor="white", linewidth=0.5)
        counts = zip(self.patterns["subjects"], self.patterns["share"], strict=True)
        ax.set_yticks(range(len(seen)), [f"{n:,} ({share:.0%})" for n, share in counts])
        label_ticks(ax.xaxis, list(self.waves))
        ax.set(ylim=(len(seen) - 0.5, -0.5), xlabel=plain(self.waves.name), ylabel="Subjects")
        ax.set_title("Visits attended (dark) and missed (light)")
        return self


@public("sklong.plotting")
class MeansDisplay:
    """An outcome's mean, prevalence or shares of categories over time, with bars of 1.96 standard errors.

    Parameters
    ----------
    by_wave : DataFrame
        The ``by_wave`` of `describe_panel`.
    outcome : str
        The outcome to show.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import MeansDisplay
    >>> MeansDisplay.from_frame(load_ohio(), subject="id", time="age", outcome="wheeze", by="smoke").by_wave.shape
    (8, 4)
    """

    def __init__(self, by_wave: pd.DataFrame, outcome: str) -> None:
        self.by_wave = by_wave
        self.outcome = outcome

    @classmethod
    def from_frame(cls, frame: Any, *, outcome: Any, ax: Any = None, **arguments: Any) -> "MeansDisplay":
        """Plot one outcome of a frame. The other ``arguments`` are those of `describe_panel`."""
        table = describe_panel(frame, outcomes=[outcome], **arguments).by_wave
        return cls(table, str(table.columns[2]).removesuffix(": n")).plot(ax)

    def plot(self, ax: Any = None) -> "MeansDisplay":
        """Draw on ``ax``, or on a new figure."""
        table, name = self.by_wave, self.outcome
        check_choice("outcome", name, [label.removesuffix(": n") for label in map(str, table) if label.endswith(": n")])
        shown = [label for label in table if label == f"{name}: mean" or str(label).startswith(f"{name} = ")]
        ax, groups, waves = axes_for(self, ax, (7, 4)), _by_group(table), table.index.unique(level=-1)
        numeric = waves.dtype.kind in "iuf"
        at = waves.to_numpy(dtype=float) if numeric else np.arange(len(waves), dtype=float)
        for k, (group, part) in enumerate(groups):
            shift = (k - (len(groups) - 1) / 2) * 0.01 * np.ptp(at)
            for label in shown:
                mean = part[label]
                spread = part.get(f"{name}: std", np.sqrt(mean.clip(0, 1) * (1 - mean.clip(0, 1))))
                ends = [mean + sign * 1.96 * spread / np.sqrt(part[f"{name}: n"]) for sign in (-1, 1)]
                parts = [*([] if group is None else [group]), *([label] if len(shown) > 1 else [])]
                (line,) = ax.plot(at + shift, mean, "o-", label=" " + plain(tuple(parts)))
                ax.vlines(
                    at + shift, *(ends if f"{name}: std" in part else np.clip(ends, 0, 1)), color=line.get_color()
                )
        label_ticks(ax.xaxis, list(waves), at)
        title = (
            f"Mean of {name}" if f"{name}: mean" in table else f"Share with {shown[0]}" if len(shown) == 1 else "Share"
        )
        ax.set(xlabel=plain(waves.name), ylabel=plain(title))
        _legend(ax, table.index.names[0] if len(groups) > 1 else None)
        return self


@public("sklong.plotting")
class DependenceDisplay:
    """Dependence by lag: odds ratios if every outcome is binary, otherwise correlations.

    A level line suggests an exchangeable working correlation, and one that fades to nothing ar1.

    Parameters
    ----------
    dependence : DataFrame
        The ``dependence`` of `describe_panel`.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import DependenceDisplay
    >>> len(DependenceDisplay.from_frame(load_ohio(), subject="id", time="age", outcomes="wheeze").dependence)
    3
    """

    def __init__(self, dependence: pd.DataFrame) -> None:
        self.dependence = dependence

    @classmethod
    def from_frame(cls, frame: Any, *, ax: Any = None, **arguments: Any) -> "DependenceDisplay":
        """Plot for a frame. ``arguments`` are those of `describe_panel`."""
        return cls(describe_panel(frame, **arguments).dependence).plot(ax)

    def plot(self, ax: Any = None) -> "DependenceDisplay":
        """Draw on ``ax``, or on a new figure."""
        table = self.dependence.dropna(subset="correlation")
        if not len(table):
            raise ValueError("No numeric, binary or ordered outcome varies at two waves, so there is nothing to plot.")
        ax, ratios = axes_for(self, ax, (7, 4)), bool(table["odds_ratio"].notna().all())
        codes, labels = table.droplevel("lag").index.to_flat_index().factorize()
        for code, label in enumerate(labels):
            part = table["odds_ratio" if ratios else "correlation"][codes == code]
            ax.plot(part.index.get_level_values("lag"), part, "o-", label=" " + plain(label))
        ax.axhline(float(ratios), color="0.6", linewidth=1)
        ax.set(xlabel="Lag, in waves", ylabel="Odds ratio" if ratios else "Correlation")
        ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
        if ratios:
            ax.set_yscale("log")
            ax.yaxis.set_major_locator(pyplot().LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_locator(pyplot().NullLocator())
        _legend(ax)
        return self
