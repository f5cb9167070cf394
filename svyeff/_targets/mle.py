"""`svymle_eff`'s target: a model for the density."""

from dataclasses import dataclass, replace

from svyeff._base import Sample, SvyeffError
from svyeff._design.design import Design
from svyeff._formula.layout import Layout
from svyeff._models.failure import ScaleDiverged
from svyeff._models.likelihood_model import LikelihoodModel
from svyeff._targets.regression import Regression
from svyeff._targets.setup import Setup
from svyeff.families.law import Law
from svyeff.families.links import link_name
from svyeff.results.fit import Fit


@dataclass
class Mle(Regression):
    family: Law
    scale: str | None

    score_is_linear = False

    def __post_init__(self) -> None:
        super().__post_init__()
        family, self.link = self.family, self.family.link
        if self.scale is not None and not family.extras:
            raise SvyeffError(f"The {family.name} family has no scale parameter. Leave scale out.")
        self.sides += [None] * len(family.extras)
        if self.scale is not None:
            self.sides[-1] = self.side(self.scale, "scale")
        self.title = f"Likelihood model ({family.name}, {link_name(self.link)} link)"

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> LikelihoodModel:
        return LikelihoodModel(layout, self.family, sample)

    def fit(self, design: Design) -> Fit:
        try:
            return super().fit(design)
        except ScaleDiverged:
            if (limit := self.family.limit()) is None or (self.scale and not limit.extras):
                raise
        messages = design.messages.with_warning(
            f"The {self.family.name} fit has no finite estimate of {self.family.extras[0]!r}, so "
            f"its limit, the {limit.name} family, was fitted in its place."
        )
        return replace(self, family=limit).fit(replace(design, messages=messages))
