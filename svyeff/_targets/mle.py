"""`svymle_eff`'s target: a model for the density, or for the probabilities of categories."""

from dataclasses import dataclass, replace

from svyeff._base import Sample, SvyeffError
from svyeff._design.design import Design
from svyeff._formula.layout import Layout
from svyeff._models.categorical_model import CategoricalModel, MultinomialModel, OrdinalModel
from svyeff._models.failure import ScaleDiverged
from svyeff._models.likelihood_model import LikelihoodModel
from svyeff._targets.regression import Regression
from svyeff._targets.responses import Response, categorical_response
from svyeff._targets.setup import Setup
from svyeff.families.law import Law
from svyeff.families.links import link_name
from svyeff.families.ordinal_multinomial import Categorical, OrdinalLaw
from svyeff.results.fit import Fit


@dataclass(kw_only=True)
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


@dataclass(kw_only=True)
class CategoricalMle(Mle):
    family: Categorical

    def __post_init__(self) -> None:
        super().__post_init__()
        self._is_ordered = isinstance(self.family, OrdinalLaw)
        if self._is_ordered and not self.right.intercept:
            raise SvyeffError(
                "An ordinal model's cut points are its intercepts. Remove the 0 or -1."
            )
        if self.offsets and not self._is_ordered:
            raise SvyeffError("A multinomial model takes no offset or exposure. Leave it out.")

    def response(self, setup: Setup) -> Response:
        return categorical_response(self.left, setup, self._is_ordered)

    def layout(self, setup: Setup, response: Response) -> Layout:
        others = len(response.levels) - 2
        if self._is_ordered:
            return setup.layout([self.right, *[None] * others], self.offsets)
        return setup.layout([self.right], copies=1 + others)

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> CategoricalModel:
        law = self.family.on(sample.levels)
        if isinstance(law, OrdinalLaw):
            return OrdinalModel(layout, law, sample)
        return MultinomialModel(layout, law, sample)
