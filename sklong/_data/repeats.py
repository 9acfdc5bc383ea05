"""Several rows of one subject at one wave, for models that allow them."""

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._messages import count
from sklong._notes import note, warn
from sklong.exceptions import DataWarning


def count_repeats(subject: Array, wave: Array, rows: Array, tables: list[pd.DataFrame]) -> Array:
    """Visits, those with several rows, the rows beyond a visit's first, and those that copy another in all `tables`.

    `subject` and `wave` are sorted, and `rows` are their positions in the tables. The counts add over subjects.
    """
    again = np.r_[False, (wave[1:] == wave[:-1]) & (subject[1:] == subject[:-1])]
    if not again.any():
        return np.array([len(wave), 0, 0, 0])
    tied = again | np.r_[again[1:], False]
    content = [np.cumsum(~again)[tied]]
    for table in tables:
        content += [_codes(series.iloc[rows[tied]]) for _, series in table.items()]
    copies = pd.DataFrame(dict(enumerate(content))).duplicated().sum()
    return np.array([(~again).sum(), (tied & ~again).sum(), again.sum(), copies])


def _codes(series: pd.Series) -> Array:
    try:
        return pd.factorize(series)[0]
    except TypeError:  # a column of containers, which the model does not read
        return pd.factorize(series.astype(str))[0]


def report_repeats(counts: Array, subject: object, time: object) -> None:
    """Note repeated visits, or warn if they look like an accident."""
    visits, repeated, extra, copies = map(int, counts)
    if not repeated:
        return
    found = (
        f"{count(extra, 'row')} of X repeat a subject and time: {repeated:,} of {visits:,} visits have more than one "
        f"row with the same {subject!r} and wave of {time!r}. They are treated as rows of the same subject."
    )
    if copies == extra:
        warn(f"{found} But they are exact copies, as after a faulty merge: drop the duplicates.", DataWarning)
    elif 10 * repeated < visits:
        warn(
            f"{found} So few look like an accident: drop the duplicates or, if ids restart within sites, name the site "
            "in cluster=.",
            DataWarning,
        )
    else:
        note(f"{found} If ids restart within sites, name the site in cluster=.")
