"""Compares weighted regressions by their deviances, with Rao and Scott's corrections."""

import numpy as np
from scipy import linalg

from svyeff._base import Array, SvyeffError, quoted, require_choice
from svyeff._inference.saddlepoint import upper_tail
from svyeff._models.instrumented_model import InstrumentedModel
from svyeff._models.mean_model import MeanModel
from svyeff._models.regression_model import RegressionModel
from svyeff.results.fit import Fit
from svyeff.results.hypothesis import HypothesisTest


class NeedsHt(SvyeffError, AttributeError):
    """An AttributeError too, so that table makers which probe for `aic` carry on."""


class Deviance:
    """An HT fit's deviance and information, with the weights scaled to mean 1 as in R."""

    def __init__(self, fit: Fit, what: str) -> None:
        context, self.solution = fit.context, fit.solution
        if isinstance(context.model, InstrumentedModel):
            raise NeedsHt(f"{what} needs a likelihood, and instruments give none. Use wald_test().")
        if not fit.solution.method.follows_r:
            raise NeedsHt(
                f"{what} compares weighted likelihoods, which only method='ht' maximises. Use "
                f"fit.ht.{what}, or test terms with wald_test_terms()."
            )
        if context.complete_rows.separated.any():
            raise NeedsHt(f"{what} needs finite coefficients. Merge the level that separates.")
        assert isinstance(context.model, RegressionModel)
        self.model, self.sample, self.context = context.model, context.sample, context
        self.value = self.model.deviance(self.solution.theta, self.sample) / context.mean_weight

    def design_effects(self, contrasts: Array) -> Array:
        """The eigenvalues of the design's covariance of these contrasts over the naive one."""
        naive = (
            self.model.weighted(self.sample, self.solution.theta).bread * self.context.mean_weight
        )
        own, naive = (contrasts @ v @ contrasts.T for v in (self.solution.covariance, naive))
        if np.isnan(own).any():
            return np.full(len(own), np.nan)
        return linalg.eigvalsh(own, naive) if len(own) else np.zeros(0)


def anova(one: Fit, other: Fit) -> HypothesisTest:
    small, big = sorted(
        (Deviance(f, "anova()") for f in (one, other)), key=lambda d: len(d.solution.theta)
    )
    _require_comparable(small, big)
    contrasts = []
    for few, many in zip(small.sample.rows.blocks, big.sample.rows.blocks, strict=True):
        within = many.T @ few / len(few)  # the columns of each are orthonormal
        if np.abs(few - many @ within).max() > 1e-6 * np.abs(few).max():
            raise SvyeffError(
                "Neither model is a special case of the other. Compare them by aic, or add the "
                "smaller one's terms to the larger."
            )
        contrasts.append(linalg.null_space(within.T).T)
    # A Cox model's matrix has an intercept, which its theta lacks.
    effects = big.design_effects(linalg.block_diag(*contrasts)[:, -len(big.solution.theta) :])
    if not len(effects):
        raise SvyeffError("The two models are the same, so there is nothing to test.")
    statistic, df = max(small.value - big.value, 0.0), big.solution.reported.df_resid
    added = [name for name in big.model.names if name not in small.model.names]
    facts = (
        ("Tested", quoted(added, 8)),
        ("Design effects", ", ".join(f"{each:.3g}" for each in effects[::-1])),
        ("df", f"{len(effects)} and {df:g}"),
    )
    title, p = "Rao and Scott's likelihood ratio test", upper_tail(statistic, effects, df)
    return HypothesisTest(statistic, p, len(effects), df, title, facts, "Change in deviance")


def _require_comparable(one: Deviance, other: Deviance) -> None:
    first, second = one.context, other.context
    if first.title.split(":")[0] != second.title.split(":")[0] or first.link is None:
        raise SvyeffError("anova() needs two fits with one family and link, and no mean= function.")
    if not (first.index.equals(second.index) and np.array_equal(one.sample.w, other.sample.w)):
        raise SvyeffError(
            f"The fits use different rows or weights ({len(first.index):,} and "
            f"{len(second.index):,} rows), as when one drops more missing values. Fit both to "
            "design.subset('complete.cases(...)'), naming the larger model's columns."
        )
    same_offset = np.allclose(one.sample.rows.offset, other.sample.rows.offset)
    if not (np.array_equal(one.sample.y, other.sample.y) and same_offset):
        raise SvyeffError("The fits have different responses or offsets, so they are not nested.")


def aic(fit: Fit) -> float:
    """Lumley and Scott's: each parameter but the intercept costs twice its design effect."""
    own = Deviance(fit, "aic")
    model, sample = own.model, own.sample
    penalty = own.design_effects(own.solution.mapping[model.names[0] == "Intercept" :]).sum()
    if not (isinstance(model, MeanModel) and model.family.is_linear):
        return float(own.value + 2 * penalty)
    # A linear model's deviance is in the units of y, so its normal likelihood serves instead.
    w = sample.w / own.context.mean_weight
    variance = own.value / w.sum()
    squares = (sample.y - model.fitted(own.solution.theta, sample.rows)[0]) ** 2 / variance
    of_variance = 2 * w.sum() / (w @ (squares - 1) ** 2)
    return float(
        w.sum() * (np.log(2 * np.pi * variance) + 1) + 2 * (penalty / variance + of_variance)
    )


def pseudo_rsquared(fit: Fit, kind: str | None) -> float:
    from scipy.optimize import minimize_scalar

    own = Deviance(fit, "pseudo_rsquared()")
    model, sample, link = own.model, own.sample, own.context.link
    if not isinstance(model, MeanModel) or link is None:
        raise SvyeffError("pseudo_rsquared() needs a fit from svyglm_eff, with no mean= function.")
    is_discrete = model.family.name in ("binomial", "poisson")
    kinds = ("cox-snell", "nagelkerke", "deviance") if is_discrete else ("deviance",)
    require_choice("kind", kind := kind or kinds[0], kinds)
    mass, offset = sample.w * model.trials(sample.rows), sample.rows.offset
    share = mass / mass.sum()

    def of_constant(level: float) -> float:
        return model.family.deviance(sample.y, link.inverse(level + offset + 0 * share), share)

    level = float(link(share @ sample.y)) - np.mean(offset)
    with np.errstate(all="ignore"):
        around = level, level + 0.01 * (abs(level) or 1)
        null = minimize_scalar(of_constant, around).fun if np.ndim(offset) else of_constant(level)
    if not own.context.layout.modelled[0].side.intercept:  # as in R, the null model has none
        null = of_constant(0.0)
    left = own.value * own.context.mean_weight / mass.sum()
    if kind == "deviance":
        return float(1 - left / null)
    return float(np.expm1(left - null) / (np.expm1(-null) if kind == "nagelkerke" else -1))
