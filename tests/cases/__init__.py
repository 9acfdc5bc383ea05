"""Every estimator, set up for the tests that all of them must pass.

Each module here lists `CASES`, and `CHECKED`: the instances for scikit-learn's estimator checks. It may add
`IMPOSSIBLE`, from class name to {check: why it cannot apply}.
"""

import importlib
import os
import pkgutil
from dataclasses import dataclass, field

import numpy as np
from sklearn.base import clone, is_classifier

from sklong.datasets import make_correlated_panel

KEYS = {"subject": "id", "time": "wave"}
THOROUGH = bool(os.environ.get("SKLONG_THOROUGH"))


def panel(n_subjects=150, n_waves=4, seed=0, missed=0.08):
    """Covariates x1, x2 and arm, trials n, and correlated outcomes of every kind."""
    rng = np.random.default_rng(seed)
    df = make_correlated_panel(n_subjects, n_waves, family="gaussian", corr="ar1", missed=missed, random_state=seed)
    real = df.pop("y")
    other, third = (
        0.6 * real + 0.6 * rng.normal(size=n_subjects + 1)[df["id"]] + rng.normal(size=len(df)) for _ in "ab"
    )
    n = rng.integers(30, 60, len(df))
    return df.assign(
        arm=np.array(["control", "drug", "placebo"])[df["id"] % 3],
        n=n,
        real=real,
        real2=other,
        event=(real > 0).astype(int),
        event2=(other > 0.3).astype(int),
        event3=(third > -0.3).astype(int),
        count=rng.poisson(np.exp(1.5 + 0.4 * real)),
        successes=rng.binomial(n, 1 / (1 + np.exp(-real))),
        grade=np.digitize(real, [-0.6, 0.6]),
        grade2=np.digitize(other, [-1, 0, 1]),
    )


@dataclass(frozen=True)
class Case:
    name: str
    estimator: object  # with KEYS
    y: object  # a column of `panel`, or a list of them
    extra: list = field(default_factory=list)  # columns of X besides keys and covariates
    conditional: bool = True
    tolerance: float = 1e-7  # for results that should be the same but for the solver's stopping

    def data(self, df=None):
        df = panel() if df is None else df
        return df[["id", "wave", "x1", "x2", "arm", *self.extra]], df[self.y]

    def new(self, **params):
        """A fresh copy. Arguments go to the inner estimator of a wrapper, unless that has keys of its own."""
        estimator = clone(self.estimator)
        (estimator if hasattr(estimator, "subject") else estimator.estimator).set_params(**params)
        return estimator

    @property
    def summarised(self):
        """Whether it has terms and a summary, which a forecaster around any estimator has not."""
        return hasattr(self.estimator, "summary")


def table_of(model, columns=slice(None)):
    """The numbers of a summary; none for a forecaster."""
    return model.summary().table.loc[:, columns].to_numpy() if hasattr(model, "summary") else np.empty(0)


def predictions(estimator, X, **arguments):
    """Any estimator's probabilities or means as one matrix."""
    if not is_classifier(estimator):
        return estimator.predict(X, **arguments)[:, None]
    proba = estimator.predict_proba(X, **arguments)
    return np.hstack(proba) if isinstance(proba, list) else proba


def in_turn(cases, turn, of=2):
    """Tests of code that all estimators share take a part of the cases each, unless the run is THOROUGH."""
    return list(cases) if THOROUGH else list(cases)[turn % of :: of]


def _gather(name):
    modules = [importlib.import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__)]
    return [getattr(module, name) for module in modules if hasattr(module, name)]


CASES = [case for cases in _gather("CASES") for case in cases]
CHECKED = [estimator for estimators in _gather("CHECKED") for estimator in estimators]
IMPOSSIBLE = {name: checks for reasons in _gather("IMPOSSIBLE") for name, checks in reasons.items()}
