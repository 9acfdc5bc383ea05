"""Maximising the mixture's approximate likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from sklong._arrays import Array
from sklong._engine.solver import Scoring, Solution, solve
from sklong._models.mixture.laplace import Mode, find_mode, gradients
from sklong._models.mixture.mixing import Mixing

SCORING_STEPS = 20  # with the expected information, before the dearer observed one takes over
_RIDGE = 1e-4  # keeps steps finite in parameters that an edge leaves without effect


@dataclass
class Likelihood:
    """Parameters are the coefficients, then those of `mixing`."""

    x: Array  # (subject, wave, term)
    successes: Array  # (subject, wave)
    trials: Array
    weight: Array  # (subject,)
    mixing: Mixing
    _modes: dict[int, Array] = field(default_factory=dict)  # the latest, as starting values

    def _chunks(self, params: Array, slopes: Array) -> Iterator[tuple[slice, Mode, Array, Array]]:
        """Subjects, their modes, their scores, and their derivatives by the covariance."""
        rank = self.x.shape[2]
        covariance, step = self.mixing.covariance(params[rank:])[None], max(2**17 // slopes.size, 1)
        for at in range(0, len(self.x), step):
            rows = slice(at, at + step)
            x, trials = self.x[rows], self.trials[rows]
            mode = find_mode(x @ params[:rank], covariance, self.successes[rows], trials, self._modes.get(at))
            self._modes[at] = np.clip(mode.logits, -20, 20)
            by_mean, by_covariance = gradients(mode, covariance, trials)
            scores = np.hstack([np.einsum("ntp,nt->np", x, by_mean), np.tensordot(by_covariance, slopes.T)])
            yield rows, mode, scores * self.weight[rows, None], by_covariance

    def scores(self, params: Array) -> Array:
        """One weighted row per subject."""
        slopes = self.mixing.jacobian(params[self.x.shape[2] :])
        return np.vstack([scores for _, _, scores, _ in self._chunks(params, slopes)])

    def expected(self, params: Array) -> Scoring | None:
        """With the information of the normal model that the approximation amounts to."""
        rank = self.x.shape[2]
        if np.abs(self.mixing.covariance(params[rank:])).max() > 1e4:
            return None
        slopes = self.mixing.jacobian(params[rank:])
        loglik, score, gradient = 0.0, np.zeros(len(params)), np.zeros(slopes.shape[1:])
        for_mean, for_mixing = np.zeros((rank, rank)), np.zeros((len(slopes), len(slopes)))
        for rows, mode, scores, by_covariance in self._chunks(params, slopes):
            x, weight = self.x[rows], self.weight[rows]
            loglik, score = loglik + weight @ mode.loglik, score + scores.sum(axis=0)
            gradient += np.tensordot(weight, by_covariance, 1)
            for_mean += np.tensordot(x * weight[:, None, None], mode.precision @ x, ((0, 1), (0, 1)))
            turned = (mode.precision * np.sqrt(weight)[:, None, None])[:, None] @ slopes
            for_mixing += 0.5 * np.tensordot(turned, turned, ((0, 2, 3), (0, 3, 2)))
        for_mixing = _positive(for_mixing - self.mixing.curvature(params[rank:], gradient))
        return Scoring(score, block_diag(for_mean, for_mixing), float(np.count_nonzero(self.trials)), loglik)

    def information(self, params: Array) -> Array:
        """The observed information, by central differences of the analytic score."""
        steps = 1e-4 * np.eye(len(params))
        rows = np.array([(self.scores(params - h) - self.scores(params + h)).sum(axis=0) for h in steps]) / 2e-4
        return (rows + rows.T) / 2

    def observed(self, params: Array) -> Scoring | None:
        here = self.expected(params)
        return None if here is None else replace(here, information=_positive(self.information(params)))


def _positive(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), _RIDGE)) @ vectors.T


def maximise(
    likelihood: Likelihood, plain: Solution, spread: float, max_iter: int, tol: float, report: Callable | None
) -> Solution:
    """Start from the `plain` binomial fit, whose runaway directions stay frozen."""
    theta = likelihood.mixing.start(spread)
    runaway = np.vstack([plain.runaway, np.zeros((len(theta), plain.runaway.shape[1]))])
    after = replace(plain, free=block_diag(plain.free, np.eye(len(theta))), runaway=runaway)

    def climb(start: Array) -> Solution:
        first = solve(
            likelihood.expected, start, max_iter=min(max_iter, SCORING_STEPS), tol=tol, after=after, report=report
        )
        if first.converged or first.n_iter == max_iter:
            return first
        last = solve(
            likelihood.observed, first.params, max_iter=max_iter - first.n_iter, tol=tol, after=after, report=report
        )
        return replace(last, n_iter=first.n_iter + last.n_iter)

    best = climb(np.concatenate([plain.params, theta]))
    if likelihood.mixing.corr == "ar1":  # even lags cannot tell the sign, so there may be a maximum for each
        mirrored = np.append(best.params[:-1], -best.params[-1])
        if _height(likelihood.expected(mirrored)) > _height(best.scoring) - 10:
            other = climb(np.append(plain.params, theta * [1, -1]))
            best = other if _height(other.scoring) > _height(best.scoring) + 1e-6 else best
    return best


def _height(scoring: Scoring | None) -> float:
    return -np.inf if scoring is None or scoring.objective is None else scoring.objective
