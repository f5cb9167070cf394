"""The Poisson and negative binomial laws."""

import numpy as np
from scipy import special

from svyeff.arrays import Array
from svyeff.families.likelihood import Likelihood, Predictors
from svyeff.families.support import COUNT


class Poisson(Likelihood):
    """Counts whose variance is their mean; log link.

    Examples
    --------
    >>> from svyeff.families import Poisson
    >>> Poisson().discrete
    True
    """

    default_link = "log"
    discrete = True
    _names: tuple[str, ...] = ("poisson",)
    _support = COUNT

    def _mean(self, eta: Predictors) -> Array:
        mu = self.link.inverse(eta[0])
        return np.where(mu > 0, mu, np.nan)

    def _variance(self, eta: Predictors) -> Array:
        return self._mean(eta)

    def _log_density(self, y: Array, eta: Predictors) -> Array:
        mu = self._mean(eta)
        return special.xlogy(y, mu) - mu

    def _score(self, y: Array, eta: Predictors) -> list[Array]:
        slope = self.link.inverse_deriv(eta[0])
        return [(y - self._mean(eta)) * slope / self._variance(eta)]

    def _cdf(self, y: Array, eta: Predictors) -> Array:
        return special.pdtr(y, self._mean(eta))

    def _information(self, eta: Predictors) -> Array:
        return self.link.inverse_deriv(eta[0]) ** 2 / self._variance(eta)


class NegativeBinomial(Poisson):
    """Counts with variance mu + ``alpha`` * mu ** 2; log link.

    Examples
    --------
    >>> from svyeff.families import NegativeBinomial
    >>> NegativeBinomial().extras
    ('alpha',)
    """

    extras = ("alpha",)
    _names = ("negativebinomial", "negbin", "nbinom")

    def _variance(self, eta: Predictors) -> Array:
        mu = self._mean(eta)
        return mu + np.exp(eta[1]) * mu**2

    def _log_density(self, y: Array, eta: Predictors) -> Array:
        size, odds = np.exp(-eta[1]), self._mean(eta) * np.exp(eta[1])
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return ways + special.xlogy(y, odds) - (size + y) * np.log1p(odds)

    def _score(self, y: Array, eta: Predictors) -> list[Array]:
        size, mu = np.exp(-eta[1]), self._mean(eta)
        gap = special.digamma(y + size) - special.digamma(size)
        spread = size * (np.log1p(mu / size) - gap + (y - mu) / (size + mu))
        return [*super()._score(y, eta), spread]

    def _cdf(self, y: Array, eta: Predictors) -> Array:
        size = np.exp(-eta[1])
        return special.betainc(size, y + 1, size / (size + self._mean(eta)))

    def _limit(self) -> Likelihood:
        return Poisson(self.link)
