"""GEE beside statsmodels, geepack and plain logistic regression, with the answers checked."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.spatial.distance import squareform
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold

from benchmarks.tools import show, timed
from sklong import GEEClassifier, QLSClassifier
from sklong.datasets import load_ohio, make_correlated_panel

KEYS = {"subject": "id", "time": "wave"}
COEF = np.linspace(-0.4, 0.4, 10)
STRUCTURES = ["independence", "exchangeable", "ar1", "markov", "toeplitz", "unstructured"]
GEEPACK = """
library(geepack)
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
seconds <- system.time({
  d$id <- as.integer(factor(d$id))
  d <- d[order(d$id, d$wave), ]
  fit <- geeglm(reformulate(grep("^x", names(d), value = TRUE), "y"), binomial, d, id = id, waves = wave,
                corstr = arguments[2])
})[["elapsed"]]
cat(format(c(seconds, coef(fit), sqrt(diag(vcov(fit))), fit$geese$alpha), digits = 12))
"""


def floor(X, y):
    return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit(X.filter(like="x"), y)


def as_matrix(corr, alpha, size):
    """A peer's working correlation between all waves."""
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if corr == "independence":
        return np.eye(size)
    if corr == "unstructured":
        return alpha if np.ndim(alpha) == 2 else np.eye(size) + squareform(alpha)
    return np.where(lag == 0, 1, alpha[lag] if corr == "toeplitz" else alpha ** (1 if corr == "exchangeable" else lag))


def by_statsmodels(X, y, corr):
    """Coefficients, standard errors and the working correlation."""
    size = X["wave"].max()
    balanced = len(X) == size * X["id"].nunique()  # its quicker estimates on a grid ignore missed waves
    structures = {
        "independence": sm.cov_struct.Independence,
        "exchangeable": sm.cov_struct.Exchangeable,
        "ar1": partial(sm.cov_struct.Autoregressive, grid=balanced),
        "markov": partial(sm.cov_struct.Autoregressive, grid=False),
        "toeplitz": partial(sm.cov_struct.Stationary, max_lag=size - 1, grid=balanced),
        "unstructured": sm.cov_struct.Unstructured,
    }
    order = np.lexsort([X["wave"], X["id"].factorize()[0]])  # it takes a subject's rows in the order given
    X, y = X.iloc[order], y.iloc[order]
    model = sm.GEE(
        y.to_numpy(),
        sm.add_constant(X.filter(like="x").to_numpy()),
        X["id"].to_numpy(),
        time=X["wave"].to_numpy() - 1,
        family=sm.families.Binomial(),
        cov_struct=structures[corr](),
    )
    result = model.fit()
    return result.params, result.bse, as_matrix(corr, result.cov_struct.dep_params, size)


def by_geepack(X, y, corr):
    """Seconds and the same three; or None, with a note, where geepack gives none."""
    if corr in ("markov", "toeplitz"):
        return None
    if not shutil.which("Rscript"):
        print(f"geepack ({corr}) is skipped: R is not installed.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        X.assign(y=y).to_csv(data, index=False)
        script.write_text(GEEPACK)
        try:
            done = subprocess.run(["Rscript", script, data, corr], capture_output=True, timeout=90, check=True)
        except subprocess.SubprocessError as error:
            print(f"geepack ({corr}) is skipped: it is not installed, or it failed. {error}")
            return None
    seconds, *numbers = map(float, done.stdout.split())
    params, errors, alpha = np.split(np.array(numbers), [len(COEF) + 1, 2 * len(COEF) + 2])
    return seconds, (params, errors, as_matrix(corr, alpha, X["wave"].max()))


def difference(X, y, answer):
    """The largest difference in a coefficient or its standard error, in standard errors.

    The packages estimate some correlations by different formulas, so this is at the peer's own.
    """
    size = X["wave"].max()
    model = GEEClassifier(**KEYS, corr=answer[2][:size, :size]).fit(X, y)
    gap = (np.abs(np.array(answer[:2]) - [model.params_, model.std_errors_]) / model.std_errors_.to_numpy()).max()
    assert gap < 0.01, gap
    return gap


def against_peers(title, X, y, structures):
    rows = []
    for corr in structures:
        fits = partial(GEEClassifier(**KEYS, corr=corr).fit, X, y), partial(floor, X, y)
        ours, base = np.min([[timed(fit, 1)[0] for fit in fits] for _ in range(25)], axis=0)
        seconds, answer = timed(lambda corr=corr: by_statsmodels(X, y, corr), 1)
        row = {"corr": corr, "sklong, s": ours, "sklong / floor": ours / base, "statsmodels / sklong": seconds / ours}
        in_r = by_geepack(X, y, corr)
        row["geepack / sklong"] = np.nan if in_r is None else in_r[0] / ours
        # statsmodels' autoregressive matrix counts rows, not waves, so it is checked with the gaps closed.
        closed = X.assign(wave=X.groupby("id")["wave"].rank().astype(int)) if corr in ("ar1", "markov") else X
        row["difference, SE"] = max(difference(closed, y, answer), difference(X, y, in_r[1]) if in_r else 0.0)
        rows.append(row)
    show(title, rows)


def simulated(n_subjects=20_000, n_waves=5, random_state=0, **arguments):
    X = make_correlated_panel(n_subjects, n_waves, coef=COEF, random_state=random_state, **arguments)
    return X, X.pop("y")


def sorted_panel():
    against_peers("20,000 subjects, 5 waves, 10 covariates: sorted and balanced", *simulated(), STRUCTURES)


def shuffled_panel():
    X, y = simulated()
    X = X.sample(frac=0.8, random_state=0).assign(id=lambda X: "s" + X["id"].astype(str))
    against_peers("The same shuffled, with text ids and a fifth of the rows missing", X, y[X.index], STRUCTURES)


def many_patterns():
    X, y = simulated(4000, 30, corr="ar1", missed=0.2)
    against_peers("4,000 subjects, 30 waves, a fifth missing at random", X, y, ["exchangeable", "ar1"])
    base = timed(lambda: floor(X, y))[0]
    models = [cls(**KEYS, corr="unstructured") for cls in (GEEClassifier, QLSClassifier)]
    rows = [{"model": type(m).__name__, "time / floor": timed(lambda m=m: m.fit(X, y), 2)[0] / base} for m in models]
    show("The same under unstructured", rows)


def quasi_least_squares():
    (X, y), rows = simulated(), []
    for corr in ("ar1", "exchangeable", "tridiagonal", "markov", "unstructured"):
        moments = {"corr": "toeplitz", "max_lag": 1} if corr == "tridiagonal" else {"corr": corr}
        models = QLSClassifier(**KEYS, corr=corr), GEEClassifier(**KEYS, **moments)
        qls, gee = (timed(lambda model=model: model.fit(X, y), 10)[0] for model in models)
        rows.append({"corr": corr, "QLS / GEE": qls / gee})
    show("QLS on the sorted panel", rows)


class StatsmodelsGEE(ClassifierMixin, BaseEstimator):
    def __init__(self, corr="independence"):
        self.corr = corr

    def fit(self, X, y):
        self.classes_, self.params_ = np.array([0, 1]), by_statsmodels(X, y, self.corr)[0]
        return self

    def predict_proba(self, X):
        event = 1 / (1 + np.exp(-self.params_[0] - X.filter(like="x").to_numpy() @ self.params_[1:]))
        return np.column_stack([1 - event, event])


def small_search():
    df = load_ohio()
    X = pd.DataFrame({"id": df["id"], "wave": df["age"] + 3, "x1": df["age"], "x2": df["smoke"]})
    structures = {"corr": ["independence", "exchangeable", "ar1", "unstructured"]}

    def search(estimator, grid, X):
        found = GridSearchCV(estimator, grid, cv=GroupKFold(5), scoring="neg_log_loss", error_score="raise")
        return found.fit(X, df["wheeze"], groups=df["id"]).cv_results_["mean_test_score"]

    plain = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    base = timed(lambda: search(plain, {"max_iter": [100, 101, 102, 103]}, X[["x1", "x2"]]))[0]
    ours, scores = timed(lambda: search(GEEClassifier(**KEYS), structures, X))
    theirs, expected = timed(lambda: search(StatsmodelsGEE(), structures, X), 1)
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    row = {"sklong, s": ours, "sklong / floor": ours / base, "statsmodels / sklong": theirs / ours}
    show("A 4 by 5 grid search on the Ohio data", [row])


def long_clusters():
    panels, rows = [simulated(200, n_waves, corr="ar1") for n_waves in (500, 5000)], []
    base = timed(lambda: floor(*panels[1]), 3)[0]
    for corr in ("exchangeable", "ar1", "markov"):
        model = GEEClassifier(**KEYS, corr=corr)
        short, long = (timed(lambda data=data, model=model: model.fit(*data), 3)[0] for data in panels)
        rows.append({"corr": corr, "sklong, s": long, "sklong / floor": long / base, "5,000 / 500 rows": long / short})
    show("200 subjects of 5,000 rows", rows)
