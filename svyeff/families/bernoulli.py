"""The Bernoulli law."""

import numpy as np
from scipy import special

from svyeff.arrays import Array
from svyeff.families.likelihood import Likelihood, Predictors
from svyeff.families.support import BINARY


class Bernoulli(Likelihood):
    """A binary response; logit link.

    Examples
    --------
    >>> from svyeff.families import Bernoulli
    >>> type(Bernoulli(link="probit").link).__name__
    'Probit'
    """

    default_link = "logit"
    discrete = True
    _names = ("bernoulli", "binomial")
    _support = BINARY

    def _mean(self, eta: Predictors) -> Array:
        mu = self.link.inverse(eta[0])
        return np.where((mu < 0) | (mu > 1), np.nan, np.clip(mu, 1e-15, 1 - 1e-15))

    def _log_density(self, y: Array, eta: Predictors) -> Array:
        mu = self._mean(eta)
        return special.xlogy(y, mu) + special.xlog1py(1 - y, -mu)

    def _score(self, y: Array, eta: Predictors) -> list[Array]:
        mu = self._mean(eta)
        return [(y - mu) * self.link.inverse_deriv(eta[0]) / (mu * (1 - mu))]

    def _cdf(self, y: Array, eta: Predictors) -> Array:
        return np.where(y < 1, 1 - self._mean(eta), 1.0)

    def _information(self, eta: Predictors) -> Array:
        mu = self._mean(eta)
        return self.link.inverse_deriv(eta[0]) ** 2 / (mu * (1 - mu))
