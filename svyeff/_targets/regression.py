"""What regressions share: a response, linear predictors, offsets, and rows that separate."""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from svyeff._auxiliaries.predictor import Predictor, fit_predictor
from svyeff._base import Array, Messages, Sample, SvyeffError, counted, quoted, tidy
from svyeff._design.design import Design
from svyeff._design.frame import COHORT
from svyeff._expressions import tree
from svyeff._expressions.evaluate import columns_in
from svyeff._expressions.variables import RESPONSE
from svyeff._formula.layout import Layout
from svyeff._formula.parse import Formula, one_sided, parse, read_auxiliaries
from svyeff._formula.terms import Side
from svyeff._inference.estimate import Estimate
from svyeff._models.failure import NoFiniteEstimate
from svyeff._models.regression_model import RegressionModel
from svyeff._targets.auxiliaries import unused_columns, with_auxiliaries
from svyeff._targets.nonresponse_balance import RespondentBalance
from svyeff._targets.nonresponse_scores import NonrespondentScores
from svyeff._targets.responses import Response, numeric_response
from svyeff._targets.setup import Setup
from svyeff._targets.target import Target
from svyeff.families.links import link_name
from svyeff.results.fit import Context
from svyeff.weights.learner import require_estimator

_PREDICT_IT = (
    " If the frame cannot have it, write auxiliaries='~ z' to predict it from columns z that the "
    "frame does have, or auxiliaries='~ 1' to use the rest of the model."
)


@dataclass(kw_only=True)
class Regression(Target):
    """A subclass sets `title` and `link`, and adds to `sides` or `working` if it needs to."""

    formula: str
    offset: Any = None
    exposure: Any = None
    auxiliaries: str | None
    auxiliary_model: Any
    family: Any = None  # has a name and a support

    score_is_linear: ClassVar[bool] = True  # in the response
    predicts_unasked: ClassVar[bool] = False  # whatever a frame lacks, with no auxiliaries named

    def __post_init__(self) -> None:
        formula, self.columns = self.formula, self.call.design.data.columns
        self.title, self.link = "", None  # no link means a mean function of the user's own
        parsed = parse(formula, self.columns)
        if parsed.left is None:
            raise SvyeffError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
        self.left, self.right = parsed.left, self._read_right(parsed)
        self.outcomes = [self.left]
        self._read_left()
        if (self.left,) in self.right.terms:
            raise SvyeffError(f"The response {self.left.text} is a term too. Remove the term.")
        self.sides: list[Side | None] = [self.right]
        self.working: Side | None = None
        self._read_auxiliaries()
        self.offsets = list(self.right.offsets)
        self.offset_columns: dict[str, str | None] = {}
        for keyword, value in (("offset", self.offset), ("exposure", self.exposure)):
            if value is None:
                continue
            node: tree.Node = tree.column(f"_{keyword}")
            if isinstance(value, str):
                node = one_sided(value, self.columns, keyword).right
            else:
                index = self.call.design.data.index
                self.call.scope[f"_{keyword}"] = tidy.aligned(value, index, keyword)
            self.offset_columns[keyword] = node.name if isinstance(node, tree.Name) else None
            if keyword == "exposure":
                node = tree.Call(tree.Name("log"), (node,), text=f"log({node.text})")
            self.offsets.append(node)

    def _read_right(self, parsed: Formula) -> Side:
        return parsed.side

    def _read_left(self) -> None:
        """A subclass may find several `outcomes` in the response."""
        verbs = {
            "cbind": "svyglm_eff(..., 'binomial')",
            "Surv": "svycoxph_eff or svykm_eff, or svysurvreg_eff",
        }
        if verb := verbs.get(name := tree.called(self.left)):
            raise SvyeffError(f"A {name}() response is for {verb}.")

    def _read_auxiliaries(self) -> None:
        """A two-phase design brings its own, and a learner alone works on the model's columns."""
        design, built_in = self.call.design, self.call.design.auxiliaries
        uses_frame = design.frame is not None and self.call.options.method.uses_population
        if self.predicts_unasked and self.auxiliaries is None and uses_frame and built_in is None:
            self.auxiliaries = "~ 1"
        text = self.auxiliaries
        self.auxiliary_side: Side | None = None
        if self.auxiliary_model is not None:
            require_estimator("auxiliary_model", self.auxiliary_model)
        if text is None and self.auxiliary_model is None and built_in is None:
            return
        parsed = read_auxiliaries("~ 1" if text is None else text, self.columns)
        self.auxiliary_side = parsed.side.plus(map(tree.column, built_in or ()))
        words = [parsed.right.text] * bool(parsed.side.terms) + [
            "how the subsample was drawn"
        ] * bool(built_in)
        self.auxiliary_words = ", and ".join(words) or "the model's own columns"

    def side(self, text: str, keyword: str) -> Side:
        side = one_sided(text, self.columns, keyword).side
        banned = {RESPONSE, *columns_in(self.left, self.columns)}
        if side.offsets or any(columns_in(factor, banned) for factor in side.factors):
            raise SvyeffError(
                f"{keyword}={text!r} may use covariates only, not the response or an offset."
            )
        return side

    def setup(self, design: Design) -> Setup:
        covariates = [factor for side in self.sides if side for factor in side.factors]
        options, working = self.call.options, self.working.factors if self.working else ()
        extra = working if options.method.uses_weight_model else None
        return Setup(
            design,
            options,
            self.call.scope,
            outcomes=self.outcomes,
            covariates=covariates + self.offsets,
            working=extra,
            auxiliaries=self.auxiliary_side.factors if self.auxiliary_side else (),
        )

    def model(self, setup: Setup, layout: Layout, sample: Sample) -> RegressionModel:
        raise NotImplementedError

    def response(self, setup: Setup) -> Response:
        return numeric_response(self.left, setup, self.family)

    def predictable(self, response: Response, ht: Estimate) -> Response:
        """The response, with anything that predicting it needs of HT's fit."""
        has_log_link = self.link is not None and link_name(self.link) == "log"
        return replace(response, is_steep=has_log_link or response.unknown.scale == "log")

    def layout(self, setup: Setup, response: Response) -> Layout:
        return setup.layout(self.sides, self.offsets)

    def warn_of_aliasing(self, layout: Layout, messages: Messages) -> None:
        if self.link and (reasons := layout.aliasing()):
            messages.warn(aliased_words(reasons), "aliased")

    def build_model(self, setup: Setup) -> tuple[Context, Estimate]:
        setup.sampling.refuse_negative_weights("A regression")
        response = self.response(setup)
        y, layout = response.y, self.layout(setup, response)
        whole = layout
        every = setup.complete_rows(y)
        self.warn_of_aliasing(layout, setup.messages)
        while True:  # again, without any rows that turn out to be separated
            kept = ~every.separated if every.separated.any() else slice(None)
            sample = replace(setup.sample(layout, y[kept]), levels=response.levels)
            if response.trials is not None:
                sample = replace(sample, rows=replace(sample.rows, trials=response.trials[kept]))
            model = self.model(setup, layout, sample)
            set_aside = len(whole.bases[0].names) - len(layout.bases[0].names)
            own = len(layout.bases[0].names) if self.link else model.coefficients
            model.rank = min(own, model.coefficients) + set_aside * bool(self.link)
            try:
                ht = model.weighted(sample)
                break
            except NoFiniteEstimate as failure:
                with np.errstate(all="ignore"):
                    found = model.separated(failure.theta, sample, self.family)
                if not self.link or not found.any() or (~found).sum() <= model.coefficients:
                    raise
            every.separated[~every.separated] = found
            setup.set_aside(found)
            layout = whole.without(every.separated)
        if every.separated.any():
            setup.messages.warn(
                _separated(layout, model.listed_names, int(every.separated.sum())), "separated"
            )
        self._name_unused(setup)
        if self.auxiliary_side is None or not setup.options.method.uses_population:
            population = setup.population(layout, advice=_PREDICT_IT)
            if population.frame is not None:
                population = replace(population, unused=unused_columns(setup, layout, response))
        else:
            side, learner, words = self.auxiliary_side, self.auxiliary_model, self.auxiliary_words
            predictable = self.predictable(response, ht)
            population = with_auxiliaries(
                setup,
                layout,
                sample,
                predictable,
                side,
                learner,
                words,
                self.shared and self.shared.on(setup.sampling),
            )
        context = setup.context(
            f"{self.title}: {self.formula}", model.given(population), layout, sample
        )
        context = replace(
            context, complete_rows=every, response=response.name, event=response.event
        )
        source = setup.design.source
        return replace(
            context, link=self.link, offset_columns=self.offset_columns, source=source
        ), ht

    def shared_predictor(self, setup: Setup, domains: Array) -> Predictor | None:
        """Of everything that the cohort lacks."""
        plain = copy.copy(self)
        plain.auxiliary_model = None  # the predictor trains it
        context = plain.build_model(setup)[0]
        known = context.model.population.auxiliary
        if known is None or not known.keys or not self.auxiliaries and not self.auxiliary_model:
            return None
        targets = np.column_stack([known.unknowns[j].targets[:, k] for j, k in known.keys])
        columns, learner = partial(known.features, place=COHORT), self.auxiliary_model
        return fit_predictor(columns, context.sample, setup.sampling, targets, domains, learner)

    def _name_unused(self, setup: Setup) -> None:
        method = self.call.options.method
        unused = {
            "auxiliaries": self.auxiliaries is not None and not method.uses_population,
            "auxiliary_model": self.auxiliary_model is not None and not method.uses_population,
            "variance": self.working is not None and not method.uses_weight_model,
        }
        for keyword in filter(unused.get, unused):
            setup.messages.warn(f"method={method.name!r} does not use {keyword}=. Leave it out.")

    def balanced(self, setup: Setup, context: Context, ht: Estimate) -> Design:
        """First on HT's predicted score, which makes its fit right; then on the method's too."""
        balance, support = (
            RespondentBalance(setup),
            None if self.score_is_linear else self.family.support,
        )
        predicted = None
        if balance.supports(1 + len(ht.theta)):
            response = self.predictable(self.response(setup), ht)
            with suppress(SvyeffError):  # as for a level that only nonrespondents have
                predicted = NonrespondentScores(balance, setup, context, response, support)
        if predicted is None:
            return balance.balanced(balance.linear())
        terms, ones = balance.terms(), np.ones((len(balance.rows), 1))

        def on(scores: list[Array]) -> Design:
            choices = [terms, *scores], [ones, *scores], [ones, scores[0]]
            return balance.balanced((parts, predicted.words) for parts in choices)

        context, ht = self.build_model(self.setup(on([predicted.ht_score(context, ht)])))
        scores = [predicted.ht_score(context, ht)]
        with suppress(SvyeffError):  # the fit itself reports any failure of its own
            scores += predicted.method_scores(context, ht, self.call.options)
        return on(scores)


def aliased_words(reasons: list[str]) -> str:
    rest = f"; and {len(reasons) - 5:,} more" if len(reasons) > 5 else ""
    return (
        f"{counted(len(reasons), 'coefficient')} cannot be estimated from these rows, and "
        f"{'is' if len(reasons) == 1 else 'are'} NaN: {'; '.join(reasons[:5])}{rest}. The others "
        "are for the model without those columns. Remove the terms, or merge levels."
    )


def _separated(layout: Layout, listed: list[str], rows: int) -> str:
    names = layout.infinite[0]
    mend = "If it is the reference level, choose another" if "Intercept" in names else "Merge it"
    names = [name for name in names if name in listed]
    return (
        f"There is no finite estimate for {quoted(names, 12)}, shown as NaN. The cause is "
        f"separation: the model fits {counted(rows, 'row')} perfectly, as in a level with no "
        f"events. The other coefficients do not depend on those rows. {mend}."
    )
