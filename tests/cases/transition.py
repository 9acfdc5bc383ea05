from sklong import TransitionClassifier
from tests.cases import KEYS, Case

CASES = [
    Case("transition-one", TransitionClassifier(**KEYS), "event"),
    Case("transition-two", TransitionClassifier(**KEYS), ["event", "event2"]),
]
CHECKED = [TransitionClassifier()]
