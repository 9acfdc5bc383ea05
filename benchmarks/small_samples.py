"""How often 95% intervals cover, by cov_type and number of subjects.

python -m benchmarks.small_samples
"""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.tools import show
from sklong import GEEClassifier, GEERegressor
from sklong.datasets import make_correlated_panel

COV_TYPES = ["robust", "model", "kauermann_carroll", "fay_graubard", "mancl_derouen", "jackknife"]
TRUTH = np.array([0.5, -0.5])


def covered(family, n_subjects, seed):
    """By cov_type and slope. An interval that is not given does not cover."""
    warnings.simplefilter("ignore")
    df = make_correlated_panel(n_subjects, 5, family=family, corr="ar1", alpha=0.6, missed=0.1, random_state=seed)
    y, cls = df.pop("y"), GEEClassifier if family == "binomial" else GEERegressor
    models = [cls(subject="id", time="wave", corr="exchangeable", cov_type=name).fit(df, y) for name in COV_TYPES]
    tables = [model.summary().table[1:] for model in models]
    return [(table["conf_low"] <= TRUTH) & (table["conf_high"] >= TRUTH) for table in tables]


def main():
    rows = []
    for family in ("binomial", "gaussian"):
        for n_subjects, runs in ((10, 2000), (20, 2000), (50, 1000), (200, 500)):
            results = Parallel(n_jobs=-1)(delayed(covered)(family, n_subjects, seed) for seed in range(runs))
            cells = [f"{within:.3f} / {between:.3f}" for within, between in np.mean(results, axis=0)]
            rows.append(
                {"family": family, "subjects": n_subjects, "runs": runs} | dict(zip(COV_TYPES, cells, strict=True))
            )
    show("Coverage for a time-varying / a time-constant covariate: 5 waves, true ar1, exchangeable fitted", rows)


if __name__ == "__main__":
    main()
