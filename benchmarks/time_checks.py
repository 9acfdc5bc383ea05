"""How often the checks of times warn on tidy panels with missed visits, and on faulty ones."""

import warnings

import numpy as np
import pandas as pd

from sklong._data.attendance import warn_stray_times
from sklong._data.keys import warn_if_shuffled
from sklong._data.waves import fit_grid

PLANS = [(0, 1, 2, 3), (0, 3, 6, 12), (3, 7, 10, 14), (0, 1, 2, 4, 8, 12, 24, 52), tuple(range(12)), (0, 6, 7, 12)]
N_PANELS = 500


def tidy(rng):
    """15 to 500 subjects, who miss up to half their visits and drop out at up to 20% a wave."""
    plan, n = np.array(PLANS[rng.integers(len(PLANS))], dtype=float), int(np.exp(rng.uniform(np.log(15), np.log(500))))
    stays = (rng.random((n, len(plan))) > rng.uniform(0, 0.2)).cumprod(axis=1)
    subject, wave = np.nonzero(stays * (rng.random(stays.shape) > rng.uniform(0, 0.5)))
    return pd.factorize(subject)[0], plan[wave]


def strays(subject, time):
    warn_stray_times(*fit_grid(pd.Series(time)), subject, "a model")


def order(subject, *keys):
    warn_if_shuffled(pd.factorize(subject[np.lexsort(keys)])[0], "id", "a model")


CHECKS = {
    "tidy: stray times": lambda rng, s, t: strays(s, t),
    "tidy: stray times, no subjects": lambda rng, s, t: strays(None, t),
    "tidy: rows wave by wave": lambda rng, s, t: order(s, rng.random(len(s)), t),
    "tidy: rows by date, staggered entry": lambda rng, s, t: order(s, t + rng.uniform(0, t.max(), len(s))[s]),
    "faulty: three late visits": lambda rng, s, t: strays(s, t + 0.3 * (rng.permutation(len(t)) < 3)),
    "faulty: shuffled rows": lambda rng, s, t: order(s, rng.random(len(s))),
}

if __name__ == "__main__":
    for name, check in CHECKS.items():
        rng, warned = np.random.default_rng(0), 0
        for _ in range(N_PANELS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                check(rng, *tidy(rng))
            warned += bool(caught)
        print(f"{name:40}{warned / N_PANELS:7.1%}")
