"""Each unit's influence on the estimates, with or without a correction for its leverage.

A unit has the score u and the information I, and B is the bread. Its influence is B (1 − I B)^(−power) u, where the
power is 0 for Liang and Zeger (1986), one half for Kauermann and Carroll (2001) and 1 for Mancl and DeRouen (2001).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._covariance.units import Units, sum_over_units, within
from sklong._engine.batching import slices
from sklong._engine.blocks import Block
from sklong._engine.equations import Equations, Fit
from sklong._linalg import inverse, inverse_root

FAY_GRAUBARD_BOUND = 0.75
_FULL_LEVERAGE = 1 - 1e-9
_CELLS = 2**20  # in one stack of information matrices
Correction = Callable[[Array, Array], Array]  # from units' scores and information matrices to corrected scores


@dataclass(frozen=True)
class Scores:
    """A fit's scores and information by subject, in a form that can travel to wherever the blocks are."""

    equations: Equations
    params: Array
    explained: Array | None = None  # (subjects, parameter) the part of the scores that a first stage accounts for

    def __call__(self, block: Block) -> Array:
        scores = self.equations.scores(block, self.params)
        return scores if self.explained is None else scores - self.explained[block.subjects]

    def informations(self, block: Block) -> Any:
        """Slices of the block's subjects, with their information matrices."""
        left, right = self.equations.information_factors(block, self.params)
        for at in slices(len(block.subjects), _CELLS // max(len(self.params) ** 2, 1)):
            yield at, left[at].transpose(0, 2, 1) @ right[at]


def scores_of(fit: Fit) -> Scores:
    """Estimating weights by likelihood takes from the scores their regression on that likelihood's."""
    scores, first = Scores(fit.equations, fit.params), fit.first_stage
    if first is None:
        return scores
    cross, squares = fit.blocks.total(_first_stage_sums, scores, first)
    return Scores(fit.equations, fit.params, first @ inverse(squares) @ cross)


def _first_stage_sums(block: Block, scores: Scores, first: Array) -> tuple[Array, Array]:
    own = first[block.subjects]
    plain = own if block.subject_weight is None else own / block.subject_weight[:, None]
    return plain.T @ scores(block), plain.T @ own


def summarise(
    fit: Fit, units: Units, statistic: Callable[[Array], tuple[Any, ...]], correction: Correction | None = None
) -> tuple[Any, ...]:
    """An additive statistic of the units' scores, (unit, parameter), after any correction."""
    scores = scores_of(fit)
    if correction is None:
        return sum_over_units(fit.blocks, units, statistic, scores)
    if not units.grouped:
        return sum_over_units(fit.blocks, units, statistic, _corrected, scores, correction)
    size = len(fit.params)
    totals = np.zeros((units.count, size + 1, size))
    for parts in fit.blocks.collect(_unit_parts, scores):
        for codes, values in parts:
            totals[codes] += values
    return statistic(correction(totals[:, 0], totals[:, 1:]))


def _corrected(block: Block, scores: Scores, correction: Correction) -> Array:
    plain = scores(block)
    return np.vstack([correction(plain[at], information) for at, information in scores.informations(block)])


def _unit_parts(block: Block, scores: Scores) -> list[tuple[Array, Array]]:
    assert block.units is not None
    plain, parts = scores(block), scores.informations(block)
    return [within(block.units[at], np.concatenate([plain[at, None], matrices], axis=1)) for at, matrices in parts]


def leverage_correction(fit: Fit, power: float) -> Correction:
    """Multiplication by (1 − I B)^(−power). Power 1 gives the change when one scoring step follows a deletion."""
    free, information = fit.solution.free, fit.solution.scoring.information
    root = free @ inverse_root(free.T @ information @ free)
    # In the coordinates of `root` the information is the identity, and a unit's is its leverage.
    back = information @ root
    return partial(_inflate, root=root, right=fit.bread @ back, back=back, power=power)


def _inflate(scores: Array, information: Array, *, root: Array, right: Array, back: Array, power: float) -> Array:
    leverage, values = root.T @ information @ right, (scores @ root)[:, :, None]
    size = np.sqrt(np.einsum("npq,npq->n", leverage, leverage))
    high = size > 0.1
    # The binomial series serves units of low leverage, which all but a few are.
    out, term, largest = values.copy(), values * ~high[:, None, None], size[~high].max(initial=1e-16)
    for k in range(int(np.log(1e-15) / np.log(max(largest, 1e-16)))):
        term = leverage @ term * ((power + k) / (k + 1))
        out += term
    if high.any():
        symmetric = np.allclose(leverage[high], leverage[high].transpose(0, 2, 1), rtol=0, atol=1e-7)
        shares, vectors = (np.linalg.eigh if symmetric else np.linalg.eig)(leverage[high])
        duals = vectors.transpose(0, 2, 1) if symmetric else np.linalg.pinv(vectors)
        # A direction that one unit alone determines has no residual, and gives 0.
        partial_share = shares.real < _FULL_LEVERAGE
        factor = partial_share * np.where(partial_share, 1 - shares, 1.0) ** -power
        out[high] += (vectors @ ((factor - 1)[:, :, None] * (duals @ values[high]))).real
    return out[:, :, 0] @ back.T


def fay_graubard_correction(fit: Fit) -> Correction:
    """Fay and Graubard's (2001) division by the root of 1 − diag(I B), which is defined on the reported terms."""
    back = fit.layout.back[fit.layout.kept]
    spread = np.linalg.norm(back, axis=1, keepdims=True)
    back = back / np.where(spread > 0, spread, 1.0)
    return partial(_fay_graubard, back=back, forth=np.linalg.pinv(back), bread=fit.bread)


def _fay_graubard(scores: Array, information: Array, *, back: Array, forth: Array, bread: Array) -> Array:
    share = np.einsum("pk,npk->nk", forth, information @ (bread @ back.T))
    return (scores @ forth / np.sqrt(1 - np.minimum(share, FAY_GRAUBARD_BOUND))) @ back


def deletion(fit: Fit, n_subjects: int) -> tuple[Array, Array]:
    """Each subject's leverage, tr(I B), and how far one scoring step moves the estimates once it is deleted."""
    scores, correction = scores_of(fit), leverage_correction(fit, 1.0)
    out = np.empty((n_subjects, 1 + len(fit.params)))
    for subjects, values in fit.blocks.collect(_deletion, scores, correction, fit.bread):
        out[subjects] = values
    return out[:, 0], out[:, 1:] @ fit.bread.T


def _deletion(block: Block, scores: Scores, correction: Correction, bread: Array) -> tuple[Array, Array]:
    left, right = scores.equations.information_factors(block, scores.params)
    leverage = np.einsum("nmp,nmp->n", left, right @ bread)
    return block.subjects, np.column_stack([leverage, _corrected(block, scores, correction)])
