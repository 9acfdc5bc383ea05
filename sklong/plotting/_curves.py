"""ROC and calibration curves, marginal beside conditional."""

from typing import Any, TypeVar

from sklearn.calibration import CalibrationDisplay
from sklearn.metrics import RocCurveDisplay

from sklong._arrays import Array
from sklong._messages import listing, show
from sklong._public import public
from sklong._wrappers import unwrap
from sklong.metrics._forecasts import Forecast, forecasts, has_conditional
from sklong.model_selection._folds import CONDITIONAL, MARGINAL, out_of_fold, prepare
from sklong.plotting._canvas import axes_for, plain, pyplot

Self = TypeVar("Self", bound="_Curves")


def both_forecasts(estimator: Any, X: Any, y: Any, response: Any, groups: Any, time: Any) -> dict[str, Forecast]:
    """A fitted estimator's marginal and, if it has them, conditional forecasts of one response."""
    kinds = [MARGINAL, CONDITIONAL][: 1 + has_conditional(unwrap(estimator)[0])]
    return {kind: _pick(forecasts(estimator, X, y, kind == CONDITIONAL, groups, time), response) for kind in kinds}


def _pick(options: list[Forecast], response: Any) -> Forecast:
    chosen = [forecast for forecast in options if response is None or forecast.response == str(response)]
    if len(chosen) != 1:
        raise ValueError(f"response must be one of {listing(f.response for f in options)}; got {show(response)}.")
    return chosen[0]


def of_event(forecast: Forecast, pos_label: Any) -> tuple[Array, Array, str]:
    """Whether the event happened (NaN if unknown), its probability and its name; for a regressor, the values."""
    classes = forecast.classes
    if classes is None:
        return forecast.truth, forecast.predicted, forecast.response
    if pos_label not in classes and (pos_label is not None or len(classes) > 2):
        raise ValueError(f"pos_label must be one of {listing(classes)}; got {show(pos_label)}.")
    at = 1 if pos_label is None else classes.index(pos_label)
    happened = (forecast.truth == at) + 0 * forecast.truth
    return happened, forecast.predicted[:, at], f"{forecast.response} = {classes[at]}"


class _Curves:
    def __init__(self, predictions: dict[str, tuple[Array, Array]], *, title: str | None = None) -> None:
        self.predictions = predictions
        self.title = title

    @classmethod
    def from_estimator(
        cls: type[Self],
        estimator: Any,
        X: Any,
        y: Any,
        *,
        cv: Any = None,
        response: Any = None,
        pos_label: Any = None,
        groups: Any = None,
        time: Any = None,
        ax: Any = None,
        **arguments: Any,
    ) -> Self:
        """Plot a fitted classifier's predictions for X or, with ``cv`` as in ``compare``, out-of-fold ones.

        ``response`` picks a column of y, and ``pos_label`` the class that is the event. ``arguments`` go to `plot`.
        """
        pyplot()
        if cv is None:
            found = both_forecasts(estimator, X, y, response, groups, time)
        elif time is not None:
            raise ValueError("With cv, times must be in X. Name their column in the estimator's time=.")
        else:
            data = prepare({"": estimator}, X, y, cv, groups)
            pooled = out_of_fold({"": estimator}, data, (MARGINAL, CONDITIONAL), None, 0)
            found = {kind: _pick([f for key, f in pooled.items() if key[2] == kind], response) for _, _, kind in pooled}
        if found[MARGINAL].classes is None:
            raise ValueError(f"{cls.__name__} needs a classifier.")
        events = {kind: of_event(forecast.take(forecast.known), pos_label) for kind, forecast in found.items()}
        predictions = {kind: (happened == 1, proba) for kind, (happened, proba, _) in events.items()}
        return cls(predictions, title=events[MARGINAL][2]).plot(ax, **arguments)

    def _draw(self, happened: Array, proba: Array, name: str, ax: Any, arguments: dict[str, Any]) -> Any:
        raise NotImplementedError

    def plot(self: Self, ax: Any = None, **arguments: Any) -> Self:
        """Draw on ``ax``, or on a new figure. ``arguments`` go to scikit-learn's ``from_predictions``."""
        ax = axes_for(self, ax, (5, 5))
        self.displays_ = {
            name: self._draw(*pair, plain(name), ax, arguments) for name, pair in self.predictions.items()
        }
        ax.set_title(plain(self.title or ""))
        return self


@public("sklong.plotting")
class RocCurvesDisplay(_Curves):
    """ROC curves of the marginal and the conditional probabilities.

    Parameters
    ----------
    predictions : dict
        For each curve's name, an array that is true for an event and an array of its probabilities.
    title : str, optional
        The plot's title.

    Attributes
    ----------
    displays_ : dict
        scikit-learn's own display for each curve, set by `plot`.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import RocCurvesDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1")
    >>> list(RocCurvesDisplay.from_estimator(gee, df, df["wheeze"], cv=3).displays_)
    ['marginal', 'conditional']
    """

    def _draw(self, happened: Array, proba: Array, name: str, ax: Any, arguments: dict[str, Any]) -> Any:
        display = RocCurveDisplay.from_predictions(happened, proba, name=name, ax=ax, **arguments)
        ax.set(xlabel="False positive rate", ylabel="True positive rate")
        return display


@public("sklong.plotting")
class CalibrationCurvesDisplay(_Curves):
    """Calibration curves of the marginal and the conditional probabilities, by default in ten bins of equal count.

    Parameters
    ----------
    predictions : dict
        For each curve's name, an array that is true for an event and an array of its probabilities.
    title : str, optional
        The plot's title.

    Attributes
    ----------
    displays_ : dict
        scikit-learn's own display for each curve, set by `plot`.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.plotting import CalibrationCurvesDisplay
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> CalibrationCurvesDisplay.from_estimator(gee, df, df["wheeze"], n_bins=5).title
    'wheeze = 1'
    """

    def _draw(self, happened: Array, proba: Array, name: str, ax: Any, arguments: dict[str, Any]) -> Any:
        arguments = {"n_bins": 10, "strategy": "quantile"} | arguments
        display = CalibrationDisplay.from_predictions(happened, proba, name=name, ax=ax, **arguments)
        ax.set(xlabel="Mean predicted probability", ylabel="Share of events")
        return display
