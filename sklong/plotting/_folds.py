"""FoldsDisplay."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._data.frames import as_frame, column, locate
from sklong._data.keys import positions_within
from sklong._data.ranks import row_ranks
from sklong._data.schedule import fit_waves
from sklong._public import public
from sklong._wrappers import is_search
from sklong.model_selection._folds import prepare
from sklong.plotting._canvas import axes_for, label_ticks, plain, pyplot

_ROLES = {"no row": "white", "unused": "0.85", "train": "C0", "test": "C1"}
MAX_WAVES = 500


@public("sklong.plotting")
class FoldsDisplay:
    """A splitter's folds, by subject and wave.

    Parameters
    ----------
    roles : ndarray of shape (n_folds, n_subjects, n_waves)
        0 where there is no row, 1 for an unused row, 2 for training and 3 for test.
    subjects, waves : Index
        Their labels. With clusters, a subject's is a (cluster, subject) pair.

    Attributes
    ----------
    ax_, figure_ : array of matplotlib Axes, one per fold, and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong.datasets import load_wage_panel
    >>> from sklong.model_selection import GroupTimeSplit
    >>> from sklong.plotting import FoldsDisplay
    >>> cv = GroupTimeSplit(3, subject="id", time="year", holdout="both")
    >>> FoldsDisplay.from_estimator(cv, load_wage_panel()).roles.shape
    (3, 30, 8)
    """

    def __init__(self, roles: Array, subjects: pd.Index, waves: pd.Index) -> None:
        self.roles = roles
        self.subjects = subjects
        self.waves = waves

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        subject: Any = None,
        time: Any = None,
        groups: Any = None,
        max_subjects: int = 30,
        ax: Any = None,
    ) -> "FoldsDisplay":
        """Plot the folds of a splitter, or of a search's ``cv``, for the subjects with the lowest ids.

        ``subject`` and ``time`` name columns of X, where neither the splitter nor the search's estimator does. Their
        ``cluster`` and ``schedule`` apply. With clusters, the lowest ids are taken from each in turn.
        """
        pyplot()
        (frame, named), search = as_frame(X), is_search(estimator)
        keys = {"subject": subject, "time": time}
        given = {role: column(frame, locate(frame, named, key, role)) for role, key in keys.items() if key is not None}
        groups, y = given.get("subject") if groups is None else groups, np.zeros(len(frame)) if y is None else y
        data = prepare({"": estimator} if search else {}, X, y, estimator.cv if search else estimator, groups)
        subjects, times = given.get("subject", data.subjects), given.get("time", data.times)
        if subjects is None or times is None:
            raise ValueError("The plot needs subjects and times. Name their columns in subject= and time=.")
        same_times = data.times is not None and data.times.name == times.name
        grid, wave, _ = fit_waves(times, data.schedule if same_times else None)
        if len(grid["times"]) > MAX_WAVES:
            raise ValueError(f"There are {len(grid['times']):,} waves, and the limit for this plot is {MAX_WAVES}.")
        line, labels = _lines(subjects, data.clusters, max_subjects)
        shown = line >= 0
        roles = np.zeros((len(data.splits), len(labels), len(grid["times"])), dtype=int)
        for picture, (train, test) in zip(roles, data.splits, strict=True):
            role = np.ones(len(frame), dtype=int)
            role[train], role[test] = 2, 3
            picture[line[shown], wave[shown]] = role[shown]
        return cls(roles, labels, grid["labels"].rename(grid["name"])).plot(ax)

    def plot(self, ax: Any = None) -> "FoldsDisplay":
        """Draw on one Axes per fold, within one, or on a new figure."""
        axes = axes_for(self, ax, (2 + 2 * len(self.roles), 4.5), len(self.roles))
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        colours = ListedColormap(list(_ROLES.values()))
        for number, (panel, picture) in enumerate(zip(axes, self.roles, strict=True), 1):
            panel.imshow(picture, cmap=colours, vmin=-0.5, vmax=3.5, aspect="auto", interpolation="nearest")
            panel.set(title=f"Fold {number}", xlabel=plain(self.waves.name or "wave"), yticks=[])
            label_ticks(panel.xaxis, self.waves, most=4)
        paired = isinstance(self.subjects, pd.MultiIndex)
        label_ticks(axes[0].yaxis, [f"{a}, {b}" for a, b in self.subjects] if paired else self.subjects)
        axes[0].set_ylabel(plain(", ".join(str(name or "subject") for name in self.subjects.names)))
        patches = [Patch(facecolor=colour, edgecolor="0.5", label=name) for name, colour in _ROLES.items()]
        axes[-1].legend(handles=patches[::-1], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return self


def _lines(subjects: pd.Series, clusters: pd.Series | None, most: int) -> tuple[Array, pd.Index]:
    """Each row's line in the picture, or -1, and the lines' labels."""
    cluster = np.zeros(len(subjects), dtype=int) if clusters is None else row_ranks(clusters, "cluster")
    rank = row_ranks(subjects, within=cluster)
    first = np.unique(rank, return_index=True)[1]
    chosen = np.sort(np.argsort(positions_within(cluster[first]), kind="stable")[:most])
    line, ids = pd.Index(chosen).get_indexer(pd.Index(rank)), subjects.to_numpy()[first[chosen]]
    if clusters is None:
        return line, pd.Index(ids, name=subjects.name)
    names = [clusters.name, subjects.name]
    return line, pd.MultiIndex.from_arrays([clusters.to_numpy()[first[chosen]], ids], names=names)
