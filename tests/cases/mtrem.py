from sklong import MTREMClassifier
from tests.cases import KEYS, Case

CASES = [
    Case("mtrem-one", MTREMClassifier(**KEYS), "event"),
    Case("mtrem-two", MTREMClassifier(**KEYS, constraint="linearized", pool_waves=True), ["event", "event2"]),
    Case("mtrem-three", MTREMClassifier(**KEYS), ["event", "event2", "event3"]),
    Case("mtrem-order", MTREMClassifier(**KEYS, order=2), "event"),
    Case(
        "mtrem-logit", MTREMClassifier(**KEYS, link="logit", share_baseline=True, pool_waves=True), ["event", "event2"]
    ),
]
CHECKED = [MTREMClassifier()]
