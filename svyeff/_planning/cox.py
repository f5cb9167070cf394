"""What a Cox model adds to the Poisson model of its events, as which it is planned."""

import numpy as np

from svyeff._base import Array, SvyeffError, TooFewRows, tidy
from svyeff._base.arrays import gram, whitener
from svyeff._base.solver import Evaluation, NoRoot, solve
from svyeff._models.risk_sets import RiskSets, Spells, TimeAtRisk

_MAX_STRATA = 100  # each is a column of the frame's matrix


def stratum_codes(variables: list[Array], rows: int) -> Array:
    codes = np.zeros(rows, dtype=np.intp)
    for values in variables:
        own = tidy.as_labels(values).codes + 1
        codes = np.unique(codes * (int(own.max()) + 1) + own, return_inverse=True)[1]
    if codes.max() >= _MAX_STRATA:
        raise SvyeffError(
            f"A plan is offered for at most {_MAX_STRATA} strata() of a Cox model, and this has "
            f"{codes.max() + 1:,}. Plan with coarser ones."
        )
    return codes


def log_hazards(spells: Spells) -> Array:
    """The log of Nelson and Aalen's hazard, accrued over each row's time at risk."""
    risk = RiskSets(spells)
    placed = TimeAtRisk.of(risk.place(spells))
    events = np.bincount(placed.upto, spells.event, len(risk) + 1)[1:]
    hazard = placed.accrued(events / risk.at_risk(placed, np.ones((len(spells.stop), 1)))[:, 0])
    return np.log(np.maximum(hazard, 1e-12))


def variance_ratios(
    spells: Spells, x: Array, count: int, w: Array, offset: Array, theta: Array
) -> Array:
    """Each coefficient's variance in Cox's model over that in Poisson's, of shape (count,).

    Poisson's information is the spread of x among the events that `theta` expects. Cox's is its
    spread within risk sets, which is less when a strong effect sorts the rows in time. x is
    (rows, count + strata), with the intercept first. Ties follow Breslow's rule.
    """
    risk = RiskSets(spells)
    placed, centred = TimeAtRisk.of(risk.place(spells)), x[:, 1:count] - x[:, 1:count].mean(axis=0)
    root, w = whitener(gram(centred, None) / len(x), 1e-12), w / w.mean()
    z, events = centred @ root, np.bincount(placed.upto, w * spells.event, len(risk) + 1)[1:]
    ridge = 1e-3 * np.eye(z.shape[1])  # a trace, for separation

    def evaluate(beta: Array) -> Evaluation:
        pull = w * np.exp(z @ beta + offset)
        sums = risk.at_risk(placed, np.column_stack([pull, z * pull[:, None]]))
        expected = pull * placed.accrued(events / sums[:, 0])
        slope = gram(z, expected) - gram(sums[:, 1:] / sums[:, :1], events) + ridge
        return Evaluation((w * spells.event - expected) @ z - ridge @ beta, slope)

    try:
        fit = solve(evaluate, np.zeros(z.shape[1]), tolerance=1e-5)[1]
    except NoRoot as failure:
        raise TooFewRows(f"The model could not be fitted: {failure}.") from None
    of_cox = np.diag(root @ np.linalg.inv(fit.slope) @ root.T)
    of_poisson = np.square(whitener(gram(x, w * np.exp(x @ theta + offset)), 1e-12)).sum(axis=1)[
        1:count
    ]
    return np.append(1, of_cox / np.maximum(of_poisson, 1e-300))
