"""GMM and the mixture on clustered subjects: coverage, and how often GMM's tests reject valid moments.

python -m benchmarks.gmm_clusters [gmm] [mixture]
"""

import warnings

import numpy as np
from scipy import special

from benchmarks.small_samples import KEYS, cluster_trial
from benchmarks.tools import run, show
from sklong import GMMRegressor, LogitNormalBinomial
from sklong.inference import moment_test

RUNS = 400


def _one(n_clusters, seed):
    """Both x and the noise have a part that a cluster's subjects share at each wave. All moments are valid."""
    df, rng = cluster_trial(n_clusters, seed, mean_size=20), np.random.default_rng([seed, 1])
    shared = rng.normal(size=(2, n_clusters, 3))[:, df["clinic"], df["wave"]]
    df["x"] = 0.5 * shared[0] + rng.normal(size=len(df))
    y = 0.5 * df["arm"] + df["x"] + df["noise"] + 0.3 * shared[1]

    def fit(moments, **arguments):
        return GMMRegressor(**KEYS, formula="arm + x", moments={"x": moments}, **arguments).fit(df, y)

    def covered(model):
        table = model.summary().table[1:]
        return ((table["conf_low"] <= [0.5, 1]) & (table["conf_high"] >= [0.5, 1])).to_numpy()

    plain, larger, smaller = fit("II"), fit("II", cluster="clinic"), fit("III", cluster="clinic")
    tests = larger.moment_tests_.query("term == 'x' and residual_wave != covariate_wave")
    by_side = fit("test", cluster="clinic", test_by="side").moment_tests_["joint_p_value"].dropna()
    return {
        "Without cluster": covered(plain),
        "windmeijer": covered(larger),
        "jackknife": covered(fit("II", cluster="clinic", cov_type="jackknife")) if n_clusters < 50 else [np.nan],
        "J without cluster": [plain.hansen_p_ < 0.05],
        "J": [larger.hansen_p_ < 0.05],
        "moment_test": [moment_test(larger, smaller)["p_value"] < 0.05],
        "By moment": [np.mean(tests["p_value"] < 0.05)],
        "By side": [np.mean(by_side < 0.05)],
    }


def gmm():
    rows = []
    for k in (16, 60):
        results = [_one(k, seed) for seed in range(RUNS)]
        means = {name: np.mean([result[name] for result in results], axis=0) for name in results[0]}
        rows.append({"Clusters": k} | {name: " / ".join(f"{100 * v:.1f}" for v in own) for name, own in means.items()})
    show("Percent covered (arm / x), then percent rejected at 5%", rows)


def _mixture_covers(n_clusters, cov_type, seed):
    df = cluster_trial(n_clusters, seed).assign(n=40)
    y = np.random.default_rng([seed, 1]).binomial(40, special.expit(-0.5 + 0.5 * df["arm"] + df["noise"]))
    model = LogitNormalBinomial(**KEYS, cluster="clinic", formula="arm", trials="n", cov_type=cov_type)
    row = model.fit(df, y).summary().table.loc["arm"]
    return row["conf_low"] <= 0.5 <= row["conf_high"]


def mixture():
    names = ["robust", "mancl_derouen"]
    row = {name: 100 * np.mean([_mixture_covers(10, name, seed) for seed in range(RUNS)]) for name in names}
    show("The mixture: percent covered, for a treatment given to 5 of 10 clusters", [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(gmm, mixture)
