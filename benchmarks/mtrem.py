"""MTREM's time and coverage: python -m benchmarks.mtrem [part ...]"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.tools import run, show, timed
from sklong import MTREMClassifier
from sklong.datasets import load_mtrem_two_responses, make_mtrem_panel
from sklong.exceptions import DataWarning
from sklong.inference import likelihood_ratio_test

PNMTREM_SECONDS = 127  # as stated for R's pnmtrem 1.3 on the two-response panel; not measured here
MODEL = {"subject": "id", "time": "wave", "formula": "x + I(response == 'y1')", "baseline_formula": "x"}
TRUTH = {"β0*": -0.5, "β1*": 0.5, "β0": -0.7, "β1": 0.7, "β2": 0.2}
WEAK, STRONG = (0.2, 0.25, 0.3, 0.35), (0.5, 0.55, 0.6, 0.65)
CASES = {  # Asar and Ilk's Table 1: the second loading at baseline and later, sigma, and the transition coefficients
    1: (0.9, 0.95, WEAK, (0.3, 0.4, 0.5)),
    2: (1.1, 1.15, WEAK, (0.3, 0.4, 0.5)),
    3: (0.9, 0.95, STRONG, (0.3, 0.4, 0.5)),
    4: (0.9, 0.95, WEAK, (0.6, 0.7, 0.8)),
}


def one_run(case, seed, cov_type):
    """Estimates, standard errors, and whether the fit converged."""
    first, later, sigma, alpha = CASES[case]
    dependence = {"baseline_loadings": (1, first), "loadings": (1, later), "sigma": sigma, "transition_coef": alpha}
    df = make_mtrem_panel(250, 4, intercept=(-0.5, -0.7), **dependence, random_state=[case, seed])
    model = MTREMClassifier(**MODEL, cov_type=cov_type).fit(df, df[["y1", "y2"]])
    return model.params_.to_numpy()[: len(TRUTH)], model.std_errors_.to_numpy()[: len(TRUTH)], model.converged_


def simulation(runs=500, cov_type="robust"):
    truth = np.array(list(TRUTH.values()))
    for case in CASES:
        results = [one_run(case, seed, cov_type) for seed in range(runs)]
        estimate, std_error, converged = map(np.array, zip(*results, strict=True))
        error, spread = estimate - truth, estimate.std(axis=0, ddof=1)
        columns = {
            "true": truth,
            "bias": error.mean(axis=0),
            "bias / its Monte Carlo SE": error.mean(axis=0) / (spread / np.sqrt(runs)),
            "SD": spread,
            "mean SE": std_error.mean(axis=0),
            "coverage": (np.abs(error) < ndtri(0.975) * std_error).mean(axis=0),
        }
        cells = {name: [f"{value:.3f}" for value in values] for name, values in columns.items()}
        show(f"Case {case}: {converged.sum():,} of {runs:,} fits converged", {"term": list(TRUTH)} | cells)
    print(f"\nThe Monte Carlo SE of a coverage of 0.95 is {np.sqrt(0.95 * 0.05 / runs):.4f}.")


def baseline(runs=5000):
    """Case 1's first wave alone, which is cheap enough for many runs. The first runs are those of `simulation`."""
    first, _, sigma, _ = CASES[1]
    covered = []
    for seed in range(runs):
        df = make_mtrem_panel(250, 1, baseline_loadings=(1, first), sigma=sigma[0], random_state=[1, seed])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # of the single wave
            model = MTREMClassifier(formula="x").fit(df, df[["y1", "y2"]])
        error = model.params_["baseline"] - [TRUTH["β0*"], TRUTH["β1*"]]
        covered.append(error.abs() < ndtri(0.975) * model.std_errors_["baseline"])
    show(f"Case 1's baseline, {len(covered):,} runs", {"term": list(TRUTH)[:2], "coverage": np.mean(covered, axis=0)})


def second_order(runs=500):
    """Three responses of order 2, on 500 subjects and 4 waves with a tenth of the rows missing."""
    loadings, tables, converged = (1, 0.8, 1.2), [], 0
    dependence = {"transition_coef": (0.8, 0.4), "baseline_loadings": loadings, "loadings": loadings, "sigma": 0.8}
    truth = np.r_[-0.5, 0.5, -0.7, 0.7, 0.8, 0.8, 0.4, 0.8, 0.4, loadings, loadings, [0.8] * 4]
    for seed in range(runs):
        df = make_mtrem_panel(500, 4, n_responses=3, order=2, **dependence, missed=0.1, random_state=seed)
        model = MTREMClassifier(subject="id", time="wave", formula="x", order=2).fit(df, df[["y1", "y2", "y3"]])
        table, converged = model.summary().table, converged + model.converged_
        covered = (table["conf_low"] < truth) & (truth < table["conf_high"])
        tables.append(table[["estimate", "std_error"]].assign(true=truth, covered=covered))
    by_term = pd.concat(tables).groupby(level=["part", "term"], sort=False)
    mean, spread = by_term.mean(), by_term["estimate"].std()
    bias = mean["estimate"] - mean["true"]
    columns = {
        "true": mean["true"],
        "bias": bias,
        "bias / its Monte Carlo SE": bias / spread * np.sqrt(runs),
        "median bias": by_term["estimate"].median() - mean["true"],
        "SD": spread,
        "mean SE": mean["std_error"],
        "coverage": mean["covered"],
    }
    show(f"Order 2: {converged:,} of {runs:,} fits converged", pd.DataFrame(columns).dropna().round(3).reset_index())


def orders(runs=300):
    """How often the test of order 2 against a true order 1 rejects at 5%, with a fifth of the rows missing."""
    rejected = []
    for seed in range(runs):
        df = make_mtrem_panel(300, 5, n_responses=1, transition_coef=1.5, missed=0.2, random_state=seed)
        first, second = (
            MTREMClassifier(subject="id", time="wave", formula="x", order=order, pool_waves=True).fit(df, df["y1"])
            for order in (1, 2)
        )
        plain = 2 * (second.loglik_ - first.loglik_) > ndtri(0.975) ** 2
        rejected.append([likelihood_ratio_test(first, second)["p_value"] < 0.05, plain])
    tests = ["likelihood_ratio_test", "twice the difference in loglik_"]
    show(f"Order 2 against order 1, {runs} runs", {"test": tests, "rejected": np.mean(rejected, axis=0)})


def speed():
    df, rows = load_mtrem_two_responses(), []
    for constraint in ("exact", "linearized"):
        model = MTREMClassifier(**MODEL, constraint=constraint)
        seconds, _ = timed(lambda model=model: model.fit(df, df[["y1", "y2"]]))
        rows.append({"constraint": constraint, "sklong, s": seconds, "pnmtrem / sklong": PNMTREM_SECONDS / seconds})
    show(f"250 subjects, 2 responses, 4 waves, against pnmtrem's stated {PNMTREM_SECONDS} s", rows)


if __name__ == "__main__":
    run(speed, simulation, baseline, second_order, orders)
