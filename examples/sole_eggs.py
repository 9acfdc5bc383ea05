"""Correlated binomial counts.

Hatching of sole eggs: GEE's moment estimate breaks down, QLS converges, and the mixture stands beside them.
"""

import warnings

import pandas as pd
from scipy.special import logit

from sklong import GEERegressor, LogitNormalBinomial, QLSBinomial
from sklong.datasets import load_sole_eggs

df = load_sole_eggs()
shared = {"subject": "solution", "time": "tank", "formula": "salinity + temperature", "cov_type": "model"}

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    gee = GEERegressor(**shared, corr="unstructured").fit(df, logit(df["hatched"] / df["eggs"]))
print("GEE on the logits warns:", *(warning.message for warning in caught), sep="\n  ")

qls = QLSBinomial(**shared, trials="eggs").fit(df, df["hatched"])
print(f"\n{qls.summary()}\n\nIts correlation between tanks:\n{qls.working_correlation_.round(3)}")

mixture = LogitNormalBinomial(**shared, trials="eggs").fit(df, df["hatched"])
print(f"\n{mixture.summary()}\n")

models = {"GEE (repaired)": gee, "QLS": qls, "mixture": mixture}
print(pd.concat({name: m.summary().table[["estimate", "std_error"]] for name, m in models.items()}, axis=1).round(3))

proportions = {
    "observed": df["hatched"] / df["eggs"],
    "QLS (median)": qls.predict(df),
    "mixture (mean)": mixture.predict(df),
    "empirical Bayes": mixture.subject_proba(df, df["hatched"])[:, 1],
}
print(f"\nProportions hatched in the first two solutions:\n{pd.DataFrame(proportions).head(8).round(3)}")
