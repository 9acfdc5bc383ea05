from sklong import GEEClassifier, GEERegressor
from tests.cases import KEYS, Case

CASES = [
    Case("gee-ar1", GEEClassifier(**KEYS, corr="ar1"), "event"),
    Case("gee-unstructured", GEEClassifier(**KEYS, corr="unstructured", link="probit"), "event"),
    Case("gee-exchangeable", GEERegressor(**KEYS, corr="exchangeable"), "real"),
    Case("gee-markov", GEERegressor(**KEYS, corr="markov", family="poisson"), "count"),
    Case("gee-toeplitz", GEERegressor(**KEYS, corr="toeplitz", family="binomial", trials="n"), "successes", ["n"]),
    Case("gee-odds-ratio", GEEClassifier(**KEYS, corr="odds_ratio_unstructured"), "event", tolerance=1e-6),
]
CHECKED = [
    GEEClassifier(),
    GEERegressor(),
    GEEClassifier(corr="ar1"),
    GEERegressor(family="poisson", corr="exchangeable"),
]
