"""Nonresponse: respondents take the weights w / rho, for a fitted chance rho of responding.

rho = expit(h'b) solves  sum w (responded - rho) h = 0,  for terms h of shape (rows, k).
docs/mathematics.md#adjusted-weights gives the influence values.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from svyeff._base import Array, tuning
from svyeff._base.arrays import gram, whitener
from svyeff._base.report import number
from svyeff._design.adjustments.balance import BalanceColumns
from svyeff._design.adjustments.distances import Distance
from svyeff._design.adjustments.steps import Step, per_unit
from svyeff._design.stages import Stage

_BALANCE = Distance("logit", low=tuning.BALANCE_BOUNDS[0], high=tuning.BALANCE_BOUNDS[1])


def _logistic(index: Array) -> tuple[Array, Array]:
    probs = special.expit(index)
    return probs, probs * (1 - probs)


class Balance(NamedTuple):
    """Predictions, whose totals over the respondents are made those of the whole sample.

    That is the augmented weighted equation in the form of weights: the fit is right if
    either the chances are, or the predictions.
    """

    columns: BalanceColumns
    ridge: float
    words: str


@dataclass(frozen=True)
class Nonresponse(Step):
    model: BalanceColumns  # of the logistic response model; zero in rows that were not asked
    model_words: str
    named: tuple[str, ...]  # the data's columns in it
    eligible: Array
    responded: Array  # true too where a row was not asked
    before: Array
    weights: Array
    probs: Array
    slopes: Array | None = None
    balance: Balance | None = None
    pull: Array | None = None  # each weight's derivative in the balance's index

    label = "adjusted for nonresponse"

    def on(self, before: Array, times: Array | None = None) -> Self:
        model, mass = self.model, before * self.eligible
        slopes = model.solve(mass, model.totals(mass * self.responded), _logistic, self.slopes)
        probs = np.where(self.eligible, model.by_row(special.expit(model.z @ slopes)), 1)
        weights, pull = per_unit(before * self.responded, probs), None
        if self.balance is not None:
            columns, ridge, _ = self.balance
            solution = columns.solve(weights, columns.totals(before), _BALANCE, None, ridge)
            weights, pull = (weights * each for each in _BALANCE(columns.z @ solution))
        solved = replace(self, before=before, probs=probs, slopes=slopes)
        return replace(solved, weights=weights, pull=pull)

    def balanced(self, rows: Array, predictions: Array, words: str) -> Self:
        """The step with a balance on these rows' predictions, which must span a constant."""
        mass = self.before[rows]
        white = predictions @ whitener(gram(predictions, np.abs(mass / mass.sum())), 1e-9)
        z = np.zeros((len(self.before), white.shape[1]), order="F")
        z[rows] = white
        return replace(
            self, balance=Balance(BalanceColumns(z), tuning.BALANCE_RIDGE * mass.mean(), words)
        )

    def traced(self, influence: Array, stage: Stage | None) -> tuple[Array, Array]:
        before, probs = self.before[:, None], self.probs[:, None]
        predicted: Array | float = 0.0
        if self.balance is not None and self.pull is not None:
            (columns, ridge, _), values = self.balance, per_unit(influence, self.weights)
            fitted = columns.fitted(self.pull, values * self.pull[:, None], ridge)
            influence = columns.restored(values - fitted, self.pull, stage) * self.weights[:, None]
            predicted = before * fitted
        # Estimating the chances takes away the influence's projection on their score.
        information = self.before * self.probs * (1 - self.probs)
        by_score = before * self.model.fitted(information, influence * (1 - probs))
        responded = self.responded[:, None]
        noise = responded * np.sqrt(1 - probs) * (influence - by_score)
        return influence - (responded - probs) * by_score + predicted, noise

    def transposed(self, before: Array, noises: list[Array]) -> Array:
        probs, information = self.probs, self.before * self.probs * (1 - self.probs)
        noise = noises.pop() * self.responded * np.sqrt(1 - probs)
        by_score = self.before * ((self.responded - probs) * before + noise)
        fitted = self.model.fitted(information, by_score[:, None])[:, 0]
        after = before + noise - (1 - probs) * fitted
        if self.balance is None or self.pull is None:
            return after
        (columns, ridge, _), weighted = self.balance, after * self.weights
        fitted = columns.fitted(self.pull, (self.before * before - weighted)[:, None], ridge)[:, 0]
        return per_unit(weighted + self.pull * fitted, self.weights)

    def describe(self) -> tuple[str, str]:
        eligible, probs = int(self.eligible.sum()), self.probs[self.eligible]
        answered = int((self.eligible & self.responded).sum())
        return "Nonresponse", (
            f"{answered:,} of {eligible:,} responded ({answered / eligible:.0%}); "
            f"{self.model_words}; chances {number(probs.min())} to {number(probs.max())}"
        )
