"""One response's category probabilities, and the scores that whiten its outcomes. Rows are on the last axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from sklong._arrays import Array
from sklong._engine.basis import Basis
from sklong._engine.layout import Part
from sklong._linalg import block_diagonal
from sklong._structures.links import LINKS

MULTINOMIAL = "multinomial"
TINY = 1e-100  # the least probability that is divided by


def probabilities(link: str, eta: Array) -> Array:
    """(categories, rows) from the predictors (categories − 1, rows)."""
    out = np.zeros((len(eta) + 1, eta.shape[1]))
    if link == MULTINOMIAL:
        out[:-1] = eta
        return softmax(out, axis=0)
    # Differences of the nearer tail, so that a small probability keeps its digits at either end of the scale.
    above = eta > 0
    out[:-1] = LINKS[link].mean(-np.abs(eta)) * (1.0 - 2.0 * above)
    out[1:] -= out[:-1].copy()
    out[0] += above[0]
    out[1:-1] += above[1:] > above[:-1]
    out[-1] += ~above[-1]
    return np.maximum(out, 0.0, out=out)


class Margin:
    """A response's distribution in each row.

    ``scores[:, j]`` is the whitened residual if category j is seen: over j it has mean 0 and covariance I. It is the
    vector of Pearson residuals, which is normal to √μ, turned by the least rotation that takes √μ to the uniform
    direction and then written in cosine contrasts. So no category is singled out, and two give Pearson's residual.
    """

    def __init__(self, link: str, eta: Array) -> None:
        self.link, self.eta = link, eta
        self.mean = np.maximum(probabilities(link, eta), TINY)

    @cached_property
    def scores(self) -> Array:
        """(component, category, rows)."""
        size, root = len(self.mean), np.sqrt(self.mean)
        contrasts = -np.sqrt(2 / size) * np.cos(np.outer(np.arange(1, size), np.arange(size) + 0.5) * np.pi / size)
        offset = contrasts @ root / (1 + root.sum(axis=0) * size**-0.5)
        scores = offset[:, None] * -(root + size**-0.5)
        scores += contrasts[:, :, None]
        scores /= root
        return scores

    @property
    def jumps(self) -> Array:
        """(component, cut, rows): the map from residuals of the indicators Y ≤ j to whitened ones."""
        return self.scores[:, :-1] - self.scores[:, 1:]

    @property
    def tails(self) -> tuple[Array, Array]:
        """P(Y ≤ j) and P(Y > j), each (cut, rows)."""
        lower = np.tri(len(self.eta), len(self.mean))  # a product is quicker than a running sum down so short an axis
        return lower @ self.mean, (1 - lower) @ self.mean

    @property
    def density(self) -> Array:
        """Under a cumulative link, the derivative of P(Y ≤ j) by its predictor."""
        below, above = self.tails
        return below * above if self.link == "logit" else LINKS[self.link].slope(self.eta, below)

    @property
    def slopes(self) -> Array:
        """(component, predictor, rows): whitened derivatives of the probabilities."""
        return self.scores[:, :-1] * self.mean[:-1] if self.link == MULTINOMIAL else self.jumps * self.density

    def chance(self, y: Array) -> Array:
        """The probabilities of category codes."""
        return self.mean.take(y.astype(np.intp) * len(y) + np.arange(len(y)))

    def residual(self, y: Array) -> Array:
        """(component, rows) for category codes."""
        return self.scores.reshape(len(self.eta), -1).take(y.astype(np.intp) * len(y) + np.arange(len(y)), axis=1)

    def change(self, residual: Array) -> Array:
        """The change of probabilities that a whitened residual stands for."""
        return self.mean * np.einsum("kjn,kn->jn", self.scores, residual)


@dataclass(frozen=True)
class Response:
    """One response's coefficients, in the coordinates of its basis.

    Under the multinomial link they run [category, column]. Under a cumulative one they are each later threshold's
    distance from the first, then the columns; the first threshold is minus the intercept, or 0 without one.
    """

    link: str
    n_cuts: int
    basis: Basis
    intercept: bool

    @property
    def size(self) -> int:
        return self.n_cuts * self.basis.rank if self.link == MULTINOMIAL else self.n_cuts - 1 + self.basis.rank

    @property
    def ridge(self) -> Array:
        """The penalty per unit of weight, which spares thresholds and intercepts."""
        if self.link == MULTINOMIAL:
            return np.kron(np.eye(self.n_cuts), self.basis.ridge)
        return np.pad(self.basis.ridge, (self.n_cuts - 1, 0))

    def allows(self, params: Array) -> bool:
        """Whether the thresholds are in order."""
        return self.link == MULTINOMIAL or bool((np.diff(params[: self.n_cuts - 1], prepend=0.0) > 0).all())

    def ordered(self, params: Array) -> Array:
        """The parameters with any crossed thresholds set just apart."""
        if self.allows(params):
            return params
        gaps = np.maximum(np.diff(params[: self.n_cuts - 1], prepend=0.0), 1e-10)
        return np.concatenate([np.cumsum(gaps), params[self.n_cuts - 1 :]])

    def margin(self, params: Array, x: Array) -> Margin:
        if self.link == MULTINOMIAL:
            return Margin(self.link, params.reshape(self.n_cuts, -1) @ x)
        thresholds = np.concatenate([[0.0], params[: self.n_cuts - 1]])
        return Margin(self.link, thresholds[:, None] - params[self.n_cuts - 1 :] @ x)

    def write_derivatives(self, slopes: Array, x: Array, out: Array) -> None:
        """Fill (coefficient, component, rows) from the derivatives by the predictors."""
        if self.link == MULTINOMIAL:
            for k in range(self.n_cuts):
                np.multiply(x[:, None], slopes[:, k], out=out[k * len(x) : (k + 1) * len(x)])
        else:
            out[: self.n_cuts - 1] = slopes[:, 1:].transpose(1, 0, 2)
            np.multiply(x[:, None], -slopes.sum(axis=1), out=out[self.n_cuts - 1 :])

    def score(self, by_predictor: Array, x: Array) -> Array:
        """The total by coefficient of each row's derivatives by its predictors, (predictor, rows)."""
        if self.link == MULTINOMIAL:
            return (by_predictor @ x.T).ravel()
        return np.concatenate([by_predictor[1:].sum(axis=1), -(x @ by_predictor.sum(axis=0))])

    def likelihood(self, params: Array, x: Array, y: Array, weight: Array) -> tuple[Array, Array, float]:
        """Score, expected information and log-likelihood if rows are independent, which needs no whitening."""
        margin = self.margin(params, x)
        mean, weight = margin.mean, weight * (y >= 0)
        seen = y == np.arange(len(mean))[:, None]
        chance = margin.chance(y)
        if self.link == MULTINOMIAL:
            spread = (mean[:-1, None] * (x * np.sqrt(weight))).reshape(self.size, -1)
            own = np.split(spread @ (x * np.sqrt(weight)).T, self.n_cuts)
            score, information = (((seen - mean)[:-1] * weight) @ x.T).ravel(), block_diagonal(own) - spread @ spread.T
            return score, information, float(np.log(chance) @ weight)
        density, ratio = margin.density, weight / mean
        by_cut = density * (1.0 * seen[:-1] - seen[1:]) * (weight / chance)
        rise = np.diff(density, axis=0, prepend=0.0, append=0.0)  # of each probability, as all thresholds move
        relative = rise * ratio
        beside = -np.einsum("kn,kn->k", density[:-1] * density[1:], ratio[1:-1])
        cuts = np.diag(np.einsum("kn,kn->k", density**2, ratio[:-1] + ratio[1:])) + np.diag(beside, 1)
        cross = np.dot(density * (relative[1:] - relative[:-1]), x.T)
        slopes = np.dot(x * np.einsum("kn,kn->n", rise, relative), x.T)
        information = np.block([[cuts + np.diag(beside, -1), cross], [cross.T, slopes]])
        score = np.concatenate([by_cut.sum(axis=1), -np.dot(x, by_cut.sum(axis=0))])
        return score[1:], information[1:, 1:], float(np.log(chance) @ weight)

    def start(self, shares: Array) -> Array:
        """The fit with no covariates, from the share of each category."""
        constant = np.eye(self.basis.rank)[0] * self.intercept
        if self.link == MULTINOMIAL:
            return np.outer(np.log(shares[:-1] / shares[-1]), constant).ravel()
        thresholds = LINKS[self.link].link(np.cumsum(shares[:-1]))
        return np.concatenate([thresholds[1:] - thresholds[0], -thresholds[0] * constant])

    def part(self, labels: list[Any]) -> Part:
        """How the coefficients are reported: thresholds and then slopes, or by category and term."""
        basis, cuts, skip = self.basis, self.n_cuts, int(self.intercept)
        if self.link == MULTINOMIAL:
            back, null = (np.kron(np.eye(cuts), each) for each in (basis.back, basis.null))
            return Part(labels, back, np.tile(basis.kept, cuts), null)
        identity = np.eye(len(basis.kept))
        terms = np.vstack([np.tile(-skip * identity[0], (cuts, 1)), identity[skip:]])
        distances = np.eye(len(terms), cuts)[:, 1:]
        kept = np.concatenate([[self.intercept], np.ones(cuts - 1, dtype=bool), basis.kept[skip:]])
        return Part(labels, np.hstack([distances, terms @ basis.back]), kept, terms @ basis.null)
