"""The framework of Asar and Ilk's section 2: any order, either link, and perhaps one β for all waves.

With F the link's distribution function, γₘ = αₜₘZ, and the lags m = 1, ..., min(p, t − 1):

    P(Y = 1 | X)                  = F(Xβ)                  (1)
    P(Y = 1 | X, earlier y)       = F(Δ + Σₘ γₘ yₜ₋ₘ)      (2)
    P(Y = 1 | X, earlier y, z)    = F(Δ* + λⱼσₜz)          (3)

Δ depends on all the earlier waves' covariates, through the recursion in `recursion.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sklong._arrays import Array
from sklong._models.mtrem import recursion
from sklong._models.mtrem.integration import Integral
from sklong._models.mtrem.stage import MTREMBlock, Rows, Stage


@dataclass(frozen=True)
class Series(Rows):
    """A stage's rows, with their subjects' series at every wave from the first, whether attended or not.

    The series run through the subjects within each response.
    """

    position: Array  # (row,) waves since the first
    wave_group: Array  # (wave,) the first wave is group 0
    outcomes: Array  # (wave, series) signs
    first: Array  # (column, series) X at the first wave
    x: Array  # (wave after the first, column, series)
    z: Array  # (wave, term, series)

    def of_rows(self, values: Array) -> Array:
        """From (wave, series) to (response, row)."""
        return values.reshape(len(values), len(self.sign), -1)[self.position, :, self.owner].T

    def of_series(self, values: Array) -> Array:
        """The reverse, with zeros where there is no row."""
        out = np.zeros(self.outcomes.shape)
        out.reshape(len(out), len(self.sign), -1)[self.position, :, self.owner] = values.T
        return out


@dataclass(frozen=True, kw_only=True)
class General(Stage):
    """The log-likelihood of the later waves, or of all."""

    first_beta: slice  # among the parameters, where the coefficients come before λ and σ
    beta: slice
    alpha: Array  # (group, lag, term, coefficient) from the working coefficients to α; group 0 has zeros
    unbroken: bool = False  # condition only on the outcomes since the last one that was not seen

    def _gamma(self, series: Series, params: Array) -> Array:
        return (self.alpha @ params[: self.alpha.shape[3]])[series.wave_group] @ series.z

    def _steps(self, series: Series, params: Array) -> list[recursion.Step]:
        marginal = np.vstack([params[self.first_beta] @ series.first, params[self.beta] @ series.x])
        return list(recursion.forward(self.link, marginal, self._gamma(series, params), series.outcomes, self.unbroken))

    def predictor(self, rows: Series, params: Array) -> Array:
        return rows.of_rows(np.array([step.predictor for step in self._steps(rows, params)]))

    def _inputs(self, series: Series) -> Iterator[tuple[Array, Array]]:
        """Each wave's Jacobians of the marginal predictor and of γ."""
        for t, (group, z) in enumerate(zip(series.wave_group, series.z, strict=True)):
            by_beta = np.zeros((self.alpha.shape[3], z.shape[1]))
            by_beta[self.beta if t else self.first_beta] = series.x[t - 1] if t else series.first
            yield by_beta, self.alpha[group].transpose(0, 2, 1) @ z

    def _derivatives(self, series: Series, weight: Array, params: Array, hessians: int) -> tuple[float, Array, Array]:
        """The log-likelihood, each subject's gradient, and so many Hessians: none, one in all, or one per subject."""
        steps, (k, size, width) = self._steps(series, params), (len(self.loadings), len(params), self.alpha.shape[3])
        found = self.integral(series, series.of_rows(np.array([step.predictor for step in steps])), weight, params)
        n = series.outcomes.shape[1] // k
        by_predictor = series.of_series(found.by_predictor) if hessians and not self.rough else None
        gradient, half = np.zeros((n, size)), np.zeros((hessians, size, size))
        ends = np.searchsorted(series.position, np.arange(len(steps) + 1))
        for t, (slopes, factors) in enumerate(
            recursion.derivatives(self.link, steps, self._inputs(series), by_predictor)
        ):
            for left, right in factors:
                half[:, :width, :width] += _products(left, right, hessians)
            if (at := slice(ends[t], ends[t + 1])).start == at.stop:
                continue
            owner, sigma = series.owner[at], self.sigmas[series.group[at.start]]
            jacobian = np.zeros((2 * k, size, len(owner)))  # of the predictors, and then of the sds
            jacobian[:k, :width] = slopes.reshape(width, k, n).take(owner, axis=2).transpose(1, 0, 2)
            jacobian[k + np.arange(k), self.loadings], jacobian[k:, sigma] = params[sigma], params[self.loadings, None]
            by_sd = found.by_sd[:, at]
            gradient[owner] += np.einsum("jn,jpn->np", np.vstack([found.by_predictor[:, at], by_sd]), jacobian)
            if hessians:
                right = np.einsum("jln,lpn->jpn", _curvature(found, at) / 2, jacobian)
                part = _products(jacobian, right, 1 if hessians == 1 else len(owner))
                part[:, self.loadings, sigma] += by_sd.sum(axis=1) if hessians == 1 else by_sd.T
                half[slice(None) if hessians == 1 else owner] += part
        return found.loglik, gradient, half + half.transpose(0, 2, 1)

    def totals(self, rows: Series, weight: Array, params: Array) -> tuple[float, Array, Array]:
        loglik, gradient, (hessian,) = self._derivatives(rows, weight, params, 1)
        return loglik, gradient.sum(axis=0), hessian

    def scores(self, block: MTREMBlock, params: Array) -> Array:
        out = np.zeros((len(block.subjects), len(params)))
        for series, weight in self.waves(block):
            out += self._derivatives(series, weight, params, 0)[1]
        return out

    def informations(self, block: MTREMBlock, params: Array, out: Array) -> None:
        for series, weight in self.waves(block):
            out -= self._derivatives(series, weight, params, len(out))[2] * self.own[:, None]

    def beyond_limit(self, block: MTREMBlock, params: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        for series, weight in self.waves(block):
            beyond = np.abs(self._gamma(series, params)) > self.link.max_gamma
            weights = series.of_series(np.abs(series.sign) * weight) if beyond.any() else np.zeros(0)
            for t, lag in zip(*np.nonzero(beyond.any(axis=2)), strict=True):
                if t > lag and (at := beyond[t, lag] & (weights[t] > 0) & (series.outcomes[t - lag - 1] != 0)).any():
                    group = int(series.wave_group[t])
                    z = series.z[t][:, at].T @ self.alpha[group, lag]
                    yield group, np.arange(z.shape[1]), z, weights[t, at]

    def has_gaps(self, block: MTREMBlock) -> tuple[bool]:
        """Whether some response is seen, then not seen, and then seen again."""
        seen = (series.outcomes != 0 for series, _ in self.waves(block))
        return (any(((each[1:] & ~each[:-1]).sum(axis=0) + each[0] > 1).any() for each in seen),)


def _curvature(found: Integral, at: slice) -> Array:
    """Some rows' Hessians by their predictors and then their sds, (2 · response, 2 · response, row)."""
    mixed = found.mixed[:, :, at]
    upper, lower = [found.predictors[:, :, at], mixed], [mixed.transpose(1, 0, 2), found.sds[:, :, at]]
    return np.concatenate([np.concatenate(upper, axis=1), np.concatenate(lower, axis=1)])


def _products(left: Array, right: Array, n_totals: int) -> Array:
    """L'R of two (any, parameter, series) arrays, as one total or one per subject."""
    if n_totals == 1:
        return (left @ right.transpose(0, 2, 1)).sum(axis=0, keepdims=True)
    left, right = (part.reshape(*part.shape[:2], -1, n_totals).transpose(3, 0, 2, 1) for part in (left, right))
    left, right = (part.reshape(n_totals, -1, part.shape[3]) for part in (left, right))
    return left.transpose(0, 2, 1) @ right
