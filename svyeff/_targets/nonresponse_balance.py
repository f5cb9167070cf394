"""Uses what is known of nonrespondents, so that a fit survives a wrong response model.

Each fit makes the respondents' total of its predicted score equal the whole sample's. That is one
more change of the weights, so the methods, the variance and the replicates need nothing new.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from svyeff._base import Array, tuning
from svyeff._design.adjustments.nonresponse import Nonresponse
from svyeff._design.adjustments.steps import Step
from svyeff._design.design import Design
from svyeff._targets.setup import Setup

_MAX_CELLS = 50_000_000
_LINEAR = "linear in the response model's terms"


class RespondentBalance:
    """The rows of a fit's domain that its last nonresponse step covers."""

    def __init__(self, setup: Setup) -> None:
        self._design = design = setup.design
        self.step = [step for step in design.whole.steps if isinstance(step, Nonresponse)][-1]
        self.rows = np.flatnonzero(design.within(self.step.eligible))
        self._respondents = len(setup.sampling.w)
        columns = design.domain_columns
        # Otherwise the nonrespondents who would be in the fit cannot be told from the others.
        self.is_placed = (
            columns is not None
            and all(map(self.knows, columns))
            and self._respondents == self.step.responded[self.rows].sum()
        )

    def knows(self, name: str) -> bool:
        """Only what the response model names, since in any other column there may be fillers."""
        return name in self.step.named

    def supports(self, columns: int) -> bool:
        return self.is_placed and _is_enough(self._respondents, columns, len(self.step.eligible))

    def terms(self) -> Array:
        """The response model's matrix on these rows; if it is too wide, the log chance alone."""
        model = self.step.model
        if not self.supports(model.z.shape[1]):
            logs = np.log(self.step.probs[self.rows])
            return np.column_stack([np.ones(len(logs)), logs])
        return model.dense()[self.rows]

    def balanced(self, choices: Iterable[tuple[list[Array], str]]) -> Design:
        """The design, balanced on the first choice of predictions that the rows can support."""
        own = None
        for parts, words in choices:
            if self.supports(sum(part.shape[1] for part in parts)):
                own = self.step.balanced(self.rows, np.hstack(parts), words)
                break
        whole, steps = self._design.whole, list[Step]()
        for step in whole.steps:
            if isinstance(step, Nonresponse):
                step = own if own and step is self.step else _on_own_terms(step)
            steps.append(step.on(steps[-1].weights if steps else step.before))
        return replace(self._design, whole=whole.with_steps(tuple(steps)))

    def linear(self, extra: Iterable[Array] = ()) -> list[tuple[list[Array], str]]:
        """The choices where the score is taken as linear in the response model's terms."""
        if not self.supports(self.step.model.z.shape[1]):
            return []
        return [([self.terms(), *extra], _LINEAR), ([self.terms()], _LINEAR)]


def _is_enough(respondents: int, columns: int, rows: int) -> bool:
    return respondents >= tuning.RESPONDENTS_PER_COLUMN * columns and columns * rows <= _MAX_CELLS


def _on_own_terms(step: Nonresponse) -> Nonresponse:
    rows = np.flatnonzero(step.eligible)
    if not _is_enough(int(step.responded[rows].sum()), step.model.z.shape[1], len(step.eligible)):
        return step
    return step.balanced(rows, step.model.dense()[rows], f"{_LINEAR}, over the whole sample")


def outcome_words(design: Design) -> str:
    """The working outcome model of the last nonresponse step."""
    step = [step for step in design.whole.steps if isinstance(step, Nonresponse)][-1]
    if step.balance is None:
        return "none, since there are too few respondents for each term"
    return step.balance.words
