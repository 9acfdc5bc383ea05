from sklong import MTREMClassifier
from tests.cases import KEYS, Case

CASES = [
    Case("mtrem-one", MTREMClassifier(**KEYS), "event"),
    Case("mtrem-two", MTREMClassifier(**KEYS, constraint="linearized", pool_waves=True), ["event", "event2"]),
    Case("mtrem-three", MTREMClassifier(**KEYS), ["event", "event2", "event3"]),
]
CHECKED = [MTREMClassifier()]
