from sklong import GMMClassifier, GMMRegressor
from tests.cases import KEYS, Case

# Copies of a subject sharpen a test and weights do not, so the tested cases use a level at which both select alike.
CASES = [
    Case("gmm-logit", GMMClassifier(**KEYS, moments={"x1": "II"}), "event", conditional=False),
    Case("gmm-tested", GMMRegressor(**KEYS, moments={"x1": "test"}, significance=1e-6), "real", conditional=False),
    Case(
        "gmm-poisson",
        GMMRegressor(**KEYS, family="poisson", moments={"x1": "IV"}, steps="continuous"),
        "count",
        conditional=False,
    ),
]
CHECKED = [GMMClassifier(), GMMRegressor(), GMMRegressor(family="poisson", moments="II")]
