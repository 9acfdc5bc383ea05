"""People who change household tie their households into one unit."""

from sklong import OrdinalGEEClassifier
from sklong.inference import bootstrap
from tests.cases import KEYS, panel
from tests.support import close


def test_the_bootstrap_draws_connected_sets_of_households():
    df = panel(120, missed=0).assign(block=lambda df: (df["id"] - 1) // 4)
    df["home"] = (df["id"] - 1) // 2 + ((df["id"] % 4 == 1) & (df["wave"] > 2))  # one of every four moves next door
    moving, fixed = (
        bootstrap(
            OrdinalGEEClassifier(**KEYS, formula="x1", household=key), df, df["grade"], n_resamples=6, random_state=0
        )
        for key in ("home", "block")
    )
    close(moving, fixed, 1e-8)
