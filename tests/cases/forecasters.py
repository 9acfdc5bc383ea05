from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklong import CopulaClassifier, HistoryClassifier, HistoryRegressor
from tests.cases import KEYS, Case

LINEAR = make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cholesky", tol=1e-10))
CASES = [
    Case("history-two", HistoryClassifier(**KEYS), ["event", "grade2"], tolerance=1e-6),
    Case("history", HistoryClassifier(**KEYS), "event", tolerance=1e-6),
    Case("history-regressor", HistoryRegressor(**KEYS), "real"),
    Case("copula-cross-fitted", CopulaClassifier(LINEAR, **KEYS), "grade", tolerance=1e-6),
    Case("copula", CopulaClassifier(**KEYS), "event", tolerance=1e-6),
]
CHECKED = [HistoryClassifier(), HistoryRegressor(), CopulaClassifier()]
IMPOSSIBLE = {"CopulaClassifier": {"check_classifiers_classes": "three classes of text with no order are refused"}}
