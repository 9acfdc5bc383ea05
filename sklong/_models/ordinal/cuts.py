"""A binary regression for each threshold of each response, with slopes of its own (Brant, 1990).

They are solved side by side under independence, so that one sandwich covers them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import Panel
from sklong._engine.blocks import Blocks
from sklong._engine.equations import Equations, Fit, Sums, find_root
from sklong._engine.layout import Layout
from sklong._engine.solver import Solution
from sklong._linalg import block_diagonal
from sklong._models.ordinal.equations import OrdinalBlock, OrdinalGEE
from sklong._models.ordinal.labels import cut_names, mean_codings
from sklong._models.ordinal.margins import MULTINOMIAL
from sklong._models.ordinal.preparing import under_weights
from sklong._structures.links import LINKS


@dataclass(frozen=True)
class SeparateCuts(Equations):
    """link P(Y > j) = x'β_j. A response's parameters run [cut, column]."""

    link: str
    layout: Layout

    def _parts(self, block: OrdinalBlock, params: Array) -> Iterator[tuple[Array, Array, Array, float]]:
        """For each cut: the columns, each row's score and information on the predictor, and the log-likelihood."""
        for j in self.layout.parts:
            x, y = block.x[j], block.y[j]
            weight = block.net_weights * (y >= 0)
            for cut, own in enumerate(params[self.layout[j]].reshape(-1, len(x))):
                mean, slope = LINKS[self.link].evaluate(own @ x)
                ratio, loglik = weight * slope / (mean * (1 - mean)), np.log(np.where(y > cut, mean, 1 - mean)) @ weight
                yield x, ((y > cut) - mean) * ratio, slope * ratio, loglik

    def scores(self, block: OrdinalBlock, params: Array) -> Array:
        return block.padded(np.vstack([x * score for x, score, _, _ in self._parts(block, params)])).sum(axis=1).T

    def information_factors(self, block: OrdinalBlock, params: Array) -> tuple[Array, Array]:
        roots = [x * np.sqrt(information) for x, _, information, _ in self._parts(block, params)]
        own = block_diagonal([np.ones((len(root), 1)) for root in roots])
        factor = block.by_subject(np.vstack(roots)[:, None] * own[:, :, None])
        return factor, factor

    def sums(self, block: OrdinalBlock, params: Array) -> Sums:
        parts = list(self._parts(block, params))
        score = np.concatenate([x @ score for x, score, _, _ in parts])
        information = block_diagonal([(x * information) @ x.T for x, _, information, _ in parts])
        return Sums(score, information, float(block.net_weights.sum()), sum(part[3] for part in parts))


def fit_cuts(panel: Panel, fit: Fit, responses: list[int], dropout: Any) -> Fit:
    """For some of the responses of a cumulative fit, which have intercepts. Labels are (response, cut, term)."""
    assert isinstance(fit.equations, OrdinalGEE)
    model, parts, start = fit.equations.model, {}, {}
    for j in responses:
        response, own = model.split(fit.params)[j]
        names = product([panel.responses[j]], cut_names(panel.schema)[j], mean_codings(panel.schema)[j]["terms"])
        parts[j] = replace(response, link=MULTINOMIAL).part(list(names))
        thresholds = np.concatenate([[0.0], own[: response.n_cuts - 1]])
        start[j] = (own[response.n_cuts - 1 :] - np.outer(thresholds, np.eye(response.basis.rank)[0])).ravel()
    layout = Layout(parts, ["response", "cut", "term"])
    equations = SeparateCuts(model.responses[0].link, layout)

    def solved(blocks: Blocks, params: Array, after: Solution | None = None) -> Solution:
        return find_root(equations, blocks, params, max_iter=100, tol=1e-9, after=after)

    def refit(weight: Array) -> tuple[Array, bool]:
        return cuts.outcome(solved(under_weights(fit, panel, dropout, weight), cuts.params, cuts.solution))

    # Separation shows as information lost since the start, so a fit that has run away cannot be that start.
    solution = solved(fit.blocks, np.zeros(layout.size) if fit.solution.runaway.shape[1] else layout.pack(start))
    rank = max(model.responses[j].basis.rank for j in responses)
    cuts: Fit = replace(
        fit, equations=equations, layout=layout, solution=solution, cross=None, n_coefficients=rank, refit=refit
    )
    return cuts
