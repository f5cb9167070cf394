"""Diagnostics of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from svyeff._base import Reportable, Summary
from svyeff._base.arrays import effective_rows
from svyeff._inference import covariance, score_tests
from svyeff._inference.check import Check, Difference
from svyeff.results.fit import Context
from svyeff.results.weight_model import WeightModelResults


def _informativeness(context: Context) -> Check:
    """Compare the unweighted fit with one weighted by 1 + log(w / min w).

    If the weights say nothing about y given x, any weighting has the same limit. Mild
    weights make a sharper test than w itself, which a few rows dominate.
    """
    sample, sampling, model = context.sample, context.sampling, context.model
    mild = 1 + np.log(sample.w / sample.w.min())
    estimates = [model.comparable(replace(sample, w=w)) for w in (np.ones(len(mild)), mild)]
    if sampling.replicates is None:
        analyses = covariance.analyse(estimates, sampling)
        joint = np.sum(covariance.linearized(estimates, sampling, analyses), axis=0)
    else:
        joint = sampling.variance_of_totals(np.hstack([e.influence for e in estimates]))
    difference = Difference.of(estimates[0].theta, estimates[1].theta, joint)
    unit = None
    if count := model.coefficients:  # any scale parameters come after these, as logs
        unit = np.append(np.broadcast_to(model.unit, count), np.ones(len(joint) // 2 - count))
    return difference.test("Is the sampling informative?", sampling.df, (1e-6, 0.0), unit)


def _curvature(context: Context) -> Check | None:
    model, sample = context.model, context.sample
    if not model.coefficients:
        return None
    return score_tests.curvature(model, sample, context.sampling, model.weighted(sample).theta)


class Diagnostics(Reportable):
    """What ``fit.diagnostics()`` returns.

    Attributes
    ----------
    informativeness : Check
        Tests that weighting makes no difference to the fit. It rejects when selection
        depends on the outcome, and can also when the outcome model is wrong.
    curvature : Check or None
        For a regression, tests that the residuals do not curve with the fitted values.
        It often sees a wrong mean model that ``fit.check`` misses.
    effective_n : float
        Kish's effective sample size of the weights.
    effective_n_modelled : float or None
        The same for w / E(W | x, y). The nearer it is to the number of rows, the
        better the weight model fits.
    influence : DataFrame
        Each row's first-order pull on each estimate, in standard errors.
    influential : DataFrame
        The ten rows of `influence` with the strongest pull, and their weights.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.simulate import scenario
    >>> design = SurveyDesign(scenario("S2").draw(seed=1)[0], weights="w")
    >>> svyglm_eff("y ~ x", design).diagnostics().informativeness.rejected
    True
    """

    def __init__(
        self, context: Context, influence: pd.DataFrame, weights: WeightModelResults | None
    ) -> None:
        w = context.sample.w
        context.sampling.refuse_negative_weights("diagnostics()")
        self.informativeness = _informativeness(context)
        self.curvature = _curvature(context)
        self.effective_n = effective_rows(w)
        self.effective_n_modelled = None
        if weights is not None:
            self.effective_n_modelled = effective_rows(w / weights.fittedvalues.to_numpy())
        self.influence = influence
        strongest = np.argsort(-influence.abs().max(axis=1).to_numpy(), kind="stable")[:10]
        self.influential = influence.iloc[strongest].assign(**{"(weight)": w[strongest]})

    def summary(self) -> Summary:
        """The test, the effective sample sizes and the influential rows."""
        test = self.informativeness
        verdict = "weighting changes the fit" if test.rejected else "no sign of it"
        sizes = f"{self.effective_n:,.0f} of {len(self.influence):,} rows"
        if self.effective_n_modelled is not None:
            sizes += f"; {self.effective_n_modelled:,.0f} once the weight model is divided out"
        facts = [
            ("Informative?", f"{test.words()}: {verdict}"),
            ("Effective size", sizes),
            ("Table", "the rows that pull hardest, in standard errors"),
        ]
        if self.curvature is not None and self.curvature.df_num:
            verdict = "the mean model misses a curve" if self.curvature.rejected else "none seen"
            facts.insert(1, ("Curvature?", f"{self.curvature.words()}: {verdict}"))
        return Summary("Diagnostics", facts, self.influential)
