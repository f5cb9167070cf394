"""`svymle_eff`'s target where the response is a category."""

from dataclasses import dataclass

from svyeff._base import Sample, SvyeffError
from svyeff._formula.layout import Layout
from svyeff._models.categorical_model import CategoricalModel, MultinomialModel, OrdinalModel
from svyeff._targets.mle import Mle
from svyeff._targets.responses import Response, categorical_response
from svyeff._targets.setup import Setup
from svyeff.families.ordinal_multinomial import Categorical, OrdinalLaw


@dataclass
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
