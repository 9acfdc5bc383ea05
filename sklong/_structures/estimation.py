"""How a working correlation is estimated from sums over blocks."""

from dataclasses import dataclass
from typing import Any, ClassVar

from sklong._arrays import Array
from sklong._engine.blocks import Block, Blocks
from sklong._structures.correlation import Correlation


@dataclass(frozen=True, kw_only=True)
class WaveBlock(Block):
    """Equally long subjects. Arrays end in (position, subject); either axis may have length 1 and broadcast."""

    wave: Array
    time: Array | None = None
    ipw: Array | None = None  # inverse probability weights, which stay out of the variance; 0 marks a missed visit
    cells: tuple[Array, Array] | None = (
        None  # for a correlation across subjects: the cells met, and each row's among them
    )

    @property
    def present(self) -> Array:
        """1 for a row that counts, otherwise 0."""
        return (self.weights > 0) * (1.0 if self.ipw is None else 1.0 * (self.ipw > 0))


@dataclass(frozen=True)
class CorrelationEstimate:
    correlation: Correlation
    fault: str | None = None  # why the raw estimate had to be repaired
    remark: str | None = None  # worth a line in the summary
    fallback: bool = False  # it stands in for an estimate that does not exist here


class CorrelationEstimator:
    timed: ClassVar[bool] = False  # it works on elapsed time, not on waves

    def prepare(self, blocks: Blocks) -> Any:
        """Whatever depends on waves and weights alone. It comes back to the other methods as `counts`."""
        return None

    def sums(self, block: WaveBlock, residual: Array, counts: Any) -> tuple[Any, ...]:
        """Additive statistics of Pearson residuals, which already carry the root of the weights."""
        return ()

    def estimate(self, sums: tuple[Any, ...], counts: Any, scale: float, lost: int) -> CorrelationEstimate:
        """`lost` is the degrees of freedom to take off."""
        raise NotImplementedError

    def resume(self, counts: Any) -> bool:
        """Once the coefficients are solved: say whether a fallback was being kept for good, and stop keeping it."""
        return False
