"""How MTREM's summary treats each parameter, so that tests and contrasts agree with it."""

import numpy as np
import pandas as pd

from sklong._models.mtrem.labels import COEFFICIENTS, LOADINGS
from sklong._models.mtrem.links import LOGIT_PER_PROBIT
from sklong._protocol import Scales


def parameter_scales(index: pd.Index, link: str) -> Scales:
    part = index.get_level_values("part")
    return Scales(
        log_ratio=np.where(part.isin(COEFFICIENTS), LOGIT_PER_PROBIT if link == "probit" else 1.0, np.nan),
        reference=part.isin(LOADINGS).astype(float),
        latent_sd=np.asarray(part == "sigma"),
    )
