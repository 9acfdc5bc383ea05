"""What the simulators share."""

from typing import Any

import numpy as np
import pandas as pd

from sklong._arrays import Array
from sklong._messages import as_generator, check_number


def generator(n_subjects: int, n_waves: int, random_state: Any) -> np.random.Generator:
    """Check the panel's size, and make the source of randomness."""
    check_number("n_subjects", n_subjects, 1, whole=True)
    check_number("n_waves", n_waves, 1, whole=True)
    return as_generator(random_state)


def long_frame(columns: dict[str, Array], missed: float, rng: np.random.Generator) -> pd.DataFrame:
    """(subject, wave) arrays as a long frame with keys ``id`` and ``wave``, less a share `missed` of its rows."""
    check_number("missed", missed, 0, 0.99)
    n_subjects, n_waves = np.broadcast_shapes(*(values.shape for values in columns.values()))
    keys = {"id": np.arange(1, n_subjects + 1)[:, None], "wave": np.arange(1, n_waves + 1)}
    frame = pd.DataFrame(
        {name: np.broadcast_to(v, (n_subjects, n_waves)).ravel() for name, v in (keys | columns).items()}
    )
    return frame[rng.random(len(frame)) >= missed].reset_index(drop=True) if missed else frame
