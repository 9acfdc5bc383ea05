"""The binary and the general kind of outcome, for GEE and QLS alike."""

from dataclasses import replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._base.predictors import PanelClassifier, PanelRegressor, two_columns
from sklong._data import ranges
from sklong._data.panel import Panel
from sklong._data.reading import Spec
from sklong._messages import check_choice, check_number
from sklong._models.gee.base import MarginalEstimator


class MarginalClassifier(PanelClassifier, MarginalEstimator):
    def _family(self) -> str:
        return "bernoulli"

    def _spec(self) -> Spec:
        return replace(super()._spec(), target="binary")

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [two_columns(self._means(panel, params))]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [two_columns(self._conditional_means(panel))]


class MarginalRegressor(PanelRegressor, MarginalEstimator):
    family: str
    offset: Any
    exposure: Any
    trials: Any
    dispersion: float | None

    def _family(self) -> str:
        check_choice("family", self.family, ("gaussian", "poisson", "negative_binomial", "gamma", "binomial"))
        return self.family

    def _spec(self) -> Spec:
        spec = super()._spec()
        if self.exposure is not None and self._link() != "log":
            raise ValueError(
                f'exposure needs the log link, but the link is {self._link()!r}. Set family="poisson" or link="log", '
                "or give a column that is already on the link's scale as offset=."
            )
        if self.trials is not None and self.family != "binomial":
            raise ValueError(f'trials applies only to family="binomial", but the family is {self.family!r}.')
        if self.dispersion is not None:
            check_number("dispersion", self.dispersion, 0)
            if self.family != "negative_binomial":
                raise ValueError('dispersion applies only to family="negative_binomial". To fix φ, use scale=.')
        return replace(spec, numbers={"offset": self.offset, "exposure": self.exposure, "trials": self.trials})

    def _learn_outcome(self, panel: Panel) -> None:
        self._state["successes"] = self.trials is not None and ranges.holds_successes(panel)

    def _outcome(self, panel: Panel) -> Array:
        y = panel.y[:, 0]
        if self._state["successes"]:
            return ranges.proportions(panel, y)
        ranges.check_family(panel, y, self._state["family"])
        return y

    def _offset(self, panel: Panel) -> Array | None:
        parts = [part for part in (super()._offset(panel), panel.numbers.get("offset")) if part is not None]
        if "exposure" in panel.numbers:
            parts.append(np.log(ranges.positive(panel, "exposure")))
        return np.sum(parts, axis=0) if parts else None

    def _trials(self, panel: Panel) -> Array | None:
        return ranges.positive(panel, "trials") if "trials" in panel.numbers else None

    def _scoring_target(self, X: Any, y: Any) -> Any:
        return ranges.scored_proportions(self._schema, X, y) if self._state["successes"] else y

    def _marginal(self, panel: Panel, params: Array) -> list[Array]:
        return [self._means(panel, params)]

    def _conditional(self, panel: Panel) -> list[Array]:
        return [self._conditional_means(panel)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags
