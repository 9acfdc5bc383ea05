"""What all displays share: matplotlib on demand, axes, and labels that stay text."""

from typing import Any

import numpy as np

COLOURS = {"marginal": "C0", "conditional": "C1"}


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plotting needs matplotlib. Install sklong\'s plot extra: pip install "sklong[plot]", or ".[plot]" from a '
            "clone."
        ) from error
    return plt


def plain(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return ", ".join(map(plain, label)) if isinstance(label, tuple) else str(label).replace("$", r"\$")


def axes_for(display: Any, ax: Any, size: tuple[float, float], n_panels: int | None = None) -> Any:
    """Set a display's ``ax_`` and ``figure_``. With `n_panels`, ``ax_`` is an array, and a lone `ax` is divided."""
    plt = pyplot()
    if ax is None:
        ax = plt.subplots(1, n_panels or 1, figsize=size, layout="constrained")[1]
    elif n_panels is not None and n_panels > 1 and not np.ndim(ax):
        ax.set_axis_off()
        ax = [ax.inset_axes([(k + 0.15) / n_panels, 0, 0.8 / n_panels, 1]) for k in range(n_panels)]
    if np.size(ax) != (n_panels or 1):
        raise ValueError(f"ax must be one Axes{f' or {n_panels} of them' if n_panels else ''}; got {np.size(ax)}.")
    display.ax_, display.figure_ = ax if n_panels is None else np.ravel(ax), np.ravel(ax)[0].figure
    return display.ax_


def label_ticks(axis: Any, labels: Any, positions: Any = None, most: int = 12) -> None:
    """Label at most `most` evenly chosen positions."""
    at = list(range(0, len(labels), -(-len(labels) // most)))
    texts = [plain(labels[j]).removesuffix(" 00:00:00") for j in at]
    slanted = axis.axis_name == "x" and sum(map(len, texts)) > 30
    style = {"rotation": 45, "ha": "right"} if slanted else {}
    axis.set_ticks(at if positions is None else np.asarray(positions)[at], texts, **style)
