"""Weighting and imputation for dropout.

Serum albumin in the PBC trial, which the ill leave first: unweighted, weighted and imputed fits compared.
"""

import numpy as np
import pandas as pd
from sklearn.base import clone

from sklong import Dropout, GEERegressor
from sklong.datasets import load_pbc
from sklong.inference import pool, wald_test
from sklong.preprocessing import impute_panel

df = load_pbc().query("visit <= 5")
df = df.assign(log_bili=np.log(df["bili"]))[["id", "visit", "trt", "age", "albumin", "log_bili"]]
df["entry_bili"] = df.sort_values("visit").groupby("id")["log_bili"].transform("first")
print("Patients at each visit:", df.groupby("visit").size().to_dict(), end="\n\n")

model = GEERegressor(subject="id", time="visit", formula="trt + C(visit)")
unweighted = clone(model).fit(df, df["albumin"])

# Those who stay stand in for those like them who left.
weighted = clone(model).set_params(dropout=Dropout("previous + entry_bili + age + C(visit)")).fit(df, df["albumin"])
print(weighted.summary(), end="\n\n")

# Bilirubin is not in the analysis, but it predicts both albumin and leaving, so it helps to impute.
frames = impute_panel(df.drop(columns="entry_bili"), subject="id", time="visit", by="trt", random_state=0)
imputed = pool([clone(model).fit(frame, frame["albumin"]) for frame in frames])
print(imputed.summary(), end="\n\n")
print("Any change over visits:", wald_test(imputed, "visit").round(4).to_dict(), end="\n\n")

fits = {"unweighted": unweighted, "weighted": weighted, "imputed": imputed}
table = pd.DataFrame({name: fit.summary().table.loc["C(visit)[T.5]"] for name, fit in fits.items()}).T
print("Change in mean albumin (g/dl) from visit 1 to visit 5")
print(table[["estimate", "conf_low", "conf_high"]].round(3))
print("\nMany left by death or transplant. Both remedies describe a cohort in which they had stayed.")
