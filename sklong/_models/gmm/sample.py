"""The panel as rectangular arrays, and the independence fit that everything starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import MAIN, Panel
from sklong._engine.basis import Basis
from sklong._engine.batching import BLOCK_ROWS
from sklong._engine.blocks import LocalBlocks
from sklong._models.gee import equations as eq
from sklong._models.gee.fit import MarginalFit, Problem, fit_marginal, orthonormalise


class Unfit(ValueError):
    """These subjects cannot support these moments."""


@dataclass(frozen=True)
class Sample:
    """Arrays end in (wave, subject). A missed visit holds a copy of some real row, and is False in `seen`."""

    x: Array  # (term, wave, subject), in the user's units
    y: Array
    seen: Array
    weight: Array  # (subject,) with mean 1
    terms: list[str]
    intercept: bool

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def weighted(self) -> bool:
        return bool(np.ptp(self.weight) > 1e-12)

    def take(self, subjects: Array) -> "Sample":
        x, y, seen, weight = (np.take(part, subjects, axis=-1) for part in (self.x, self.y, self.seen, self.weight))
        return Sample(x, y, seen, weight / weight.mean(), self.terms, self.intercept)

    def slices(self, width: int) -> list[slice]:
        return [slice(at, at + width) for at in range(0, len(self), width)]


def sample_of(panel: Panel) -> Sample:
    rows = np.full((panel.n_waves, panel.n_subjects), -1)
    rows[panel.wave, panel.subject] = np.arange(len(panel))
    weight = np.ones(panel.n_subjects) if panel.weight is None else panel.weight[panel.starts[:-1]]
    columns = panel.columns[MAIN]
    x = columns.take(panel.order[rows])
    return Sample(x, panel.y[rows, 0], rows >= 0, weight / weight.mean(), columns.terms, columns.intercept)


@dataclass(frozen=True)
class Start:
    """Independence GEE. Parameters, here and in every later step, are in the coordinates of `basis`."""

    sample: Sample
    basis: Basis
    blocks: LocalBlocks
    fit: MarginalFit

    @cached_property
    def x(self) -> Array:
        """The working covariates, (parameter, wave, subject)."""
        return np.concatenate([block.x for block in self.blocks.blocks], axis=-1)

    @cached_property
    def spread(self) -> float:
        """The root mean square of the raw residuals."""
        mean, _ = self.fit.model.link.evaluate(np.tensordot(self.fit.params, self.x, 1))
        return float(np.sqrt(np.mean((self.sample.y - mean)[self.sample.seen] ** 2)))

    @property
    def sound(self) -> bool:
        return self.fit.solution.converged and not self.fit.solution.runaway.shape[1]

    @property
    def exact(self) -> bool:
        return self.spread <= 1e-12 * np.abs(self.sample.y).max()

    @cached_property
    def influence(self) -> Array:
        """Each subject's share of the estimate's error, (parameter, subject)."""
        return self.fit.solution.bread() @ np.vstack(self.blocks.collect(self.fit.equations.scores, self.fit.params)).T


def fit_independence(sample: Sample, model: eq.MeanModel) -> Start:
    codes, wave = np.arange(len(sample)), np.arange(len(sample.y))[:, None]
    weight = sample.seen * sample.weight
    blocks = LocalBlocks(
        [
            eq.MarginalBlock(
                subjects=codes[at],
                rows=codes[at] + 0 * wave,
                x=sample.x[..., at],
                y=sample.y[:, at],
                wave=wave,
                weight=weight[:, at],
            )
            for at in sample.slices(BLOCK_ROWS // len(wave))
        ]
    )
    basis = orthonormalise(blocks, sample.intercept)
    if not basis.rank:
        raise Unfit("Every term is zero in every row, so no moment is left. Set fit_intercept=True.")
    return Start(sample, basis, blocks, fit_marginal(blocks, Problem(model, tol=1e-10), basis))
