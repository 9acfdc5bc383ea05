"""Variance functions and their quasi-likelihoods."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sklong._arrays import Array


class Family:
    """A mean-variance relation."""

    links: ClassVar[tuple[str, ...]]  # the default first
    support: ClassVar[tuple[float, float]] = (0.0, np.inf)  # means lie strictly inside
    forecast_range: ClassVar[tuple[float, float]] = (1e-8, np.inf)
    separable: ClassVar[bool] = True  # outcomes can sit on the edge of the support and push estimates to infinity

    def variance(self, mean: Array) -> Array:
        raise NotImplementedError

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        """Each row's quasi-likelihood at unit scale, up to a term in y alone."""
        raise NotImplementedError

    def total_quasi_likelihood(self, y: Array, mean: Array) -> float:
        """Over a block's (position, subject) rows."""
        return self.quasi_likelihood(y, mean).sum()

    def allows(self, mean: Array) -> bool:
        return bool(mean.min() > self.support[0] and mean.max() < self.support[1])


class Gaussian(Family):
    links = ("identity", "log", "inverse")
    support = forecast_range = (-np.inf, np.inf)
    separable = False

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        return -0.5 * (y - mean) ** 2


class Binomial(Family):
    links = ("logit", "probit", "cloglog", "log", "identity")
    support = (0.0, 1.0)
    forecast_range = (0.001, 0.999)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        return y * np.log(mean) + (1 - y) * np.log(1 - mean)


class Bernoulli(Binomial):
    """The binomial family when y is 0 or 1."""

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        return np.log(np.abs(1 - y - mean))

    def total_quasi_likelihood(self, y: Array, mean: Array) -> float:
        chances = np.abs(1 - y - mean)
        products = chances.prod(axis=0)  # which spares most of the logarithms, unless one underflows
        return np.log(products if products.min() > 1e-290 else chances).sum()


class Poisson(Family):
    links = ("log", "identity")

    def variance(self, mean: Array) -> Array:
        return mean

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        return y * np.log(mean) - mean


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Variance μ + dispersion · μ²."""

    dispersion: float = 0.0

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.dispersion * mean)

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        if not self.dispersion:
            return super().quasi_likelihood(y, mean)
        return y * np.log(mean) - (y + 1 / self.dispersion) * np.log1p(self.dispersion * mean)


class Gamma(Family):
    links = ("log", "inverse", "identity")
    forecast_range = (1e-150, np.inf)
    separable = False

    def variance(self, mean: Array) -> Array:
        return mean**2

    def quasi_likelihood(self, y: Array, mean: Array) -> Array:
        return -y / mean - np.log(mean)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "binomial": Binomial(),
    "bernoulli": Bernoulli(),
}
