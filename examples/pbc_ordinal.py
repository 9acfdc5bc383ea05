"""Two ordinal responses.

Edema and histologic stage in primary biliary cirrhosis, modelled jointly and forecast from earlier visits.
"""

import numpy as np

from sklong import OrdinalGEEClassifier
from sklong.datasets import load_pbc
from sklong.model_selection import compare

df = load_pbc().sort_values(["id", "visit"])
# Bilirubin at entry: later values respond to the disease, which would bias a fit with a working correlation.
df["log_bili"] = np.log(df.groupby("id")["bili"].transform("first"))
df["years"] = df["day"] / 365.25
Y = df[["edema", "stage"]]
options = {"subject": "id", "time": "visit", "formula": "trt + age + sex + log_bili + years", "missing": "drop"}

model = OrdinalGEEClassifier(**options, corr="ar1").fit(df, Y)
print(model.summary(exponentiate=True))
print("\nCorrelation of the two responses within a visit, each cut at a threshold")
print(model.association_.round(2).to_string())

print("\nThree folds of patients. Marginal: covariates only. Conditional: also both responses at earlier visits.")
print(compare({"ar1": model}, df, Y, cv=3)[["auroc", "log_loss", "rps", "n"]].round(3).to_string())
