"""Quickstart.

Who is in a union, and who is married? Marginal and conditional probabilities on a wage panel.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklong import CopulaClassifier, GEEClassifier, HistoryClassifier, TransitionClassifier
from sklong.datasets import load_wage_panel
from sklong.metrics import make_scorer
from sklong.model_selection import compare
from sklong.plotting import RocCurvesDisplay

# Each fold would repeat this warning. The summary below keeps it as a note.
warnings.filterwarnings("ignore", message=".*passes the bounds")

df = load_wage_panel()
X, Y = df[["id", "year", "educ", "exper", "black", "hisp"]], df[["union", "married"]]
keys = {"subject": "id", "time": "year"}
cv = GroupKFold(5)

search = GridSearchCV(
    GEEClassifier(**keys),
    {"corr": ["independence", "exchangeable", "ar1", "unstructured"]},
    scoring=make_scorer("neg_log_loss", conditional=True),
    cv=cv,
).fit(X, Y["union"], groups=df["id"])
print("Conditional log loss for union membership, by working correlation")
for params, score in zip(search.cv_results_["params"], search.cv_results_["mean_test_score"], strict=True):
    print(f"  {params['corr']:<14}{-score:.3f}")
print(f"\n{search.best_estimator_.summary(exponentiate=True)}\n")

models = {
    "baseline": HistoryClassifier(make_pipeline(StandardScaler(), LogisticRegression()), **keys),
    "boosting": HistoryClassifier(HistGradientBoostingClassifier(max_depth=3, max_iter=50), **keys),
    "copula": CopulaClassifier(**keys),
    "gee": search.best_estimator_,
    "transition": TransitionClassifier(**keys),
}
table = compare(models, X, Y, cv=cv, groups=df["id"], reference="baseline")
print("Five folds of men. Marginal: covariates only. Conditional: also each man's earlier years.")
print(table[["auroc", "log_loss"]].unstack("prediction", sort=False).round(3).to_string())
print("\nConditional log loss less that of the baseline, a logistic regression on lags, with 95% intervals.")
print("Below zero is better.")
differences = table.xs("conditional", level="prediction").drop(index="baseline").filter(like="log_loss_diff")
print(differences.round(3).to_string())
print("GEE's correlation was chosen for union on these same folds, which flatters that row a little.")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for ax, response in zip(axes, Y, strict=True):
    RocCurvesDisplay.from_estimator(models["gee"], X, Y[response], cv=cv, ax=ax)
figure.savefig("quickstart_roc.png", dpi=110)
print("\nROC curves saved as quickstart_roc.png")
