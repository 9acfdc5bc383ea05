from sklong import GMMClassifier, GMMRegressor
from tests.cases import KEYS, Case

# Copies of a subject sharpen a test and weights do not, so the tested case uses a level at which both select alike.
CASES = [
    Case("gmm-logit", GMMClassifier(**KEYS, moments="II"), "event", conditional=False),
    Case("gmm-tested", GMMRegressor(**KEYS, significance=1e-6), "real", conditional=False),
    Case("gmm-counts", GMMRegressor(**KEYS, family="poisson", moments="IV", steps="continuous"), "count", [], False),
]
# Some checks fit noise whose objective is flat, which uses up every iteration allowed.
CHECKED = [GMMClassifier(max_iter=25), GMMRegressor(), GMMRegressor(family="poisson", moments="II")]
