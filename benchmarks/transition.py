"""The transition model: bias and coverage, separation and speed.

python -m benchmarks.transition [coverage] [separation] [speed]
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from benchmarks.tools import run, show, timed
from sklong import TransitionClassifier
from sklong.datasets import make_transition_panel

KEYS = {"subject": "id", "time": "wave"}
RATIOS = ((0.8, -0.5), (-0.5, 0.8))


def truth(label, order):
    """Under the simulator's defaults. After a gap a history shorter than `order` is a mixture, and has no truth."""
    part, outcome, term = label
    if part == "baseline":
        return 0.0
    if part == "association":
        first, second = (min(int(move.split()[1]), 1) for move in outcome.split(" with "))
        return RATIOS[first][second]
    *past, to = map(int, outcome.split(":")[1].replace("->", ",").split(","))
    down = int(to < past[-1])
    return np.nan if len(past) < order else (0.5, -0.5)[down] if term == "x" else (-1, -0.5)[down] + past.count(to)


def coverage(runs=500):
    rows = []
    for name, n_responses, n_states, order in (("three-state pair", 2, 3, 1), ("second-order chain", 1, 2, 2)):
        errors, covered, converged = [], [], 0
        for seed in range(runs):
            form = {"n_responses": n_responses, "n_states": n_states, "order": order}
            df = make_transition_panel(1000, 6, **form, missed=0.15, random_state=seed)
            model = TransitionClassifier(**KEYS, formula="x", order=order).fit(df, df.filter(like="y"))
            error = (model.params_ - [truth(label, order) for label in model.params_.index]).dropna()
            errors.append(error)
            covered.append(error.abs() < 1.96 * model.std_errors_[error.index])
            converged += model.converged_
        errors, covered = pd.DataFrame(errors), pd.DataFrame(covered).mean()
        rows.append(
            {
                "model": name,
                "converged": f"{converged} of {runs}",
                "parameters": errors.shape[1],
                "largest bias": errors.mean().abs().max(),
                "in Monte Carlo errors": (errors.mean() / errors.sem()).abs().max(),
                "coverage": f"{covered.mean():.3f} ({covered.min():.3f} to {covered.max():.3f})",
            }
        )
    show("1,000 subjects, 6 waves, 15% of visits missed", rows)


def separation(runs=1000):
    """One arm never has the first response, which separates a move and the first wave."""
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(runs):
        rng, n_responses = np.random.default_rng(seed), 1 + seed % 3
        shape = {"intercept": rng.choice([-2, -1]), "coef": rng.choice([0.5, 3]), "log_odds_ratio": 0}
        df = make_transition_panel(
            rng.choice([12, 20, 40]), n_responses=n_responses, **shape, missed=0.1, random_state=seed
        )
        df["arm"] = df["id"] % 2
        df["y1"] *= 1 - df["arm"]
        if df["y1"].any():
            model = TransitionClassifier(**KEYS, formula="x + arm", penalty="firth").fit(df, df.filter(like="y"))
            rows.append({"responses": n_responses, "sound": model.converged_, "size": model.params_.abs().max()})
    summary = {"panels": ("sound", "size"), "converged": ("sound", "sum"), "largest estimate": ("size", "max")}
    show("Firth's penalty on 12 to 40 subjects", pd.DataFrame(rows).groupby("responses", as_index=False).agg(**summary))


def speed():
    df = make_transition_panel(20_000, 5, n_responses=3, log_odds_ratio=0.5, random_state=0)
    y = pd.concat([df.pop(name) for name in ("y1", "y2", "y3")], axis=1)
    df[[f"x{k}" for k in range(9)]] = np.random.default_rng(1).normal(size=(len(df), 9))
    x = df.drop(columns=["id", "wave"]).to_numpy()
    floor, _ = timed(lambda: LogisticRegression(solver="newton-cholesky").fit(x, y["y1"]))
    rows = []
    for order in (1, 2):
        seconds, _ = timed(lambda order=order: TransitionClassifier(**KEYS, order=order).fit(df, y))
        rows.append({"order": order, "seconds": seconds, "logistic regressions": seconds / floor})
    show("Three responses, 20,000 subjects, 5 waves, 10 covariates", rows)


if __name__ == "__main__":
    run(coverage, separation, speed)
