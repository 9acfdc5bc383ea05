"""A stepped-wedge trial.

A simulated stepped-wedge trial, from frame to table: 12 clinics cross to the intervention, three in each period.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklong import GEEClassifier
from sklong.inference import marginal_effects

rng = np.random.default_rng(3)
sizes = rng.integers(15, 60, 12)  # each clinic follows its own cohort, and numbers its patients from 0
df = pd.DataFrame(
    [(clinic, patient, period) for clinic, size in enumerate(sizes) for patient in range(size) for period in range(5)],
    columns=["clinic", "patient", "period"],
)
df["treated"] = (df["period"] > df["clinic"] // 3).astype(int)
clinic, patient, period = (df[name].to_numpy() for name in ("clinic", "patient", "period"))
shared = rng.normal(0, 0.4, 12)[clinic] + rng.normal(0, 0.3, (12, 5))[clinic, period]
log_odds = -0.3 + 0.1 * period - 0.7 * df["treated"] + shared + rng.normal(0, 1, (12, 60))[clinic, patient]
df["smokes"] = rng.binomial(1, expit(log_odds))
print(df.pivot_table("treated", "clinic", "period", aggfunc="max"), end="\n\n")

trial = GEEClassifier(
    subject="patient",
    time="period",
    cluster="clinic",
    formula="C(period) + treated",
    corr="block_exchangeable",
    cov_type="mancl_derouen",
).fit(df, df["smokes"])
print(trial.summary(exponentiate=True), end="\n\n")
print("The risk difference:", marginal_effects(trial, df, "treated").round(3).to_string(), sep="\n")
