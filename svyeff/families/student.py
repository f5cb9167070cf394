"""Student's t law."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from svyeff._base import Array, SvyeffError
from svyeff.families.law import Law, Predictors
from svyeff.families.likelihood import Likelihood
from svyeff.families.normal import Normal, NormalLaw


class StudentT(Likelihood):
    """Heavy-tailed errors: sqrt(``sigma2``) times a t variable.

    Parameters
    ----------
    df : float, optional
        Fixes the degrees of freedom, which are otherwise estimated.
    link : str, optional
        Only ``"identity"``.

    Examples
    --------
    >>> from svyeff.families import StudentT
    >>> StudentT().extras, StudentT(df=5).extras
    (('df', 'sigma2'), ('sigma2',))
    """

    _only_default_link = True

    def __init__(self, df: float | None = None, link: Any = None) -> None:
        super().__init__(link)
        if df is not None and not 0 < df < np.inf:
            raise SvyeffError(f"df={df!r} must be positive, or None to estimate it.")
        self.df = df
        self.extras = ("df", "sigma2") if df is None else ("sigma2",)

    def start(self, y: Array, mu: Array, w: Array) -> Sequence[float]:
        return [5.0, float(w @ np.abs(y - mu) / w.sum()) ** 2][-len(self.extras) :]


class StudentLaw(Law):
    family, names = StudentT, ("t", "studentt", "student")
    shifts = in_units_of_y = True

    def _parts(self, y: Array, eta: Predictors) -> tuple[Any, Array]:
        return self.given.df or np.exp(eta[1]), (y - eta[0]) * np.exp(-eta[-1] / 2)

    def log_density(self, y: Array, eta: Predictors) -> Array:
        df, z = self._parts(y, eta)
        constant = special.betaln(df / 2, 0.5) + (np.log(df) + eta[-1]) / 2
        return -(df + 1) / 2 * np.log1p(z * z / df) - constant

    def score(self, y: Array, eta: Predictors) -> list[Array]:
        df, z = self._parts(y, eta)
        pull = (df + 1) * z / (df + z * z)
        location, scale = pull * np.exp(-eta[-1] / 2), (pull * z - 1) / 2
        if self.given.df:
            return [location, scale]
        gap = special.digamma((df + 1) / 2) - special.digamma(df / 2)
        return [location, df / 2 * (gap - np.log1p(z * z / df)) + scale, scale]

    def cdf(self, y: Array, eta: Predictors) -> Array:
        return special.stdtr(*self._parts(y, eta))

    def quantile(self, z: Array, eta: Predictors) -> Array:
        lower = special.stdtrit(self.given.df or np.exp(eta[1]), special.ndtr(-np.abs(z)))
        return eta[0] - np.sign(z) * lower * np.exp(eta[-1] / 2)

    def mean(self, eta: Predictors) -> Array:
        return eta[0]

    def information(self, eta: Predictors) -> Array:
        return np.exp(-eta[-1])

    def limit(self) -> Law | None:
        return None if self.given.df else NormalLaw(Normal())
