"""Tests of moments, one by one and jointly. Arrays are (term, residual wave t, covariate wave s)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import null_space

from sklong._arrays import Array
from sklong._linalg import cross_products, inverse_root
from sklong._messages import count, show
from sklong._models.gee.fit import fit_rows
from sklong._models.gmm.equations import REPEATED, MomentBlock, Moments, linearised_minimum, restrictions
from sklong._models.gmm.sampling import Sampling, hotelling_test
from sklong._models.gmm.start import NotEstimable, Start
from sklong._structures.links import LINKS


@dataclass(frozen=True)
class Correlations:
    """The thesis's tests. NaN marks a moment that cannot be tested."""

    correlation: Array
    p_value: Array
    saturated: Array  # (wave,) True where the wave's own regression leaves no residual


def correlation_tests(start: Start, family: str, link: str) -> Correlations:
    """Correlate each wave's residuals, from its own regression (equation 2), with x · dμ/dη at each wave."""
    residual, slope = _wave_regressions(start, family, link)
    weight = start.seen * start.weight
    residual, spread = _standardised(residual, weight)
    saturated = spread <= 1e-6 * start.spread
    residual[saturated] = 0.0
    weighted, squares = residual * start.weight, residual**2 * start.weight
    correlation, z = np.full((2, len(start.terms), len(weight), len(weight)), np.nan)
    for j in np.flatnonzero(start.basis.kept):
        instrument, _ = _standardised(start.covariate(int(j)) * slope, weight)
        products, variance = weighted @ instrument.T, weighted**2 @ (instrument**2).T
        norms = (squares @ start.seen.T) * (weight @ (instrument**2).T)  # over the subjects seen at both waves
        np.divide(products, np.sqrt(norms), out=correlation[j], where=variance > 0)
        if start.sampling is not None:
            between = np.array([start.sampling.variances(own * instrument) for own in weighted])
            variance = between * (between > 1e-12 * variance)
        np.divide(products, np.sqrt(variance), out=z[j], where=variance > 0)
    tail = special.ndtr(-np.abs(z)) if start.sampling is None else special.stdtr(start.sampling.df, -np.abs(z))
    return Correlations(correlation, 2 * tail, saturated & start.seen.any(axis=1))


def _wave_regressions(start: Start, family: str, link: str) -> tuple[Array, Array]:
    """Raw residuals and dμ/dη. A wave whose regression does not converge has residuals of zero."""
    residual, slope = np.zeros((2, *start.y.shape))
    for t in np.flatnonzero(start.seen.any(axis=1)):
        seen = start.seen[t]
        x, y = start.at_wave(int(t))[start.basis.kept][:, seen].T, start.y[t, seen]
        eta, converged = np.zeros(len(y)), True
        if x.any():
            weight = start.weight[seen] if start.weighted else None
            basis, fit = fit_rows(x, y, intercept=start.intercept, family=family, link=link, weight=weight)
            eta, converged = basis.apply(x) @ fit.params, fit.solution.converged
        mean, slope[t, seen] = LINKS[link].evaluate(eta)
        residual[t, seen] = (y - mean) * converged
    return residual, slope


def _standardised(values: Array, weight: Array) -> tuple[Array, Array]:
    """Values with mean 0 and variance 1 in each wave, or zeros where they do not vary; and their spread."""
    share = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    mean = (share * values).sum(axis=1, keepdims=True)
    centred = (values - mean) * (weight > 0)
    spread = np.sqrt((share * centred**2).sum(axis=1, keepdims=True))
    return centred / np.where(spread > 1e-12 * np.abs(mean), spread, np.inf), spread[:, 0]


class Linearisation:
    """The moments in a mask at the independence fit, with their instruments held fixed. Subsets share its sums."""

    def __init__(self, start: Start, mask: Array) -> None:
        self.start, self.moments = start, start.moments(mask)
        self._sums, self._covariances = self.moments.totals(start.fit.params, fixed=True), dict[int, Array]()

    def subset(self, mask: Array, power: int = 1) -> tuple[Moments, Array, Array, Array]:
        """Some of the moments, with their total, Jacobian and covariance."""
        every, some, power = self.moments, self.start.moments(mask), power if self.start.weighted else 1
        at = mask[every.term, every.t, every.s]
        if (every.centred[at] != some.centred).any():
            return Linearisation(self.start, mask).subset(mask, power)
        if power not in self._covariances:
            self._covariances[power] = every.covariance(self.start.fit.params, power)
        return some, self._sums[0][at], self._sums[1][at], self._covariances[power][np.ix_(at, at)]

    def by_unit(self, some: Moments, mask: Array) -> Array:
        """The units' totals of a `subset`."""
        every, start = self.moments, self.start
        at = mask[every.term, every.t, every.s]
        assert start.sampling is not None
        return (
            self._by_unit[:, at]
            if (every.centred[at] == some.centred).all()
            else some.by_unit(start.fit.params, start.sampling)
        )

    @cached_property
    def _by_unit(self) -> Array:
        assert self.start.sampling is not None
        return self.moments.by_unit(self.start.fit.params, self.start.sampling)


def same_wave(start: Start) -> Array:
    return start.basis.kept[:, None, None] & np.eye(len(start.y), dtype=bool)


def joint_tests(linear: Linearisation, candidates: Array, terms: Array, by: str, required: bool = True) -> Array:
    """Lai and Small's test of each group of a term's moments, added to the same-wave moments of all terms.

    Both objectives are linearised at the independence fit. Each moment gets the p-value of its group. A group with
    too many moments for the clusters or PSUs is refused if the tests are `required`, and otherwise gets NaN.
    """
    waves = np.arange(candidates.shape[1])
    lag = np.subtract.outer(waves, waves)
    group = lag if by == "lag" else np.sign(lag)
    p_value, base = np.full(candidates.shape, np.nan), None
    sampling = linear.start.sampling
    for j in terms:
        mask = same_wave(linear.start)
        mask[j] |= candidates[j]
        moments, total, jacobian, covariance = linear.subset(mask, 2)
        member = group[moments.t, moments.s]
        if sampling is not None:
            totals = linear.by_unit(moments, mask)
            for label in np.unique(member[member != 0]):
                added = _added(jacobian, covariance, member == 0, member == label)
                found = p_value[j, group == label] = _p_value(sampling, total @ added, totals @ added)
                if required and added.shape[1] and np.isnan(found):
                    raise NotEstimable(
                        f"test_by={by!r} tests {count(added.shape[1], 'moment')} of {show(linear.start.terms[j])} at "
                        f"once, too many for the {sampling.name}s, which give {count(sampling.df, 'degree')} of "
                        "freedom. Declare the covariates' types in moments=."
                    )
            continue
        base = base or _objective(total, jacobian, covariance, member == 0)
        for label in np.unique(member[member != 0]):
            larger, rank = _objective(total, jacobian, covariance, (member == 0) | (member == label))
            if rank > base[1]:
                p_value[j, group == label] = special.chdtrc(rank - base[1], max(larger - base[0], 0.0))
    return p_value


def _added(jacobian: Array, covariance: Array, base: Array, extra: Array) -> Array:
    """The combinations of moments whose squares add up to the rise in the objective when `extra` joins `base`."""

    def of(chosen: Array) -> Array:
        root = inverse_root(covariance[np.ix_(chosen, chosen)], REPEATED)
        return np.eye(len(chosen))[:, chosen] @ restrictions(jacobian[chosen], root)

    larger = of(base | extra)
    shared = of(base).T @ covariance @ larger
    return larger @ null_space(shared) if shared.size else larger


def _p_value(sampling: Sampling, total: Array, totals: Array) -> float:
    if not len(total) or np.isnan(t_squared := sampling.t_squared(total, totals)):
        return np.nan
    return float(hotelling_test(t_squared, len(total), sampling.df)["p_value"])


def _objective(total: Array, jacobian: Array, covariance: Array, chosen: Array) -> tuple[float, int]:
    root = inverse_root(covariance[np.ix_(chosen, chosen)], REPEATED)
    return linearised_minimum(total[chosen], jacobian[chosen], root)[1], root.shape[1]


def repeats(start: Start, mask: Array) -> Array:
    """The moments whose covariate at s is a linear function of the terms at t, as time-constant ones are.

    Under the identity link they repeat the same-wave moments. Under any other they differ from them by μ'[s] − μ'[t]
    alone, which vanishes with the coefficients of the time-varying terms, so a fixed weight matrix rewards shrinking
    those coefficients to zero.
    """
    found, shift = np.zeros(mask.shape, dtype=bool), start.basis.shift[:, None]
    spanned: Array = np.diagonal(mask[start.basis.kept], axis1=1, axis2=2).min(axis=0)

    def sums(block: MomentBlock, t: int, s: int) -> tuple[Array, Array, Array]:
        both = block.seen[t] & block.seen[s]
        here, there = block.x[:, t], block.covariates[:, s] - shift
        if not both.all():
            here, there = here * both, there * both
        return cross_products(here), here @ there.T, np.einsum("jn,jn->j", there, there)

    for t, s in np.argwhere(mask.any(axis=0) & spanned[:, None] & ~np.eye(len(spanned), dtype=bool)):
        gram, cross, squares = start.blocks.total(sums, t, s)
        found[:, t, s] = ((inverse_root(gram).T @ cross) ** 2).sum(axis=0) >= (1 - 1e-8) * squares
    return found & mask
