"""A search over cutoffs.

Who earns, and who works, above most others of the same year? A search over cutoffs on raw wages and hours.
"""

import warnings

import pandas as pd
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklong import DichotomizedClassifier, GEEClassifier
from sklong.datasets import load_wage_panel
from sklong.metrics import make_scorer

warnings.filterwarnings("ignore", message=".*passes the bounds")  # each fold would repeat it

df = load_wage_panel()
X, scores = df[["id", "year", "educ", "exper", "black", "hisp"]], df[["lwage", "hours"]]

search = GridSearchCV(
    DichotomizedClassifier(GEEClassifier(subject="id", time="year"), by="year"),
    {"quantile": [0.7, 0.8, 0.9], "estimator__corr": ["exchangeable", "ar1"]},
    scoring={"marginal": make_scorer("roc_auc"), "conditional": make_scorer("roc_auc", conditional=True)},
    refit="conditional",
    cv=GroupKFold(5),
).fit(X, scores, groups=df["id"])

results = pd.DataFrame(search.cv_results_["params"])
for kind in ("marginal", "conditional"):
    results[f"{kind} AUROC"] = search.cv_results_[f"mean_test_{kind}"]
print(results.set_index(["quantile", "estimator__corr"]).sort_index().round(3))
print("\nEach cutoff is another target: compare structures within a quantile, and quantiles only as questions.")
print(f"\nThe easiest to forecast is {search.best_params_}, with these cutoffs:")
print(search.best_estimator_.cutoffs_.round(2))
