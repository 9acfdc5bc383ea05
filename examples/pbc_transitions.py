"""Moves between several states.

How edema and histologic stage change from one visit to the next in primary biliary cirrhosis.
"""

import matplotlib.pyplot as plt

from sklong import TransitionClassifier
from sklong.datasets import load_pbc
from sklong.model_selection import compare
from sklong.plotting import OccupancyDisplay, TransitionsDisplay

df = load_pbc().query("visit <= 10")
Y = df[["edema", "stage"]]
keys = {"subject": "id", "time": "visit"}
formula = {"edema": "log(bili) + albumin", "stage": "log(bili)"}

# Some moves are seen only once or twice, which Firth's penalty allows for.
model = TransitionClassifier(**keys, formula=formula, penalty="firth").fit(df, Y)
print(model.summary(exponentiate=True))

edema, stage = model.transition_proba(df.head(1))
print(f"\nThe first patient's stage at the second visit (columns), by stage at the first (rows)\n{stage[0].round(3)}")

figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
for (left, right), response in zip(axes, Y, strict=True):
    # The sickest patients die or get a transplant, so those still seen are healthier than the chain predicts.
    OccupancyDisplay.from_estimator(model, df, Y, response=response, ax=left)
    TransitionsDisplay.from_estimator(model, df, Y, response=response, ax=right)
figure.savefig("pbc_transitions.png")

print("\nDoes the visit before last help to forecast edema? Three folds of patients.")
orders = {f"order {n}": TransitionClassifier(**keys, formula=formula["edema"], order=n, l2=0.01) for n in (1, 2)}
print(compare(orders, df, df["edema"], cv=3)[["auroc", "log_loss", "n"]].round(3).to_string())
