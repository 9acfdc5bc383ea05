"""Which of the models of Asar and Ilk's framework is fitted, and so which parameters there are."""

from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array

# A part of the parameters is named (kind, group of waves), with the lag added for "transition". The first wave is
# group 0, and what all later waves share goes with 1.
Name = tuple[str, int] | tuple[str, int, int]
BETA_STAR, BETA = ("baseline", 0), ("marginal", 1)


@dataclass(frozen=True)
class Form:
    waves: Array  # the first wave, and the first of each later group
    last_wave: int
    order: int
    link: str
    shared: bool  # the first wave has the later waves' β and λ
    constraint: str

    @property
    def general(self) -> bool:
        """Whether it goes beyond the paper's section 3."""
        return is_general(self.order, self.link, self.shared)

    @property
    def transitions(self) -> list[tuple[str, int, int]]:
        """The names of the α. A group has the lags that its last wave has."""
        ends = [*self.waves[1:-1], self.last_wave][: len(self.waves) - 1]
        lags = [min(self.order, int(end - self.waves[0])) for end in ends]
        return [("transition", group, lag + 1) for group, most in enumerate(lags, 1) for lag in range(most)]

    @property
    def stages(self) -> list[tuple[int, ...]]:
        """The groups of waves that are fitted together."""
        groups = tuple(range(len(self.waves)))
        return [groups] if self.shared or len(groups) == 1 else [groups[:1], groups[1:]]


def is_general(order: int, link: str, shared: bool) -> bool:
    return order > 1 or link != "probit" or shared


def group_of(waves: Array, wave: Array) -> Array:
    """0 for the baseline, then 1, 2, ... A wave that was not fitted goes with the last one before it."""
    later = np.maximum(np.searchsorted(waves, wave, side="right") - 1, min(1, len(waves) - 1))
    return np.where(wave > waves[0], later, 0)
