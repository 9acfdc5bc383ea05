"""The generalised linear mixed model.

Given its random effects b, subject i's outcomes are independent, with g(E y) = x'β + z'b + offset. The link g is the
logit for binary outcomes, the logarithm for counts and the identity for normal ones. The effects are normal with mean 0
and covariance LL', so that b = Lu with u standard normal, and z'b = a'u with a = L'z. The likelihood integrates u out.

The parameters are β, then the lower triangle θ of L. `integration` has the integral and its derivatives by η and a, and
the chain rule leads on from those. `gaussian` has the normal model, whose integral has a closed form.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._engine.equations import Equations, Sums
from sklong._models.mixed.blocks import MixedBlock
from sklong._models.mixed.cholesky import loadings, triangle
from sklong._models.mixed.families import Outcome
from sklong._models.mixed.information import of_laplace, of_posterior
from sklong._models.mixed.integration import Mode, find_mode, integrate


@dataclass(frozen=True)
class Pooled(Equations):
    """The model with no random effect, which gives the start and finds separation."""

    outcome: Outcome

    def scores(self, block: MixedBlock, params: Array) -> Array:
        residual = self.outcome.derivatives(block.y, block.predictor(params))[0]
        return np.einsum("ptn,tn->np", block.x, residual * block.share)

    def information_factors(self, block: MixedBlock, params: Array) -> tuple[Array, Array]:
        variance = self.outcome.derivatives(block.y, block.predictor(params))[1]
        return block.x.T, (block.x * (variance * block.share)).T

    def sums(self, block: MixedBlock, params: Array) -> Sums:
        eta, x, weight = block.predictor(params), block.x.reshape(len(params), -1), block.share
        residual, variance, _ = self.outcome.derivatives(block.y, eta)
        size, loglik = block.seen.sum(axis=0) @ weight, self.outcome.loglik(block.y, eta).sum(axis=0) @ weight
        return Sums(x @ (residual * weight).ravel(), (x * (variance * weight).ravel()) @ x.T, size, loglik)

    def least_squares(self, block: MixedBlock) -> tuple[Array]:
        """The orthonormal columns' products with a rough predictor."""
        return (np.tensordot(block.x, (self.outcome.start(block.y) - block.offset) * block.share),)


@dataclass(frozen=True)
class Point:
    """A block at one value of the parameters."""

    eta: Array
    mode: Mode
    rest: Array  # the log-likelihood, less that of the rows at the mode
    slopes: Array  # its derivatives by each row's η and then by θ, (position + parameter, subject)


@dataclass(frozen=True)
class Integrated(Equations):
    """The score of the log-likelihood by quadrature, with its observed information."""

    outcome: Outcome
    n_nodes: int

    def _point(self, block: MixedBlock, eta: Array, theta: Array, start: Array | None, tol: float) -> Point:
        a = loadings(theta, block.z)
        mode = find_mode(self.outcome, block.y, eta, a, start, tol)
        rest, by_eta, by_a = integrate(self.outcome, block.y, a, mode, self.n_nodes)
        by_theta = np.einsum("itn,jtn->ijn", block.z, by_a)[triangle(len(a))]
        return Point(eta, mode, rest, np.vstack([by_eta, by_theta]))

    def _at(self, block: MixedBlock, params: Array, tol: float = 1e-6) -> Point:
        beta, theta = np.split(params, [len(block.x)])
        here = self._point(block, block.predictor(beta), theta, block.memo.get("modes"), tol)
        block.memo["modes"] = here.mode.u  # where the next search starts
        return here

    def scores(self, block: MixedBlock, params: Array) -> Array:
        by_eta, by_theta = np.split(self._at(block, params).slopes * block.share, [len(block.y)])
        return np.hstack([np.einsum("ptn,tn->np", block.x, by_eta), by_theta.T])

    def gradient(self, block: MixedBlock, params: Array) -> tuple[Any, ...]:
        """The block's score and log-likelihood."""
        here = self._at(block, params)
        loglik = here.rest + self.outcome.loglik(block.y, here.mode.eta).sum(axis=0)
        return _by_parameter(block, here.slopes * block.share), loglik @ block.share

    def _curvature(self, block: MixedBlock, params: Array) -> Array:
        """Minus the weighted derivatives of `Point.slopes`, with the parameters on a first axis.

        They are differences of the exact first derivatives. All subjects move at once, along each term or, if those are
        more, at each position.
        """
        here, theta, steps = self._at(block, params, 1e-7), params[len(block.x) :], self.outcome.steps

        def along(eta: Array | float, change: Array | float) -> Array:
            ends = [self._point(block, here.eta + h * eta, theta + h * change, here.mode.u, 1e-4).slopes for h in steps]
            lower, width = (here.slopes, steps[0]) if len(steps) == 1 else (ends[1], steps[0] - steps[1])
            return (lower - ends[0]) * (block.share / width)

        if len(block.y) < len(block.x):
            by_position = np.array([along(row[:, None], 0.0) for row in np.eye(len(block.y))])
            by_beta = np.einsum("ptn,tmn->pmn", block.x, by_position)
        else:
            by_beta = np.array([along(column, 0.0) for column in block.x])
        return np.vstack([by_beta, [along(0.0, row) for row in np.eye(len(theta))]])

    def information(self, block: MixedBlock, params: Array, exact: bool = True) -> tuple[Array]:
        """Unless `exact`, a quicker one that is as good as the nodes are many."""
        if exact and self.n_nodes > 1:
            matrix = _by_parameter(block, self._curvature(block, params))
        else:
            beta, theta = np.split(params, [len(block.x)])
            a = loadings(theta, block.z)
            mode = find_mode(self.outcome, block.y, block.predictor(beta), a, block.memo.get("modes"))
            few = self.n_nodes < 5
            matrix = of_laplace(block, a, mode) if few else of_posterior(self.outcome, block, a, mode, self.n_nodes)
        return ((matrix + matrix.T) / 2,)

    def information_factors(self, block: MixedBlock, params: Array) -> tuple[Array, Array]:
        right, (n_terms, length, _) = self._curvature(block, params), block.x.shape
        left = np.zeros(right.shape)
        left[:n_terms, :length], left[n_terms:, length:] = block.x, np.eye(len(params) - n_terms)[:, :, None]
        return left.T, right.T

    def sums(self, block: MixedBlock, params: Array) -> Sums:
        score, loglik = self.gradient(block, params)
        return Sums(score, *self.information(block, params), block.seen.sum(axis=0) @ block.share, loglik)


def _by_parameter(block: MixedBlock, slopes: Array) -> Array:
    """Totals by β and θ, from derivatives whose last axes are those of `Point.slopes`."""
    by_eta, by_theta = np.split(slopes, [len(block.y)], axis=-2)
    return np.concatenate([np.tensordot(by_eta, block.x, ((-2, -1), (1, 2))), by_theta.sum(axis=-1)], axis=-1)
