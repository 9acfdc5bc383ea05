"""Subject-specific probabilities.

Marginal against subject-specific probabilities, as in Asar and Ilk's Figure 1, beside the honest forecast.

The subject-specific probability uses a random effect fitted to the very outcome that it predicts. It looks better
than the marginal one even when the past says nothing about the future, as the second row shows.
"""

import matplotlib.pyplot as plt
from sklearn.metrics import roc_auc_score

from sklong import MTREMClassifier
from sklong.datasets import load_pbc, make_mtrem_panel

signs = ["hepato", "spiders", "ascites"]
pbc = load_pbc().query("visit <= 4").dropna(subset=signs)
memoryless = make_mtrem_panel(300, n_responses=3, coef=1.2, transition_coef=0, sigma=1.0, random_state=0)
studies = {
    "PBC, enlarged liver": (pbc, signs, "visit", "log(bili) + response"),
    "Simulated, waves independent": (memoryless, ["y1", "y2", "y3"], "wave", "x + response"),
}

figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
for row, (study, (df, responses, time, formula)) in zip(axes, studies.items(), strict=True):
    Y = df[responses]
    model = MTREMClassifier(subject="id", time=time, formula=formula).fit(df, Y)
    later = (df[time] > 1).to_numpy()
    outcome = Y.to_numpy()[later, 0]
    kinds = {
        "Marginal": model.predict_proba(df),
        "Conditional on the previous wave": model.predict_proba(df, observed=Y),
        "Subject-specific (sees its outcome)": model.subject_proba(df, Y),
    }
    probabilities = {kind: proba[0][later, 1] for kind, proba in kinds.items()}
    auroc = {kind: roc_auc_score(outcome, p) for kind, p in probabilities.items()}
    print(f"{study}: AUROC in the fitted sample, after the first wave")
    print("".join(f"  {kind:<38}{area:.3f}\n" for kind, area in auroc.items()))

    for ax, kind in zip(row, list(kinds)[1:], strict=True):
        for value, label, marker in ((0, "absent", "o"), (1, "present", "^")):
            points = (probabilities[name][outcome == value] for name in ("Marginal", kind))
            ax.scatter(*points, s=12, alpha=0.55, marker=marker, linewidths=0, label=label)
        ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        ax.set(xlabel=f"Marginal probability (AUROC {auroc['Marginal']:.2f})", xlim=(0, 1), ylim=(0, 1))
        ax.set_title(f"{study}\n{kind}: AUROC {auroc[kind]:.2f}", fontsize=11)
    row[0].set_ylabel("Probability")
axes[0, 0].legend(title="Outcome", markerscale=2)
figure.savefig("subject_specific.png", dpi=110)
print("Picture saved as subject_specific.png")
