from sklong import MixedClassifier, MixedRegressor
from tests.cases import KEYS, Case

CASES = [
    Case("mixed-logistic", MixedClassifier(**KEYS), "event"),
    # Under REML, weights are not copies: only their ratios matter, while copies add degrees of freedom.
    Case("mixed-linear", MixedRegressor(**KEYS, reml=False), "real"),
]
CHECKED = [MixedClassifier(), MixedRegressor()]
