"""The paper's simulation scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from svyeff._base import SvyeffError, require_choice
from svyeff.simulate.rules import Rule, poisson, pps

_SIZE, _PRECISION = 10_000, 2_500
# logit(m) = a + b x + c y + d z + e y ** 2
_LOGITS = {"S1": (-3.2, 0, 0, 0, 0), "S2": (-3.6, 0.75, 0.5, 0, 0), "S3": (-3.3, 0.3, 0, 0.3, 0.1)}


@dataclass(frozen=True)
class Scenario:
    """A superpopulation and a way to sample it, for `run_study`.

    Parameters
    ----------
    population : callable
        ``population(rng)`` generates a finite population as a DataFrame.
    rule : callable
        ``rule(population, rng)`` draws a sample with weights in a column ``w``.
    formula : str
        The model to fit.
    truth : dict
        The true value of each parameter, by name.

    Examples
    --------
    >>> from svyeff.simulate import scenario
    >>> sample, population = scenario("S2").draw(seed=0)
    >>> len(population), "w" in sample
    (10000, True)
    """

    population: Callable[[np.random.Generator], pd.DataFrame]
    rule: Rule
    formula: str
    truth: Mapping[str, float]

    def draw(self, seed: int | np.random.Generator = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate a population and draw from it; return (sample, population).

        Parameters
        ----------
        seed : int or Generator, default 0
            Seeds the population and the sample.
        """
        rng = np.random.default_rng(seed)
        population = self.population(rng)
        return self.rule(population, rng), population


def _beta_population(logit: tuple[float, ...], rng: np.random.Generator) -> pd.DataFrame:
    x, z, error = rng.normal(0, np.sqrt(0.5), (3, _SIZE))
    y = x - z + error
    m = expit(np.dot(logit, [np.ones(_SIZE), x, y, z, y**2]))
    probs = rng.beta(m * _PRECISION, (1 - m) * _PRECISION)
    return pd.DataFrame({"x": x, "y": y, "z": z, "prob": np.maximum(probs, 1e-12)})


def _curved_population(d: float, rng: np.random.Generator) -> pd.DataFrame:
    x, v, error = rng.normal(size=(3, _SIZE))
    size = np.maximum(np.round(500 * expit(1 + v)), 1)
    return pd.DataFrame({"x": x, "y": x + v + d * x**2 + error, "size": size})


def scenario(name: str, d: float = 0.0) -> Scenario:
    """One of the paper's scenarios: 10,000 units, and about 400 sampled.

    Parameters
    ----------
    name : {"S1", "S2", "S3", "S4"}
        In S1 the weights are noise. In S2 they depend on x and y, as the beta weight
        model says. In S3 that weight model is wrong. S4 draws with replacement, in
        proportion to a size that is correlated with y.
    d : float, default 0.0
        For S4, the coefficient of an x ** 2 term that the model omits. The truth is
        then the best linear fit.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> from svyeff.simulate import scenario
    >>> scenario("S4", d=0.5).truth
    {'Intercept': 0.5, 'x': 1.0, 'sigma2': 2.5}
    """
    require_choice("name", name, (*_LOGITS, "S4"))
    if name == "S4":
        truth = {"Intercept": d, "x": 1.0, "sigma2": 2 + 2 * d**2}
        return Scenario(
            partial(_curved_population, d), pps("size", 400, replace=True), "y ~ x", truth
        )
    if d:
        raise SvyeffError(f"d belongs to scenario S4, not {name}. Leave it out.")
    truth = {"Intercept": 0.0, "x": 1.0, "sigma2": 1.0}
    return Scenario(partial(_beta_population, _LOGITS[name]), poisson("prob"), "y ~ x", truth)
