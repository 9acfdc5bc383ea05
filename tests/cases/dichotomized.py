from sklong import DichotomizedClassifier, GEEClassifier
from sklong.preprocessing import LagFeatures, QuantileDichotomizer
from tests.cases import KEYS, Case

CASES = [
    Case("dichotomized", DichotomizedClassifier(GEEClassifier(**KEYS, corr="ar1"), quantile=0.6), ["real", "real2"])
]
CHECKED = [DichotomizedClassifier(quantile=0.01), QuantileDichotomizer(), LagFeatures()]
IMPOSSIBLE = {
    "DichotomizedClassifier": {
        "check_classifiers_classes": "y holds scores, so it is never text, and the classes are always 0 and 1",
        "check_classifiers_regression_target": "a continuous y is what it is for",
        "check_classifier_not_supporting_multiclass": "a y with many values is what it is for",
    }
}
