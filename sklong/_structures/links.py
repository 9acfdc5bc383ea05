"""Link functions."""

import numpy as np
from scipy import special

from sklong._arrays import Array


class Link:
    """A link. `limits` bounds the predictor while fitting, so that slopes and variances never underflow."""

    limits: tuple[float, float] | None = None
    reach: tuple[float, float] = (-np.inf, np.inf)  # of the mean

    def link(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def slope(self, eta: Array, mean: Array) -> Array:
        """The derivative of the mean by the predictor."""
        raise NotImplementedError

    def curvature(self, eta: Array, mean: Array) -> Array:
        """The second derivative of the mean by the predictor."""
        raise NotImplementedError

    def stays_within(self, support: tuple[float, float]) -> bool:
        """Whether every predictor gives a mean in this range."""
        return support[0] <= self.reach[0] and self.reach[1] <= support[1]

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        """Mean and slope, with the predictor held inside `limits`."""
        if self.limits is not None and eta.size and (eta.min() < self.limits[0] or eta.max() > self.limits[1]):
            eta = np.clip(eta, *self.limits)
        mean = self.mean(eta)
        return mean, self.slope(eta, mean)


class Identity(Link):
    """Any mean."""

    def link(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array, mean: Array) -> Array:
        return np.ones_like(eta)

    def curvature(self, eta: Array, mean: Array) -> Array:
        return np.zeros_like(eta)


class Log(Link):
    """Positive means."""

    limits = (-150.0, 150.0)
    reach = (0.0, np.inf)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 700.0))

    def slope(self, eta: Array, mean: Array) -> Array:
        return mean

    def curvature(self, eta: Array, mean: Array) -> Array:
        return mean


class Inverse(Link):
    """Means other than zero."""

    def link(self, mean: Array) -> Array:
        return 1 / mean

    def mean(self, eta: Array) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / eta

    def slope(self, eta: Array, mean: Array) -> Array:
        return -(mean**2)

    def curvature(self, eta: Array, mean: Array) -> Array:
        return 2 * mean**3


class Logit(Link):
    """Means between 0 and 1."""

    limits = (-30.0, 30.0)
    reach = (0.0, 1.0)

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-eta, 700.0)))  # quicker than expit

    def slope(self, eta: Array, mean: Array) -> Array:
        return mean * (1 - mean)

    def curvature(self, eta: Array, mean: Array) -> Array:
        return mean * (1 - mean) * (1 - 2 * mean)


class Probit(Link):
    """Means between 0 and 1."""

    limits = (-7.5, 7.5)
    reach = (0.0, 1.0)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array, mean: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def curvature(self, eta: Array, mean: Array) -> Array:
        return -eta * self.slope(eta, mean)


class ComplementaryLogLog(Link):
    """Means between 0 and 1."""

    limits = (-30.0, 3.45)
    reach = (0.0, 1.0)

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(eta, 700.0)))

    def slope(self, eta: Array, mean: Array) -> Array:
        return np.exp(eta - np.exp(eta))

    def curvature(self, eta: Array, mean: Array) -> Array:
        return -np.expm1(eta) * self.slope(eta, mean)


LINKS: dict[str, Link] = {
    "identity": Identity(),
    "log": Log(),
    "inverse": Inverse(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
}
