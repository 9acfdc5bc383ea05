"""The limits of fitted means, and of the correlations that binary outcomes with those means can have."""

import numpy as np
from scipy.special import logit

from sklong._arrays import Array
from sklong._models.gee import equations as eq
from sklong._models.gee.equations import MarginalBlock
from sklong._structures.correlation import Correlation, Dense, Exchangeable
from sklong._structures.links import Logit


def beyond_bounds(block: MarginalBlock, model: eq.MeanModel, params: Array, correlation: Correlation) -> tuple[int]:
    """How many subjects have a pair of rows whose working correlation is impossible for their fitted means.

    With odds a and b, the correlation lies between −exp(−|log ab| / 2) and exp(−|log a/b| / 2).
    """
    if len(block.y) < 2:
        return (0,)
    eta = eq.predictor(block, params)
    half = 0.5 * (eta if isinstance(model.link, Logit) else logit(model.link.evaluate(eta)[0]))
    if isinstance(correlation, Exchangeable):
        if correlation.alpha >= 0:
            return (int((correlation.alpha > np.exp(-np.ptp(half, axis=0))).sum()),)
        half = np.sort(half, axis=0)
        widest = np.maximum(np.abs(half[0] + half[1]), np.abs(half[-1] + half[-2]))
        return (int((-correlation.alpha > np.exp(-widest)).sum()),)
    clock = block.wave if block.time is None else block.time
    broken = np.zeros(half.shape[1], dtype=bool)
    # In a chain, correlations multiply along the rows and the bounds shrink no faster, so neighbours decide.
    for lag in range(1, len(half) if isinstance(correlation, Dense) else 2):
        rho = correlation.between(block.wave[:-lag], block.wave[lag:], clock[lag:] - clock[:-lag])
        broken |= (np.abs(rho) > np.exp(-np.abs(half[lag:] - np.sign(rho) * half[:-lag]))).any(axis=0)
    return (int(broken.sum()),)


def at_limits(block: MarginalBlock, model: eq.MeanModel, params: Array) -> tuple[int, int]:
    """How many fitted means have all but reached the lower limit of their family's range, and the upper one."""
    mean, (low, high) = model.link.evaluate(eq.predictor(block, params))[0], model.family.support
    near_low = (mean - low < 1e-6) & (block.y == low) & (model.link.reach[0] < low)
    return int(near_low.sum()), int((high - mean < 1e-6).sum())
