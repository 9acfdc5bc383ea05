"""Quasi-least squares under dropout weights.

Both stages need whole vectors of residuals, each with one weight. Weighted by subject they have that. Weighted by
observation, the subjects with no missed visit stand for all, each with the weight of its last wave.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.blocks import Blocks, LocalBlocks
from sklong._structures.estimation import CorrelationEstimate, CorrelationEstimator, WaveBlock


def _share(block: WaveBlock) -> Array:
    assert block.ipw is not None
    return block.ipw[-1] * (block.ipw > 0).all(axis=0)


def _complete(block: WaveBlock) -> WaveBlock:
    return replace(block, weight=block.weights * _share(block), ipw=None)


@dataclass(frozen=True)
class Completers(CorrelationEstimator):
    inner: CorrelationEstimator

    def prepare(self, blocks: Blocks) -> Any:
        complete = blocks.collect(_complete)
        if not any(block.weight.any() for block in complete):
            raise ValueError(
                "Every subject misses a visit, so QLS has no complete one to estimate the correlation from. Use "
                'Dropout(level="subject"), or GEE.'
            )
        return self.inner.prepare(LocalBlocks(complete))

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        return self.inner.sums(_complete(block), residual * np.sqrt(_share(block)), counts)

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        return self.inner.estimate(sums, counts, scale, lost)

    def resume(self, counts: Any) -> bool:
        return self.inner.resume(counts)
