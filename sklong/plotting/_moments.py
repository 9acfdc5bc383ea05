"""Heat maps of GMM's moment tests."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._messages import listing, show
from sklong._models.gmm.access import fitted_gmm
from sklong._public import public
from sklong.plotting._canvas import axes_for, label_ticks, plain, pyplot

MAX_PANELS = 24
MAX_LABELLED = 8  # waves, past which a cell has no room for its p-value


@public("sklong.plotting")
class MomentTestsDisplay:
    """A heat map per covariate of the correlations between residuals and covariates across waves.

    Rows are the residual's wave and columns the covariate's, so carry-over shows below the diagonal and feedback
    above it. Each cell gives the p-value of its correlation. Hatched moments are not used; grey ones cannot be tested.

    Parameters
    ----------
    moment_tests : DataFrame
        A GMM estimator's ``moment_tests_``, or its rows for some terms.

    Attributes
    ----------
    ax_, figure_ : array of matplotlib Axes, and Figure
        One Axes per term. Set by `plot`.
    images_ : list of matplotlib AxesImage
        One per term, all on one colour scale.

    Examples
    --------
    >>> from sklong import GMMRegressor
    >>> from sklong.datasets import make_gmm_panel
    >>> from sklong.plotting import MomentTestsDisplay
    >>> df = make_gmm_panel(1000, 4, types=["II", "IV"], random_state=0)
    >>> gmm = GMMRegressor(subject="id", time="wave", formula="x1 + x2").fit(df, df["y"])
    >>> [ax.get_title() for ax in MomentTestsDisplay.from_estimator(gmm).ax_]
    ['x1', 'x2']
    """

    def __init__(self, moment_tests: pd.DataFrame) -> None:
        self.moment_tests = moment_tests

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, terms: Any = None, ax: Any = None, cmap: Any = "RdBu_r"
    ) -> "MomentTestsDisplay":
        """Plot the tests of a fitted estimator.

        Parameters
        ----------
        estimator : GMMClassifier or GMMRegressor, or a Pipeline or search that ends in one
            The fit.
        terms : str or list of str, optional
            The terms to show. By default, all in ``moment_tests_``.
        ax, cmap
            As in `plot`.

        Returns
        -------
        MomentTestsDisplay
        """
        tests = fitted_gmm(estimator, "estimator").moment_tests_
        if terms is not None:
            by_term = dict(list(tests.groupby("term", sort=False)))
            terms = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
            for term in terms:
                if term not in by_term:
                    raise ValueError(f"{show(term)} has no moment tests. Choose terms among {listing(by_term, 20)}.")
            tests = pd.concat([tests[:0], *(by_term[term] for term in terms)])
        return cls(tests.copy()).plot(ax=ax, cmap=cmap)

    def plot(self, ax: Any = None, *, cmap: Any = "RdBu_r") -> "MomentTestsDisplay":
        """Draw the heat maps.

        Parameters
        ----------
        ax : matplotlib Axes or a list with one per term, optional
            A single Axes is divided among the terms. By default a new figure is made.
        cmap : str or matplotlib Colormap, default="RdBu_r"
            A diverging colour map.

        Returns
        -------
        self
        """
        plt, groups = pyplot(), list(self.moment_tests.groupby("term", sort=False))
        if not 1 <= len(groups) <= MAX_PANELS:
            raise ValueError(f"A figure holds 1 to {MAX_PANELS} covariates, not {len(groups)}. Name some in terms=.")
        panels = axes_for(self, _grid(len(groups)) if ax is None else ax, (0, 0), len(groups))
        limit = 1.3 * float(np.nanmax([0.15, *self.moment_tests["correlation"].abs()]))  # hatching shows on every cell
        colours = {"cmap": plt.get_cmap(cmap).with_extremes(bad="0.85"), "vmin": -limit, "vmax": limit}
        self.images_ = [_draw(panel, term, tests, colours) for panel, (term, tests) in zip(panels, groups, strict=True)]
        label = "Correlation\n(numbers: p-values; hatched: not used)"
        bar = max(panels, key=lambda panel: round(panel.get_position().x1, 3)).inset_axes([1.05, 0, 0.05, 1])
        bar.figure.colorbar(self.images_[0], cax=bar, label=label)
        return self


def _grid(size: int) -> list[Any]:
    columns = size if size <= 3 else int(np.ceil(np.sqrt(size)))
    rows = -(-size // columns)
    figure = pyplot().figure(figsize=(3.8 * columns + 1.2, 3.9 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, at + 1) for at in range(size)]


def _draw(ax: Any, term: Any, tests: pd.DataFrame, colours: dict[str, Any]) -> Any:
    waves = pd.Index(tests["residual_wave"].unique())
    t, s = waves.get_indexer(tests["residual_wave"]), waves.get_indexer(tests["covariate_wave"])
    correlation = np.full((len(waves), len(waves)), np.nan)
    correlation[t, s] = tests["correlation"]
    image = ax.imshow(correlation, **colours)
    for row, column, p_value, used in zip(t, s, tests["p_value"], tests["used"], strict=True):
        if not used:
            ax.add_patch(pyplot().Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, hatch="///", ec="0.15", lw=0))
        if len(waves) <= MAX_LABELLED and not np.isnan(p_value):
            text = "<.01" if p_value < 0.01 else f"{p_value:.2f}".lstrip("0")
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.9}
            ax.text(column, row, text, ha="center", va="center", size=9 if len(waves) < 6 else 7, c="black", bbox=box)
    label_ticks(ax.xaxis, waves)
    label_ticks(ax.yaxis, waves)
    ax.set(xlabel="Covariate's wave", ylabel="Residual's wave", title=plain(term))
    return image
