"""Who is in a union, and who is married? Marginal and conditional probabilities on a wage panel."""

import warnings

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV, GroupKFold

from sklong import GEEClassifier, MTREMClassifier, TransitionClassifier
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
    "gee": search.best_estimator_,
    "transition": TransitionClassifier(**keys),
    "mtrem": MTREMClassifier(**keys, formula="response * (educ + exper + black + hisp)", pool_waves=True),
}
print("Five folds of men. Marginal: covariates only. Conditional: also each man's earlier years.")
print(compare(models, X, Y, cv=cv, groups=df["id"]).round(3).to_string())
print("GEE's correlation was chosen for union on these same folds, which flatters that row a little.")

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for ax, response in zip(axes, Y, strict=True):
    RocCurvesDisplay.from_estimator(models["gee"], X, Y[response], cv=cv, ax=ax)
figure.savefig("quickstart_roc.png", dpi=110)
print("\nROC curves saved as quickstart_roc.png")
