"""`svyglm_eff`'s target: a model for the mean."""

from dataclasses import dataclass

from svyeff._base import Sample, SvyeffError
from svyeff._expressions import tree
from svyeff._formula.layout import Layout
from svyeff._formula.matrix import Terms
from svyeff._models import dispersion
from svyeff._models.equation_model import UserFunction, named_start
from svyeff._models.mean_function import LinearMean, UserMean
from svyeff._models.mean_model import MeanModel
from svyeff._targets.regression import Regression
from svyeff._targets.responses import Response, grouped_response
from svyeff._targets.setup import Setup
from svyeff.families.glm import GlmFamily
from svyeff.families.links import link_name


@dataclass(kw_only=True)
class Glm(Regression):
    family: GlmFamily
    variance: str
    function: UserFunction | None
    start: object

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.function is None) != (self.start is None) or (self.function and self.offsets):
            raise SvyeffError("mean= and start= go together, and any offset belongs inside mean().")
        if self.variance not in ("auto", "constant"):
            self.working = self.side(self.variance, "variance")
        self.title = f"Nonlinear mean model ({self.family.name})"
        if self.function is None:
            self.link = self.family.link
            self.title = f"Mean model ({self.family.name}, {link_name(self.link)} link)"

    def _read_left(self) -> None:
        if not isinstance(self.left, tree.Call) or tree.called(self.left) != "cbind":
            return super()._read_left()
        if len(self.left.arguments) != 2 or self.left.keywords or self.family.name != "binomial":
            raise SvyeffError(
                "cbind() takes the counts of successes and of failures, for the binomial family."
            )
        self.outcomes = list(self.left.arguments)

    def response(self, setup: Setup) -> Response:
        if isinstance(self.left, tree.Call) and len(self.outcomes) == 2:
            return grouped_response(self.left, setup)
        return super().response(setup)

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> MeanModel:
        trials = 1.0 if sample.rows.trials is None else float(sample.rows.trials.mean())
        form = dispersion.CONSTANT if self.variance == "constant" else None
        if self.working is not None and self.call.options.method.uses_weight_model:
            terms = Terms(self.working, setup.variables.namespace)
            terms.fit(setup.table)
            words = f"dispersion log-linear in {self.variance}"
            form = dispersion.DispersionForm(words, lambda rows, mu: terms.matrix(rows.data))
        if self.function is None:
            return MeanModel(LinearMean(layout, self.family, sample), self.family, form, trials)
        mean = UserMean(self.function, named_start(self.start), layout.columns, sample)
        return MeanModel(mean, self.family, form, trials)
