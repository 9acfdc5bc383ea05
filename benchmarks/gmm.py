"""GMM's bias, error, coverage, speed and memory: python -m benchmarks.gmm [PART ...]"""

import warnings
from functools import partial

import numpy as np

from benchmarks.tools import peak_megabytes, run, show, timed
from sklong import GEEClassifier, GEERegressor, GMMClassifier, GMMRegressor
from sklong.datasets import make_gmm_panel

KEYS = {"subject": "id", "time": "wave"}
DESIGNS = {"II": "Type II (carry-over)", "IV": "Type IV (feedback)"}
SIZES = (150, 500)
gee, gmm = partial(GEERegressor, **KEYS), partial(GMMRegressor, **KEYS)


def simulate(models, runs, n_subjects, coef=1.5, prepare=None, **design):
    """Bias, RMSE and coverage of 95% intervals for x1. All models see the same panels. No interval is a miss."""
    results = np.empty((len(models), 2, runs))
    for seed in range(runs):
        df = make_gmm_panel(n_subjects, 5, coef=coef, random_state=seed, **design)
        X, y = (prepare(df, seed) if prepare else df).drop(columns="y"), df["y"]
        for at, model in enumerate(models.values()):
            model.fit(X, y)
            results[at, :, seed] = model.params_["x1"] - coef, model.std_errors_["x1"]
    return {
        name: {
            "bias": f"{error.mean():.3f}",
            "RMSE": f"{np.sqrt(np.mean(error**2)):.4f}",
            "coverage": f"{np.mean(np.abs(error) < 1.959964 * spread):.3f}",
        }
        for name, (error, spread) in zip(models, results, strict=True)
    }


def coverage(runs=500):
    for kind, title in DESIGNS.items():
        estimators = {
            "independence GEE": gee,
            "exchangeable GEE": partial(gee, corr="exchangeable"),
            "declared type": partial(gmm, moments=kind),
            "tested by moment": gmm,
            "by moment, significance=0.5": partial(gmm, significance=0.5),
            "tested by lag": partial(gmm, test_by="lag"),
            "tested by side": partial(gmm, test_by="side"),
        }
        models = {(name, "default"): make() for name, make in estimators.items()}
        models |= {(name, "model"): make(cov_type="model") for name, make in estimators.items()}
        rows = []
        for n in SIZES:
            found = simulate(models, runs, n, types=[kind])
            rows += [
                {"subjects": n, "estimator": name, **found[name, "default"], "model": found[name, "model"]["coverage"]}
                for name in estimators
            ]
        show(f"{title}, {runs} runs: coverage under the default cov_type, then under model", rows)


def sides():
    """How often the default fit warns that it kept moments on a rejected side. Under type I it should not."""
    rows = []
    for kind, runs in {"I": 500, "II": 100, "IV": 100}.items():
        for n in SIZES:
            panels = (make_gmm_panel(n, 5, coef=1.5, types=[kind], random_state=seed) for seed in range(runs))
            notes = (" ".join(gmm().fit(df.drop(columns="y"), df["y"]).summary().notes) for df in panels)
            rows.append({"type": kind, "subjects": n, "warns": np.mean(["A joint test" in text for text in notes])})
    show("The share of fits that warn of a rejected side", rows)


def efficiency(runs=2000):
    """The gain at 150 subjects lies close to a fifth, which 500 runs cannot resolve."""
    found = simulate({"independence GEE": gee(), "declared type": gmm(moments="II")}, runs, 150, types=["II"])
    show(f"{DESIGNS['II']}, 150 subjects, {runs} runs", [{"estimator": name, **found[name]} for name in found])


def bootstrap(runs=100, resamples=30):
    """Fewer resamples than the default add noise to the standard errors, which costs a little coverage."""
    rows = []
    for kind, title in DESIGNS.items():
        arguments = {"declared type": {"moments": kind}, "tested by moment": {}, "tested by side": {"test_by": "side"}}
        resampled = partial(gmm, cov_type="bootstrap", n_resamples=resamples, random_state=np.random.default_rng(0))
        for n in SIZES:
            found = simulate({name: resampled(**given) for name, given in arguments.items()}, runs, n, types=[kind])
            rows.append({"design": title, "subjects": n} | {name: found[name]["coverage"] for name in found})
    show(f"Coverage under the bootstrap, {runs} runs of {resamples} resamples", rows)


def with_constants(df, seed):
    """Two time-constant covariates without effect."""
    values = np.random.default_rng([seed, 1]).normal(size=(2, df["id"].max() + 1))
    return df.assign(c1=values[0, df["id"]], c2=values[1, df["id"]])


def limits(runs=200):
    weak = {"independence GEE": gee(), "declared type": gmm(moments="II"), "tested by moment": gmm()}
    weak["tested by side"] = gmm(test_by="side")
    logit = partial(GMMClassifier, **KEYS, moments="II")
    binary = {"independence GEE": GEEClassifier(**KEYS), "declared type": logit()}
    binary["declared, continuous"] = logit(steps="continuous")
    events = {"coef": 0.3, "intercept": -1.0, "family": "binomial"}
    studies = {
        ("carry-over 0.15", 150): (weak, {"carryover": 0.15}),
        ("carry-over 0.15", 500): (weak, {"carryover": 0.15}),
        ("binary", 150): (binary, events),
        ("binary", 500): (binary, events),
        ("binary, two constant covariates", 500): (binary, events | {"prepare": with_constants}),
    }
    rows = [
        {"design": title, "subjects": n, "estimator": name, **figures}
        for (title, n), (models, design) in studies.items()
        for name, figures in simulate(models, runs, n, types=["II"], **design).items()
    ]
    show(f"Harder type II designs, {runs} runs", rows)


def speed():
    rows = []
    for family, peer, ours in (("gaussian", GEERegressor, GMMRegressor), ("binomial", GEEClassifier, GMMClassifier)):
        df = make_gmm_panel(100_000, 5, types=["I"] * 6, coef=0.3, family=family, random_state=0)
        X, y = df.drop(columns="y"), df["y"]
        exchangeable = partial(peer(**KEYS, corr="exchangeable").fit, X, y)
        base, base_memory = timed(exchangeable, 3)[0], peak_megabytes(exchangeable)
        for arguments in ({}, {"test_by": "side"}, {"moments": "II"}, {"steps": "iterated"}, {"steps": "continuous"}):
            fit = partial(ours(**KEYS, **arguments).fit, X, y)
            (seconds, model), memory = timed(fit, 1), peak_megabytes(fit)
            described = ", ".join(f"{name}={value!r}" for name, value in arguments.items()) or "defaults"
            row = {"family": family, "arguments": described, "moments": model.n_moments_, "s": seconds}
            rows.append(row | {"time / GEE": seconds / base, "MB": memory, "memory / GEE": memory / base_memory})
    show("100,000 subjects, 5 waves, 6 covariates, beside exchangeable GEE", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(coverage, sides, efficiency, bootstrap, limits, speed)
