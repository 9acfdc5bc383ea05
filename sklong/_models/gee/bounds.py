"""The correlations that binary outcomes with given means can have."""

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Block
from sklong._models.gee import equations as eq
from sklong._structures.correlation import Correlation, Dense, Exchangeable


def beyond_bounds(block: Block, model: eq.MeanModel, params: Array, correlation: Correlation) -> tuple[int]:
    """How many subjects have a pair of rows whose working correlation is impossible for their fitted means.

    With odds a and b, the correlation lies between −exp(−|log ab| / 2) and exp(−|log a/b| / 2).
    """
    if len(block.y) < 2:
        return (0,)
    mean, _ = model.link.evaluate(eq.predictor(block, params))
    half = 0.5 * np.log(mean / (1 - mean))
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
