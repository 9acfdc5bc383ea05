"""Ordinal GEE's bias, coverage, time and memory: python -m benchmarks.ordinal [part ...]"""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy.special import logit

from benchmarks.tools import peak_megabytes, run, show, timed
from sklong import OrdinalGEEClassifier, SurveyDesign
from sklong.datasets import make_survey_panel
from sklong.exceptions import CorrelationWarning

KEYS = {"subject": "id", "time": "wave"}
DESIGN = {"strata": "stratum", "psu": "psu"}
WEIGHTED = SurveyDesign(weights="weight", **DESIGN)
TRUTH = np.array([*logit([1 / 4, 2 / 4, 3 / 4]), 0.5, -0.5, *logit([1 / 3, 2 / 3]), 0.5, -0.5])


def simulate(models, runs):
    """Per model, the errors and whether each interval covered, (runs, parameters); and the parameters' names."""
    errors, covered = ({name: [] for name in models} for _ in "ab")
    for seed in range(runs):
        df = make_survey_panel(1200, 4, n_households=600, missed=0.1, random_state=seed)
        for name, options in models.items():
            model = OrdinalGEEClassifier(**KEYS, formula="x1 + x2", tol=1e-4, **options).fit(df, df[["y1", "y2"]])
            assert model.converged_
            table = model.summary().table
            errors[name].append(table["estimate"] - TRUTH)
            covered[name].append((table["conf_low"] < TRUTH) & (table["conf_high"] > TRUTH))
    return {name: (np.array(errors[name]), np.array(covered[name])) for name in models}, table.index


def sampling(runs=1000):
    options = {"corr": "exchangeable", "household": "household"}
    models = {"weighted": options | {"design": WEIGHTED}, "unweighted": options | {"design": SurveyDesign(**DESIGN)}}
    results, index = simulate(models, runs)
    table = {"parameter": [f"{response} {term.replace('|', '/')}" for response, term in index], "truth": TRUTH}
    for name, (errors, covered) in results.items():
        table |= {f"{name} bias": errors.mean(axis=0).round(4), f"{name} coverage": covered.mean(axis=0)}
    table["Monte Carlo error of weighted bias"] = (results["weighted"][0].std(axis=0) / np.sqrt(runs)).round(4)
    show(f"Informative sampling: {runs} surveys of 1,200 people in 600 households, 4 waves", table)


def efficiency(runs=200):
    settings = [("independence", "independence", None)]
    settings += [(corr, "constant", None) for corr in ("independence", "pooled", "ar1", "exchangeable", "unstructured")]
    settings += [("exchangeable", "constant", "household")]
    settings += [("exchangeable", association, None) for association in ("covariates", "mixed")]
    names = ("corr", "association", "household")
    results, index = simulate({key: dict(zip(names, key, strict=True), design=WEIGHTED) for key in settings}, runs)
    at = index.get_level_values("term") == "x1"
    base = results[settings[0]][0][:, at].var(axis=0).mean()
    rows = [
        dict(zip(names, (corr, association, "yes" if household else "no"), strict=True))
        | {"variance ratio": errors[:, at].var(axis=0).mean() / base, "coverage": covered[:, at].mean()}
        for (corr, association, household), (errors, covered) in results.items()
    ]
    show(f"The effects of the time-varying x1 on both responses, weighted: {runs} surveys", rows)


def size():
    rows = []
    for people, missed in ((10_000, 0), (20_000, 0), (40_000, 0), (40_000, 0.1)):
        shape = {"n_households": people * 3 // 8, "n_categories": (4, 4, 4), "coef": [0.5, -0.5, 0.3, 0.2, -0.1]}
        df = make_survey_panel(people, 6, **shape, missed=missed, random_state=0)
        Y = df[["y1", "y2", "y3"]].mask(np.random.default_rng(0).random((len(df), 3)) < missed / 2)
        X = df.drop(columns=Y.columns)
        model = OrdinalGEEClassifier(
            **KEYS, corr="exchangeable", household="household", design=WEIGHTED, missing="drop"
        )
        seconds, _ = timed(lambda model=model, X=X, Y=Y: model.fit(X, Y), 1)
        assert model.converged_
        row = {"people": people, "gaps": "10% of rows, 5% of cells" if missed else "none", "s": seconds}
        row |= {"iterations": model.n_iter_, "ms per person": 1000 * seconds / people}
        rows.append(row | {"peak MB": peak_megabytes(lambda model=model, X=X, Y=Y: model.fit(X, Y))})
    show("6 waves, 3 responses of 4 categories, 5 covariates; exchangeable with households and design", rows)


def speed():
    df = make_survey_panel(4000, 6, n_categories=(4,), coef=[0.5, -0.5, 0.3, 0.2, -0.1], random_state=0)
    covariates, rows = df.filter(regex="^x"), []
    X, y = df[["id", "wave", *covariates]], df["y1"]
    peers = [
        ("independence", sm.cov_struct.OrdinalIndependence()),  # its default, and the same estimator
        ("independence", sm.cov_struct.Independence()),  # its quickest: even one row's indicators are independent
        ("exchangeable", sm.cov_struct.GlobalOddsRatio("ordinal")),
    ]
    fits = {
        corr: timed(lambda corr=corr: OrdinalGEEClassifier(**KEYS, corr=corr).fit(X, y), 15) for corr in dict(peers)
    }
    for corr, structure in peers:
        ours, model = fits[corr]
        theirs, peer = timed(lambda cov=structure: sm.OrdinalGEE(y, covariates, df["id"], cov_struct=cov).fit(), 1)
        gap = np.abs(model.coef_[0] - np.asarray(peer.params)[3:]) / model.std_errors_.to_numpy()[3:]
        assert gap.max() < (1e-3 if structure is peers[0][1] else 2)
        row = {"corr": corr, "statsmodels": type(structure).__name__, "sklong, s": ours}
        rows.append(row | {"statsmodels / sklong": theirs / ours, "largest gap, in std. errors": gap.max()})
    show("One response of 4 categories: 4,000 people, 6 waves, 5 covariates", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", CorrelationWarning)
    run(sampling, efficiency, size, speed)
