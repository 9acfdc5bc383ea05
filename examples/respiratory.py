"""A trial from start to finish.

The respiratory trial, from the choice of a working correlation to the figures for a paper.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.base import clone

from sklong import GEEClassifier
from sklong.datasets import load_respiratory
from sklong.inference import contrast, influence, marginal_effects, qic, wald_test
from sklong.plotting import (
    CalibrationCurvesDisplay,
    CoefficientsDisplay,
    CorrelationDisplay,
    RocCurvesDisplay,
    TrajectoriesDisplay,
)


def report(title, result):
    print(f"\n== {title}\n{result.round(3).to_string() if hasattr(result, 'round') else result}")


df = load_respiratory()
df["treat"] = pd.Categorical(df["treat"].map({"P": "placebo", "A": "active"}), ["placebo", "active"])
df["center"] = df["center"].astype("category")
y = df["outcome"]  # 1 is a good respiratory status
model = {"subject": "id", "time": "visit", "formula": "treat + baseline + center + sex + age"}

fits = {
    corr: GEEClassifier(**model, corr=corr, cov_type="mancl_derouen").fit(df, y)
    for corr in ("independence", "exchangeable", "ar1", "unstructured")
}
report("Working correlations (CIC differs too little to overrule the planned exchangeable)", qic(fits, df, y))
gee = fits["exchangeable"]
report("Odds ratios", gee.summary(exponentiate=True))

by_visit = clone(gee).set_params(formula=f"{model['formula']} + C(visit) + treat:C(visit)")
by_visit.fit(df, y)
report("Does the treatment's effect change between visits?", wald_test(by_visit, "treat:C(visit)"))
report("Odds ratio for ten years of age", contrast(gee, {"ten years": {"age": 10}}, exponentiate=True))
report("Risk differences and average slopes", marginal_effects(gee, df))
report("Risk ratio", marginal_effects(gee, df, "treat", kind="ratio"))
means = marginal_effects(by_visit, df, "treat", kind="mean", by="visit")
report("Adjusted probabilities of a good status", means[["estimate", "conf_low", "conf_high"]])
report("The most influential patients", influence(gee, df, y).nlargest(3, "cooks_distance").iloc[:, :4])

figure = plt.figure(figsize=(13, 12), layout="constrained")
top, middle, bottom = figure.subfigures(3, 1, height_ratios=[1.1, 1.1, 0.8])
forest, *matrices = top.subplots(1, 3)
CoefficientsDisplay.from_estimator(gee, exponentiate=True, ax=forest)
CorrelationDisplay.from_estimator(gee, df, y, ax=matrices)
roc, calibration = middle.subplots(1, 2)
RocCurvesDisplay.from_estimator(gee, df, y, cv=5, ax=roc)
CalibrationCurvesDisplay.from_estimator(gee, df, y, cv=5, n_bins=6, ax=calibration)
TrajectoriesDisplay.from_estimator(gee, df, y, ax=bottom.subplots(1, 4))
figure.savefig("respiratory.png", dpi=90)
print("\nPictures saved as respiratory.png")
