from sklong import OrdinalGEEClassifier
from tests.cases import KEYS, Case

CASES = [
    Case("ordinal-one", OrdinalGEEClassifier(**KEYS, corr="ar1"), "grade"),
    Case("ordinal-two", OrdinalGEEClassifier(**KEYS, corr="exchangeable", link="probit"), ["grade", "grade2"]),
    Case("ordinal-nominal", OrdinalGEEClassifier(**KEYS, corr="unstructured", link="multinomial"), "grade"),
    Case("ordinal-pooled", OrdinalGEEClassifier(**KEYS, corr="pooled", association="mixed"), ["event", "event2"]),
    Case("ordinal-odds-ratio", OrdinalGEEClassifier(**KEYS, corr="odds_ratio", cov_type="morel"), "grade2"),
    Case(
        "ordinal-formulas",
        OrdinalGEEClassifier(**KEYS, formula={0: "arm + x1 + x2 + x1:x2", 1: None}, corr="exchangeable"),
        ["grade", "grade2"],
    ),
]
CHECKED = [OrdinalGEEClassifier()]
IMPOSSIBLE = {
    "OrdinalGEEClassifier": {
        "check_classifiers_classes": "a cumulative link refuses text with no order; the multinomial one passes this"
    }
}
