"""Forecasting the next visit.

Three signs of liver disease at a patient's next visit: the transition model, MTREM and GEE compared.
"""

import textwrap
import warnings

from sklong import GEEClassifier, MTREMClassifier, TransitionClassifier
from sklong.datasets import load_pbc
from sklong.model_selection import GroupTimeSplit, compare

df = load_pbc().query("visit <= 4")
X, Y = df[["id", "visit", "bili"]], df[["hepato", "spiders", "ascites"]]
keys = {"subject": "id", "time": "visit"}
shared = {**keys, "missing": "drop"}  # some signs were not recorded

models = {
    "gee": GEEClassifier(**shared, formula="log(bili)", corr="ar1"),
    "transition": TransitionClassifier(**shared, formula="log(bili)"),
    "mtrem": MTREMClassifier(**shared, formula="response * log(bili)"),
}
print(models["mtrem"].fit(X, Y).summary(exponentiate=True))

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    table = compare(models, X, Y, cv=GroupTimeSplit(5, **keys, holdout="subjects"))
print("\nFive folds of patients. Marginal: covariates only. Conditional: also each patient's earlier signs.")
for measure in ("auroc", "log_loss"):
    print(f"\n{measure}\n{table[measure].unstack('model').round(3).to_string()}")

print("\nSome folds say little about how the signs go together. One warning of each kind:")
for message in {str(warning.message)[:3]: warning.message for warning in caught}.values():
    print(textwrap.shorten(f"- {message}", 118))
