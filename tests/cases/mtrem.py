from sklong import MTREMClassifier
from tests.cases import KEYS, Case

GENERAL = {"order": 2, "link": "logit", "share_baseline": True, "pool_waves": True}
CASES = [
    Case("mtrem-one", MTREMClassifier(**KEYS), "event"),
    Case("mtrem-two", MTREMClassifier(**KEYS, constraint="linearized", pool_waves=True), ["event", "event2"]),
    Case("mtrem-three", MTREMClassifier(**KEYS), ["event", "event2", "event3"]),
    Case("mtrem-general", MTREMClassifier(**KEYS, **GENERAL), ["event", "event2"]),
]
CHECKED = [MTREMClassifier()]
