"""The log-rank test's scores: those of a Cox model for the groups, at equal hazards.

    U = sum over event times of k (x - mean of x among those at risk) (dN - dLambda)

x is (rows, groups - 1), the groups' indicators, and k is S(t-)^rho for the curve S of all groups
together. See Rader (2014). R's svylogrank takes Efron's means and hazards for tied times, without
sparing the tied events. That is no longer the score, and loses power if ties are many.
"""

import numpy as np

from svyeff._base import Array
from svyeff._models.risk_sets import RiskSets, Spells, TimeAtRisk


def log_rank_scores(spells: Spells, group: Array, w: Array, rho: float, as_r: bool) -> Array:
    """Each row's w U. Rows are compared within `spells.stratum`."""
    risk = RiskSets(spells)
    placed = TimeAtRisk.of(risk.place(spells))
    events = np.flatnonzero(placed.event)
    events = events[np.argsort(placed.upto[events], kind="stable")]
    slot = placed.upto[events] - 1
    tied, failed = np.bincount(slot), np.bincount(slot, w[events])
    gone = (np.arange(len(events)) - (tied.cumsum() - tied)[slot]) / tied[slot] * as_r

    def left_at_risk(values: Array) -> Array:
        """For each event in turn, a sum over its risk set, less the share of its tie that left."""
        whole = risk.at_risk(placed, values[:, None])[slot, 0]
        return whole - gone * np.bincount(slot, values[events])[slot]

    size = left_at_risk(w)
    hazard = np.bincount(slot, (failed / tied)[slot] / size)
    k = _survival_before(risk, failed / size[tied.cumsum() - tied]) ** rho
    scores = np.empty((len(w), group.max()), order="F")
    for j, column in enumerate(scores.T, 1):
        x = (group == j) * 1.0
        mean = np.bincount(slot, left_at_risk(w * x) / size) / tied
        column[:] = placed.accrued(k * hazard * mean) - x * placed.accrued(k * hazard)
        column[events] += k[slot] * (x[events] - mean[slot])
    return scores * w[:, None]


def _survival_before(risk: RiskSets, failing: Array) -> Array:
    """Just before each slot, within its stratum."""
    logs = np.append(0, np.log(np.maximum(1 - failing, 1e-300)).cumsum())
    return np.exp(logs[:-1] - logs[risk.start_of(risk.stratum)])
