from sklong import TransitionClassifier
from tests.cases import KEYS, Case

CASES = [
    Case("transition-one", TransitionClassifier(**KEYS), "event"),
    Case("transition-two", TransitionClassifier(**KEYS), ["event", "event2"]),
    Case("transition-states", TransitionClassifier(**KEYS), ["grade", "event2"]),
    # Rows, not weights, decide which histories borrow. With this outcome, weights and copies decide alike.
    Case("transition-order", TransitionClassifier(**KEYS, order=2), "event"),
]
CHECKED = [TransitionClassifier()]
