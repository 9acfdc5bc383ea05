"""Pictures of a categorical outcome's states: who is in each by wave, and who moves where."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from sklong._arrays import sum_by
from sklong._data.new_rows import read_new
from sklong._data.panel import Panel
from sklong._data.waves import planned_waves
from sklong._messages import listing, show
from sklong._models.transition.histories import history_codes
from sklong._models.transition.labels import history_name, state_names
from sklong._models.transition.prediction import Predictor
from sklong._protocol import Model
from sklong._public import public
from sklong.inference._diagnostics import with_data
from sklong.plotting._canvas import axes_for, label_ticks, plain, pyplot

MAX_HISTORIES = 100


def _read(estimator: Any, X: Any, y: Any, response: Any, groups: Any, time: Any) -> tuple[Model, Panel, int]:
    """The model, its panel of X and y, and the response's position."""
    pyplot()
    model, X, y = with_data(estimator, X, y)
    if not is_classifier(model.estimator):
        raise ValueError(f"States are the classes of a classifier, but {model.name} is a regressor.")
    names = model.responses
    if str(response) not in names and (response is not None or len(names) > 1):
        raise ValueError(f"response must be one of {listing(names)}; got {show(response)}.")
    if y is None:
        raise ValueError("This plot needs the outcomes. Pass y.")
    panel = read_new(model.schema, X, keyed=True, observed=y, groups=groups, time=time)
    return model, panel, 0 if response is None else names.index(str(response))


@public("sklong.plotting")
class OccupancyDisplay:
    """The share of subjects in each state by wave: observed, and as a classifier's marginal predictions have it.

    Both are unweighted means over the rows with an outcome. If subjects leave the study because of their state, the
    observed shares describe those who stay, and part from the fitted ones even under the right model.

    Parameters
    ----------
    observed, fitted : DataFrame
        Waves by states.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import TransitionClassifier
    >>> from sklong.datasets import load_koch
    >>> from sklong.plotting import OccupancyDisplay
    >>> df = load_koch().assign(wave=lambda df: df["day"].rank(method="dense"))
    >>> model = TransitionClassifier(subject="id", time="wave", formula="1").fit(df, df["y"])
    >>> OccupancyDisplay.from_estimator(model, df, df["y"]).fitted.shape
    (4, 3)
    """

    def __init__(self, observed: pd.DataFrame, fitted: pd.DataFrame) -> None:
        self.observed = observed
        self.fitted = fitted

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        response: Any = None,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
    ) -> "OccupancyDisplay":
        """Plot for the rows X and outcomes y, at the waves seen in ``fit``. ``response`` picks a column of y."""
        model, panel, j = _read(estimator, X, y, response, groups, time)
        waves = planned_waves(model.schema["grid"])[0].rename(model.schema["grid"]["name"])
        states = pd.Index((model.schema["target"]["classes"] or [])[j], name=model.responses[j])
        at = np.isin(panel.wave, np.arange(len(waves))) & ~np.isnan(panel.y[:, j])
        if not at.any():
            raise ValueError(f"No row has an outcome at a wave seen in fit ({listing(waves)}). Check X and y.")
        shares = panel.y[:, [j]] == np.arange(len(states)), model.marginal(panel, model.uncertain[0])[j]
        tables = [pd.DataFrame(part[at], columns=states).groupby(panel.wave[at].astype(int)).mean() for part in shares]
        observed, fitted = (table.set_axis(waves[table.index]) for table in tables)
        return cls(observed, fitted).plot(ax)

    def plot(self, ax: Any = None) -> "OccupancyDisplay":
        """Draw on one Axes, or on a new figure."""
        ax, at = axes_for(self, ax, (6.4, 4)), np.arange(len(self.fitted))
        for k, name in enumerate(state_names(self.fitted.columns)):
            ax.plot(at, self.fitted.iloc[:, k], "-", color=f"C{k}", label=plain(name))
            ax.plot(at, self.observed.iloc[:, k], "o", color=f"C{k}", clip_on=False)
        ax.set(xlabel=plain(self.fitted.index.name or "wave"), ylabel="Share of subjects", ylim=(0, 1))
        ax.set_title("Fitted (lines) and observed (points)")
        label_ticks(ax.xaxis, self.fitted.index)
        ax.legend(title=plain(self.fitted.columns.name or "state"), loc="upper left", bbox_to_anchor=(1, 1))
        return self


@public("sklong.plotting")
class TransitionsDisplay:
    """A heat map of a transition model's moves, from each history to each next state.

    Parameters
    ----------
    fitted : DataFrame
        Histories, oldest state first, by next states: the unweighted mean probability among the rows at risk.
    counts : DataFrame
        The same for the number of such moves seen.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import TransitionClassifier
    >>> from sklong.datasets import load_cav
    >>> from sklong.plotting import TransitionsDisplay
    >>> df = load_cav()
    >>> model = TransitionClassifier(subject="id", time="visit", formula="donor_age").fit(df, df["state"])
    >>> TransitionsDisplay.from_estimator(model, df, df["state"]).counts.loc["1"].tolist()
    [1367, 204, 44, 148]
    """

    def __init__(self, fitted: pd.DataFrame, counts: pd.DataFrame) -> None:
        self.fitted = fitted
        self.counts = counts

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        response: Any = None,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
    ) -> "TransitionsDisplay":
        """Plot the moves between consecutive waves of X and y. ``response`` picks a column of y."""
        model, panel, j = _read(estimator, X, y, response, groups, time)
        if not hasattr(model.estimator, "transition_proba"):
            raise ValueError(f"This plot is for a TransitionClassifier; got {model.name}.")
        names, state = state_names((model.schema["target"]["classes"] or [])[j]), panel.y[:, j]
        steps = np.flatnonzero((np.diff(panel.subject) == 0) & (np.diff(panel.wave) == 1) & ~np.isnan(np.diff(state)))
        own = Predictor.stored(model.schema, model.state, model.uncertain[0]).responses[j]
        codes = history_codes(state, panel.subject, panel.wave, len(names), own.chain["order"])[steps]
        histories, which = np.unique(codes, return_inverse=True)
        if not 0 < len(histories) <= MAX_HISTORIES:
            raise ValueError(
                f"These rows have moves from {len(histories):,} histories; this plot shows 1 to {MAX_HISTORIES}. "
                "Pass subjects seen at consecutive waves, or lower the order."
            )
        x, seen = panel.matrix(own.coding)[steps], 1.0 * (state[steps + 1, None] == np.arange(len(names)))
        fitted = [own.next_states(x[codes == code], slice(code, code + 1)).mean(axis=0)[0] for code in histories]
        axes = pd.Index([history_name(code, names) for code in histories]), pd.Index(names, name=model.responses[j])
        counts = sum_by(which, seen, len(histories)).astype(int)
        return cls(pd.DataFrame(fitted, *axes), pd.DataFrame(counts, *axes)).plot(ax)

    def plot(self, ax: Any = None) -> "TransitionsDisplay":
        """Draw on one Axes, or on a new figure."""
        height, width = self.fitted.shape
        ax = axes_for(self, ax, (min(2.5 + width, 12), min(1.6 + 0.5 * height, 14)))
        image, name = ax.imshow(self.fitted, cmap="Blues", vmin=0, vmax=1, aspect="auto"), self.fitted.columns.name
        ax.set(title="Fitted probability (moves seen)", xlabel=f"Next {plain(name or 'state')}", ylabel="From")
        label_ticks(ax.xaxis, self.fitted.columns, most=25)
        label_ticks(ax.yaxis, self.fitted.index, most=50)
        for (row, column), value in np.ndenumerate(self.fitted.to_numpy()) if height <= 40 and width <= 10 else ():
            seen = self.counts.to_numpy()[row, column]
            text, colour = f"{value:.2f} ({seen:,})" if value or seen else "", "white" if value > 0.6 else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
        return self
