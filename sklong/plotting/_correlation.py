"""CorrelationDisplay."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._public import public
from sklong.inference._diagnostics import standardised, with_data
from sklong.plotting._canvas import axes_for, label_ticks, plain

MAX_WAVES = 200


@public("sklong.plotting")
class CorrelationDisplay:
    """A GEE or QLS fit's working correlation, beside the correlation of its Pearson residuals.

    Parameters
    ----------
    working, empirical : DataFrame
        Waves by waves. Each empirical entry uses the subjects seen at both waves.

    Attributes
    ----------
    ax_, figure_ : array of two matplotlib Axes, and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import CorrelationDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> CorrelationDisplay.from_estimator(gee, df, df["wheeze"]).empirical.iloc[0].round(2).tolist()
    [1.0, 0.35, 0.31, 0.32]
    """

    def __init__(self, working: pd.DataFrame, empirical: pd.DataFrame) -> None:
        self.working = working
        self.empirical = empirical

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, groups: Any = None, time: Any = None, ax: Any = None
    ) -> "CorrelationDisplay":
        """Plot for the rows X and outcomes y, at the waves seen in ``fit``."""
        model, X, y = with_data(estimator, X, y)
        waves = model.estimator.waves_.rename(model.schema["grid"]["name"])
        if len(waves) > MAX_WAVES:
            raise ValueError(f"There are {len(waves):,} waves, and the limit for this plot is {MAX_WAVES}. Group them.")
        panel, error, spread = standardised(model, X, y, groups, time)
        fitted = np.isin(panel.wave, np.arange(len(waves)))
        wide = np.full((panel.n_subjects, len(waves)), np.nan)
        wide[panel.subject[fitted], panel.wave[fitted].astype(int)] = (error / spread)[fitted]
        working = pd.DataFrame(model.estimator.working_correlation_, index=waves, columns=waves)
        return cls(working, pd.DataFrame(wide, columns=waves).corr(min_periods=3)).plot(ax)

    def plot(self, ax: Any = None) -> "CorrelationDisplay":
        """Draw on two Axes, within one, or on a new figure."""
        tables = {"Working correlation": self.working, "Correlation of residuals": self.empirical}
        for panel, (title, table) in zip(axes_for(self, ax, (9.5, 4.3), 2), tables.items(), strict=True):
            image = panel.imshow(table, cmap="RdBu_r", vmin=-1, vmax=1)
            panel.set(title=title, xlabel=plain(table.index.name or "wave"))
            label_ticks(panel.xaxis, table.columns)
            label_ticks(panel.yaxis, table.index)
            for (row, column), value in np.ndenumerate(table.to_numpy()) if len(table) <= 8 else ():
                text, colour = "" if np.isnan(value) else f"{value:.2f}", "white" if abs(value) > 0.6 else "black"
                panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        panel.figure.colorbar(image, cax=panel.inset_axes([1.04, 0, 0.04, 1]))
        return self
