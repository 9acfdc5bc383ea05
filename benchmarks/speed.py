"""Exchangeable logistic GEE beside statsmodels: python -m benchmarks.speed"""

import numpy as np
import statsmodels.api as sm

from benchmarks.tools import show, timed
from sklong import GEEClassifier
from sklong.datasets import make_correlated_panel

df = make_correlated_panel(20_000, 5, coef=[0.1] * 10, random_state=0)
X, y = df.drop(columns="y"), df["y"]
ours, model = timed(lambda: GEEClassifier(subject="id", time="wave", corr="exchangeable").fit(X, y))
design = sm.add_constant(X.filter(like="x"))
peer = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
theirs, result = timed(lambda: sm.GEE(y, design, X["id"], **peer).fit(), 1)
np.testing.assert_allclose(model.params_, result.params, atol=1e-6)
show("20,000 subjects, 5 waves, 10 covariates", [{"sklong, s": ours, "statsmodels / sklong": theirs / ours}])
