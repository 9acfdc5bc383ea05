"""Quasi-least squares beside the moment estimator, and Laplace's approximation by the number of trials.

python -m benchmarks.qls [part ...]
"""

import warnings

import numpy as np
from scipy.optimize import minimize_scalar

from benchmarks.tools import run, show
from sklong import GEERegressor, LogitNormalBinomial, QLSRegressor
from sklong._models.qls.unstructured import whittle
from sklong.datasets import make_binomial_panel, make_correlated_panel
from sklong.exceptions import CorrelationWarning, InferenceWarning

STRUCTURES = ["ar1", "exchangeable", "tridiagonal", "markov", "unstructured"]
KEYS = {"subject": "id", "time": "wave", "formula": "x1 + x2"}


def attempt(model, df, category):
    """The fitted model, and whether it gave a warning of this kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(df, df["y"])
    return model, any(warning.category is category for warning in caught)


def hard_panels(runs=1000):
    panels = [
        make_correlated_panel(
            8 + seed % 13, 5, family="gaussian", corr="ar1", alpha=0.9, missed=0.25, random_state=seed
        )
        for seed in range(runs)
    ]
    rows = []
    for corr in STRUCTURES:
        moments = {"corr": "toeplitz", "max_lag": 1} if corr == "tridiagonal" else {"corr": corr}
        row = {"corr": corr}
        for name, model in (("QLS", QLSRegressor(**KEYS, corr=corr)), ("moments", GEERegressor(**KEYS, **moments))):
            results = []
            for df in panels:
                model, repaired = attempt(model.set_params(max_iter=200), df, CorrelationWarning)
                results.append([np.linalg.eigvalsh(model.working_correlation_)[0] > 0, repaired, model.converged_])
            definite, row[f"{name} repaired"], row[f"{name} converged"] = np.sum(results, axis=0)
            assert definite == runs
        rows.append(row)
    show(f"{runs} panels of 8 to 20 subjects and 5 waves, ar1 0.9, a quarter missed; all positive definite", rows)


def stage_one(corr, residual, times):
    """By its definition, for residuals as (subject, wave)."""
    if corr == "unstructured":
        return np.diag(whittle(residual.T @ residual), 1).mean()
    lag = np.abs(times[:, :, None] - times[:, None, :])

    def criterion(a):
        forms = {"exchangeable": np.where(lag == 0, 1, a), "tridiagonal": (lag == 0) + a * (lag == 1)}
        return np.vdot(residual, np.linalg.solve(forms.get(corr, a**lag), residual[:, :, None]))

    return minimize_scalar(criterion, bounds=(0.001, 0.55)).x


def bias(runs=200, alpha=0.45):
    rows = []
    for corr in STRUCTURES:
        results, time = [], "time" if corr == "markov" else "wave"
        for seed in range(runs):
            truth = corr.replace("unstructured", "ar1")
            df = make_correlated_panel(300, 4, family="gaussian", corr=truth, alpha=alpha, random_state=seed)
            model = QLSRegressor(**KEYS | {"time": time}, corr=corr).fit(df, df["y"])
            residual, times = (values.to_numpy().reshape(-1, 4) for values in (df["y"] - model.predict(df), df[time]))
            second = np.diag(model.working_correlation_, 1).mean() if corr == "unstructured" else model.alpha_
            results.append([stage_one(corr, residual, times), second])
        (first, second), error = np.mean(results, axis=0), np.std(results, axis=0)[1] / np.sqrt(runs)
        rows.append({"corr": corr, "stage one": first, "stage two": second, "Monte Carlo error": error})
    show(f"Mean estimate of a correlation of {alpha}: {runs} panels of 300 subjects and 4 waves", rows)


def laplace(runs=100):
    rows = []
    for trials, intercept in ((2, 0), (5, 0), (10, 0), (20, 0), (50, 0), (50, -4)):
        results = []
        for seed in range(runs):
            df = make_binomial_panel(100, 4, trials=trials, intercept=intercept, random_state=seed)
            model, warned = attempt(LogitNormalBinomial(**KEYS, trials="trials"), df, InferenceWarning)
            results.append([model.scale_, model.params_["x1"], warned, model.converged_])
        names = ["scale (true 1)", "slope (true 0.5)", "warned", "converged"]
        rows.append(
            {"trials": trials, "intercept": intercept} | dict(zip(names, np.mean(results, axis=0), strict=True))
        )
    show(f"The mixture by trials per row: means over {runs} panels of 100 subjects and 4 waves", rows)


if __name__ == "__main__":
    run(hard_panels, bias, laplace)
