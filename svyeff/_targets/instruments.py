"""`svyivreg_eff`'s target: a linear model, some of whose covariates need instruments."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Messages, Sample, SvyeffError, quoted
from svyeff._expressions import tree
from svyeff._formula.layout import Layout
from svyeff._formula.parse import Formula
from svyeff._formula.terms import Side, expand
from svyeff._inference.solution import Solution
from svyeff._models.instrumented_model import InstrumentedModel
from svyeff._targets.regression import Regression, aliased_words
from svyeff._targets.setup import Setup
from svyeff.families.glm import as_glm_family
from svyeff.results.fit import Context

_WEAK = 10  # Staiger and Stock's (1997) rule for the first stage's F


@dataclass(kw_only=True)
class Instrumented(Regression):
    predicts_unasked = True  # a frame seldom has the covariate that needs an instrument

    def __post_init__(self) -> None:
        self.family = as_glm_family("gaussian", None)
        super().__post_init__()
        if self._instruments.offsets or (self.left,) in self._instruments.terms:
            raise SvyeffError("An offset or the response cannot be an instrument. Remove it.")
        self.sides.append(self._instruments)
        self.title, self.link = "Two-stage least squares", self.family.link

    def _read_right(self, parsed: Formula) -> Side:
        right = parsed.right
        if not tree.uses_operator(right, "|") or right.brackets or len(right.children()) != 2:
            raise SvyeffError(
                f"The formula {self.formula!r} needs one bar, as in 'y ~ x + w | z + w'. After it "
                "stand the instruments, and every covariate that needs none."
            )
        model, self._instruments = map(expand, right.children())
        return model

    def warn_of_aliasing(self, layout: Layout, messages: Messages) -> None:
        of_model = len(layout.bases[0].relations)
        if reasons := layout.aliasing()[:of_model]:
            messages.warn(aliased_words(reasons), "aliased")
        if reasons := layout.aliasing()[of_model:]:
            messages.note(f"Left out of the instruments: {'; '.join(reasons[:5])}.", "aliased")

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> InstrumentedModel:
        return InstrumentedModel(layout, sample)

    def completed(self, solution: Solution, context: Context, messages: Messages) -> Solution:
        assert isinstance(model := context.model, InstrumentedModel)
        if not model.instrumented:
            messages.warn(
                "Every covariate is among the instruments, so this is the ordinary regression. "
                "After the bar, leave out the covariate that needs an instrument."
            )
            return solution
        strengths = model.strengths(context.sample, context.sampling, solution.method.uses_weights)
        if any(np.isnan(each.conditional) for each in strengths.values()):
            messages.warn(
                "The instruments' strength cannot be measured, since they are more than the "
                f"design's {context.sampling.df} degrees of freedom. They may be weak. Use fewer."
            )
        if weak := {
            n: each.conditional for n, each in strengths.items() if each.conditional < _WEAK
        }:
            messages.warn(
                f"The instruments are weak for {quoted(weak)}: the first stage's F is "
                f"{', '.join(f'{f:.1f}' for f in weak.values())}, and should be over {_WEAK}. "
                "So the estimate leans towards the ordinary regression's, and its interval may "
                "be too short.",
                "weak instruments",
            )
        return solution
