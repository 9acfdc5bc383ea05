"""make_scorer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.metadata_routing import MetadataRequest

from sklong._messages import check_choice, check_flag, listing
from sklong._notes import warn
from sklong.metrics import _measures
from sklong.metrics._forecasts import forecasts
from sklong.metrics._horizon import check_horizon

# name -> (measure, sign, whether it takes probabilities)
_METRICS = {
    "roc_auc": (_measures.auroc, 1, True),
    "neg_log_loss": (_measures.log_loss, -1, True),
    "neg_brier_score": (_measures.brier, -1, True),
    "epcp": (_measures.epcp, 1, True),
    "neg_rps": (_measures.rps, -1, True),
    "r2": (_measures.r2, 1, False),
    "neg_mean_squared_error": (_measures.mean_squared_error, -1, False),
}
_METADATA = ("sample_weight", "groups", "time")


@dataclass(repr=False, unsafe_hash=True)
class _Scorer:
    metric: str
    conditional: bool
    requests: dict[str, bool | str | None] = field(default_factory=dict, hash=False)  # those that are not True
    horizon: int = 1

    def __call__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, time: Any = None
    ) -> float:
        measure, sign, takes_probabilities = _METRICS[self.metric]
        scores = []
        for forecast in forecasts(estimator, X, y, self.conditional, groups, time, self.horizon):
            if takes_probabilities != (forecast.classes is not None):
                kind = "classifier" if takes_probabilities else "regressor"
                raise ValueError(f"The metric {self.metric!r} needs a {kind}. Choose another metric.")
            known = forecast.known
            weight = np.ones(len(known)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
            scores.append(measure(forecast.take(known), weight[known]) if known.any() else np.nan)
            if np.isnan(scores[-1]):
                warn(
                    f"{self.metric} is undefined for {forecast.response!r}, which does not vary in these rows, so the "
                    "score is NaN. Use larger folds.",
                    UndefinedMetricWarning,
                )
        return sign * float(np.mean(scores))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        for name in _METADATA:
            request.score.add_request(param=name, alias=self.requests.get(name, True))
        return request

    def set_score_request(self, **requests: bool | str | None) -> "_Scorer":
        """Choose what metadata routing passes as ``sample_weight``, ``groups`` and ``time``, each True by default.

        As in scikit-learn, False passes nothing, a name passes the metadata of that name, and None refuses it.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs metadata routing. Call sklearn.set_config(enable_metadata_routing=True)."
            )
        if unknown := [name for name in requests if name not in _METADATA]:
            raise TypeError(f"This scorer takes {listing(_METADATA)}, but not {listing(unknown)}.")
        for name, alias in requests.items():
            MetadataRequest(owner=repr(self)).score.add_request(param=name, alias=alias)  # refuses a bad alias
        self.requests = self.requests | requests
        return self

    @property
    def _score_func(self) -> Any:  # TunedThresholdClassifierCV asks for this
        raise AttributeError(
            f"{self!r} scores probabilities or means, which no decision threshold changes, so it cannot tune one. Use "
            'a score of predicted labels, such as scoring="balanced_accuracy".'
        )

    def _accept_sample_weight(self) -> bool:  # a search asks this of each scorer in a dict
        return True

    def __repr__(self) -> str:
        horizon = f", horizon={self.horizon}" if self.horizon > 1 else ""
        return f"make_scorer({self.metric!r}, conditional={self.conditional}{horizon})"

    def __reduce__(self) -> tuple[Any, ...]:
        # A stored search names only the public function.
        return make_scorer, (self.metric, self.conditional), {"requests": self.requests, "horizon": self.horizon}


def make_scorer(metric: str, conditional: bool = False, *, horizon: int = 1) -> Callable[..., float]:
    """A scorer of marginal or conditional predictions, averaged over responses. Greater is better.

    It sees through Pipelines, searches and ``DichotomizedClassifier``, and skips rows with no outcome or no prediction.

    Parameters
    ----------
    metric : str
        For classifiers ``"roc_auc"`` (with several classes, the mean of each against the rest), ``"neg_log_loss"``,
        ``"neg_brier_score"``, ``"epcp"`` (the mean probability given to the outcome) or ``"neg_rps"`` (the ranked
        probability score). For regressors ``"r2"`` or ``"neg_mean_squared_error"``.
    conditional : bool, default=False
        Score one-step forecasts, which also use each subject's outcomes at strictly earlier waves.
    horizon : int, default=1
        Conditional forecasts use only the outcomes at least this many waves earlier, be they in y or remembered from
        the training data.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``, for any ``scoring`` argument. Under metadata routing it takes
        ``sample_weight``, ``groups`` and ``time``, unless its ``set_score_request`` says otherwise.

    Examples
    --------
    >>> from sklong import GEEClassifier
    >>> from sklong.datasets import load_ohio
    >>> from sklong.metrics import make_scorer
    >>> df = load_ohio()
    >>> gee = GEEClassifier(subject="id", time="age", formula="age + smoke", corr="ar1").fit(df, df["wheeze"])
    >>> make_scorer("roc_auc", conditional=True)(gee, df, df["wheeze"]) > make_scorer("roc_auc")(gee, df, df["wheeze"])
    True
    """
    check_choice("metric", metric, _METRICS)
    check_flag("conditional", conditional)
    check_horizon(horizon, conditional)
    return _Scorer(metric, bool(conditional), horizon=int(horizon))


make_scorer.__module__ = "sklong.metrics"
