"""Chooses what a plan learns from, and says what that leaves unknown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, Messages, TooFewRows, tuning
from svyeff._planning.influence import Influence, influence_of
from svyeff._planning.inputs import Pilot
from svyeff._planning.model import CodedModel


class Learned(NamedTuple):
    model: CodedModel
    influence: Influence

    def why_no_errors(self, has_clusters: bool) -> str:
        if (pilot := self.model.pilot) is None:
            return "there is no earlier wave, pilot= or stand_in= to learn the spread from"
        if has_clusters and self.influence.correlation is None:
            return (
                f"{pilot.words} has too few clusters in the psu= column to show how alike they are"
            )
        return ""

    def source(self) -> tuple[str, str]:
        """A line of the summary."""
        model, pilot = self.model, self.model.pilot
        if pilot is not None:
            rows = f" ({len(pilot.w):,} rows)" if pilot.stand_ins is None else ""
            return "Learned from", pilot.words + rows
        assumed = ["the response has the same spread in every unit"] * model.lacks_response
        assumed += ["costly covariates are unrelated to the other columns"] * bool(model.left_out)
        return "Assumed", ", and ".join(assumed)


def learned(
    coded: Callable[[Pilot | None, Messages], CodedModel],
    pilots: list[Pilot],
    unit: Array | None,
    domain: Array,
    labels: list[str],
    messages: Messages,
) -> Learned:
    """From the first pilot that is large enough, or else from the frame alone."""
    codes = np.arange(len(domain)) if unit is None else unit
    folds = (np.random.default_rng(0).permutation(codes.max() + 1) % tuning.PLAN_FOLDS)[codes]
    for j, pilot in enumerate(pilots):
        own, others = Messages(), pilots[j + 1 :]
        try:
            model = coded(pilot, own)
            influence = influence_of(model, domain, labels, folds)
        except TooFewRows as error:
            messages.warn(
                f"The plan cannot learn from {pilot.words}. {error} It goes by "
                f"{others[0].words if others else 'the frame alone'}; measure this wave, and then "
                "plan the next from it."
            )
            continue
        messages.extend(own)
        if model.is_cox:
            messages.note(
                "A Cox model is planned from its events. Its errors here are rough if effects are "
                "strong and many units have the event, and can then be too small."
            )
        for unused in others:
            messages.warn(
                f"The plan does not use {unused.words}, since it has {pilot.words}. Leave it out."
            )
        return Learned(model, influence)
    model = coded(None, messages)
    return Learned(model, influence_of(model, domain, labels, folds))
