"""Estimating equations for several categorical responses in a longitudinal survey (Sutradhar, 1999).

Household h, or a subject alone, has the survey weight w and category indicators Y with means μ(β), from (5.21) or a
cumulative link. With W = ∂μ/∂β' and the working covariance Σ of (5.12),

    u = W' Σ⁻¹ (Y − μ)    (4.3)
    Σ_h w u = 0           (4.4)
    F = Σ_h w W' Σ⁻¹ W    (4.6)

Here Σ = V^½ R V^½'. The block diagonal V (5.14) is the covariance of the responses within a wave, and R ties waves and
members. The code works with V^(−½) W and V^(−½) (Y − μ): see `whitening` for V, and `serial` and `pooled` for R.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sklong._arrays import Array
from sklong._engine.equations import Equations, Sums
from sklong._engine.layout import Layout
from sklong._engine.solver import OutOfRange
from sklong._linalg import block_diagonal, cross_products
from sklong._models.ordinal.association import Association
from sklong._models.ordinal.margins import Margin, Response
from sklong._models.ordinal.padding import PaddedBlock
from sklong._models.ordinal.serial import Structure, WorkingCorrelation
from sklong._models.ordinal.whitening import Whitening


@dataclass(frozen=True, kw_only=True)
class OrdinalBlock(PaddedBlock):
    x: list[Array]  # per response, (term, rows); responses with the same columns share one array
    z: Array  # (rows, association terms)
    targets: Array | None = None  # (curve, 2, rows) weighted targets and weights, while the association is fitted


@dataclass(frozen=True)
class MeanModel:
    responses: list[Response]
    layout: Layout  # a part per response, named by its position

    def split(self, params: Array) -> list[tuple[Response, Array]]:
        return [(response, params[self.layout[j]]) for j, response in enumerate(self.responses)]

    def check(self, params: Array) -> None:
        if not all(response.allows(own) for response, own in self.split(params)):
            raise OutOfRange

    def margins(self, params: Array, block: OrdinalBlock) -> list[Margin]:
        return [response.margin(own, x) for (response, own), x in zip(self.split(params), block.x, strict=True)]


@dataclass(frozen=True)
class OrdinalGEE(Equations):
    """The equations at one working covariance."""

    model: MeanModel
    association: Association | None = None  # None if the responses are independent within a wave
    structure: Structure | None = None  # None if the waves are
    correlation: WorkingCorrelation | None = None
    remember: bool = False  # blocks keep their last whitening, for the next pass at the same point
    spans_missed: ClassVar[bool] = False

    def whitening(self, block: OrdinalBlock, params: Array) -> Whitening:
        """V^(−½). One set of blocks never meets two associations."""
        key = (self.association is None, self.spans_missed, params.tobytes())
        found = block.memo.get(key)
        if found is None:
            block.memo.clear()
            found = Whitening(self.model.margins(params, block), block.y, self.association, block.z, self.spans_missed)
            if self.remember:
                block.memo[key] = found
        return found

    def seen_whitening(self, block: OrdinalBlock, params: Array) -> Whitening:
        """The same with V over the seen cells only, as in prediction."""
        return OrdinalGEE(self.model, self.association, remember=self.remember).whitening(block, params)

    def _solve(self, block: OrdinalBlock, white: Whitening, values: Array) -> Array:
        """R⁻¹ times (column, component, rows)."""
        if self.structure is None or self.correlation is None:
            return values
        return self.structure.solve(self.correlation, block, white, values)

    def _stacked(self, block: OrdinalBlock, white: Whitening, root: Array, seen_only: bool = False) -> Array:
        """`root` times V^(−½) W, with the residuals as one more column: (parameter + 1, component, rows)."""
        layout = self.model.layout
        out = np.empty((layout.size + 1, *white.seen.shape))
        for j, response in enumerate(self.model.responses):
            factor = root * (block.y[j] >= 0) if seen_only else root
            response.write_derivatives(white.slopes(j, factor), block.x[j], out[layout[j]])
        out[-1] = white.residual * root
        return out

    def _by_predictor(self, block: OrdinalBlock, params: Array) -> list[Array]:
        """Per response, (predictor, rows): (4.3) multiplied from the right, so that W is never formed."""
        white, root = self.whitening(block, params), np.sqrt(block.net_weights)
        solved = white.mix(self._solve(block, white, (white.residual * root)[None])[0]) * root
        return [np.einsum("akn,an->kn", m.slopes, solved[at]) for m, at in zip(white.margins, white.parts, strict=True)]

    def total_score(self, block: OrdinalBlock, params: Array) -> tuple[Array]:
        """(4.4) alone, which costs far less than (4.6)."""
        each = zip(self.model.responses, self._by_predictor(block, params), block.x, strict=True)
        return (np.concatenate([response.score(values, x) for response, values, x in each]),)

    def scores(self, block: OrdinalBlock, params: Array) -> Array:
        """w u (4.3)."""
        out = np.empty((len(params), 1, len(block.rows)))
        for j, values in enumerate(self._by_predictor(block, params)):
            self.model.responses[j].write_derivatives(values[None], block.x[j], out[self.model.layout[j]])
        return block.padded(out[:, 0]).sum(axis=1).T

    def information_factors(self, block: OrdinalBlock, params: Array) -> tuple[Array, Array]:
        """A subject's rows of W and of Σ⁻¹W in (4.6)."""
        white = self.whitening(block, params)
        derivatives = self._stacked(block, white, np.sqrt(block.net_weights))[:-1]
        return block.by_subject(derivatives), block.by_subject(self._solve(block, white, derivatives))

    def sums(self, block: OrdinalBlock, params: Array) -> Sums:
        """(4.4) and (4.6)."""
        self.model.check(params)
        white = self.whitening(block, params)
        stacked = self._stacked(block, white, np.sqrt(block.net_weights))
        if self.structure is None or self.correlation is None:
            gram = cross_products(stacked.reshape(len(stacked), -1))
        else:
            gram = self.structure.gram(self.correlation, block, white, stacked)
        return Sums(gram[:-1, -1], gram[:-1, :-1], float(block.net_weights.sum()))


class WeightedGEE(OrdinalGEE):
    """Weighting by observation for dropout: u = W' Σ⁻¹ Δ (Y − μ), where Δ holds the weights and is 0 at an empty cell.

    Σ spans all planned cells, since one that depended on which are seen would depend on the outcomes. A household's
    score is split by whose residuals it holds, as each member's dropout score moves that member's weights.
    """

    symmetric = False
    spans_missed = True

    def _sides(self, block: OrdinalBlock, params: Array) -> tuple[Array, Array]:
        """Σ⁻¹W, and ΔW with the weighted residuals as one more column, all whitened."""
        assert block.inverse is not None
        white, root = self.whitening(block, params), np.sqrt(block.weights)
        stacked = self._stacked(block, white, root)
        solved = self._solve(block, white, stacked[:-1])
        if ((block.y < 0) & (block.inverse > 0)).any():
            stacked = self._stacked(block, white, root, seen_only=True)
        return solved, stacked * block.inverse

    def scores(self, block: OrdinalBlock, params: Array) -> Array:
        solved, weighted = self._sides(block, params)
        return block.padded(np.einsum("pdn,dn->pn", solved, weighted[-1])).sum(axis=1).T

    def information_factors(self, block: OrdinalBlock, params: Array) -> tuple[Array, Array]:
        solved, weighted = self._sides(block, params)
        return block.by_subject(solved), block.by_subject(weighted[:-1])

    def sums(self, block: OrdinalBlock, params: Array) -> Sums:
        self.model.check(params)
        solved, weighted = (side.reshape(len(side), -1) for side in self._sides(block, params))
        gram = solved @ weighted.T
        return Sums(gram[:, -1], gram[:, :-1], float(block.net_weights.sum()))


class Independence(OrdinalGEE):
    """With independent rows and responses, (4.4) is the gradient of the multinomial log-likelihood."""

    def sums(self, block: OrdinalBlock, params: Array) -> Sums:
        self.model.check(params)
        each = zip(self.model.split(params), block.x, block.y, strict=True)
        found = [response.likelihood(own, x, y, block.net_weights) for (response, own), x, y in each]
        scores, informations, logliks = zip(*found, strict=True)
        return Sums(np.concatenate(scores), block_diagonal(informations), float(block.net_weights.sum()), sum(logliks))
