"""The working variance of a mean model: V(mu) times a log-linear dispersion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, Rows, Sample, tuning
from svyeff._base.arrays import gram, shifted, whitener
from svyeff._base.solver import Evaluation, solve
from svyeff._scores.estimating_equation import steady_weights

Regressors = Callable[[Rows, Array], Array]  # of the rows and their fitted means


@dataclass(frozen=True)
class DispersionForm:
    """What the log of the dispersion is linear in."""

    description: str
    regressors: Regressors | None = None


CONSTANT = DispersionForm("constant dispersion")


def candidate_forms(link: Callable[[Array], Array]) -> list[DispersionForm]:
    return [
        DispersionForm(
            "dispersion log-linear in the fitted index", lambda rows, mu: link(mu)[:, None]
        ),
        DispersionForm("dispersion log-linear in the covariates", lambda rows, mu: rows.blocks[0]),
        DispersionForm(
            "dispersion log-quadratic in the fitted index",
            lambda rows, mu: np.array([link(mu), link(mu) ** 2]).T,
        ),
    ]


def _standardised(z: Array, weight: Array) -> Callable[[Array], Array]:
    centre = weight @ z / weight.sum()
    square = gram(shifted(z, centre), weight / weight.sum())
    varies = np.diag(square) > 1e-18 * centre**2
    root = whitener(square * np.outer(varies, varies), 1e-9)
    return lambda values: shifted(values, centre) @ root


def choose_form(
    forms: list[DispersionForm], sample: Sample, mu: Array, squares: Array
) -> DispersionForm:
    """The form with the strongest robust score test beyond a BIC-like penalty."""
    weight = steady_weights(sample)
    # Square roots tame the tails, and move with the dispersion just as surely.
    sizes = np.sqrt(squares)
    excess = weight * (sizes - weight @ sizes / weight.sum())
    best, margin = CONSTANT, 0.0
    for form in forms:
        assert form.regressors is not None
        z = form.regressors(sample.rows, mu)
        z = _standardised(z, weight)(z)
        white = (excess @ z) @ whitener(gram(z, excess**2))
        score = white @ white - np.log(len(sample)) * (len(white) + tuning.DISPERSION_EVIDENCE - 1)
        if score > margin + 1e-6:  # with one covariate two forms tie, and rounding must not choose
            best, margin = form, score
    return best


def fit_dispersion(
    form: DispersionForm, sample: Sample, mu: Array, squares: Array, level: float
) -> Callable[[Rows, Array], Array | float]:
    """A gamma regression of the squared Pearson residuals, whose mean is `level`."""
    if form.regressors is None:
        return lambda rows, mu: level
    regressors, weight = form.regressors, steady_weights(sample)
    raw = regressors(sample.rows, mu)
    standardise = _standardised(raw, weight)
    z = np.column_stack([np.ones(len(mu)), standardise(raw)])
    ridge = np.diag(np.arange(z.shape[1]) > 0) * weight.mean() * tuning.DISPERSION_RIDGE

    def evaluate(gamma: Array) -> Evaluation:
        predictor = z @ gamma
        ratio = squares / level * np.exp(-predictor)
        return Evaluation(
            (weight * (ratio - 1)) @ z - ridge @ gamma,
            gram(z, weight * ratio) + ridge,
            lambda: weight @ (ratio + predictor) + gamma @ ridge @ gamma / 2,
        )

    gamma, _ = solve(evaluate, np.zeros(z.shape[1]), tolerance=1e-3)
    low, high = np.quantile(z @ gamma, tuning.BULK)

    def dispersion(rows: Rows, mu: Array) -> Array:
        predictor = gamma[0] + standardise(regressors(rows, mu)) @ gamma[1:]
        return level * np.exp(np.clip(predictor, low, high + 1))

    return dispersion
