"""The warnings and notes that follow from a finished fit."""

import numpy as np

from svyeff.errors import listing
from svyeff.results.fit import SurveyResults

_ERROR_MARGIN = 1.02  # smaller excesses over HT's standard error are noise


def advise(fit: SurveyResults) -> None:
    messages, sampling = fit._messages, fit._context.sampling
    if fit.df_resid < 1 <= sampling.df:
        messages.warn(
            f"The model has {fit._context.model.rank} coefficients, but the design has only "
            f"{sampling.df} degrees of freedom, so none are left and intervals and p-values are "
            "NaN. If the covariates vary within PSUs, give df='design'.",
            "residual df",
        )
    elif sampling.df < 1:
        messages.warn(
            "These rows have no degrees of freedom (one PSU for each stratum), so there "
            "is no interval or p-value, and the standard error means little."
        )
    if (
        sampling.replicates is not None
        and fit.cov_type != "replicate"
        and sampling.replicates.supplied
    ):
        stage = sampling.stages[0]
        if stage.unit is None and len(stage.size) == 1:
            messages.warn(
                f"cov_type={fit.cov_type!r} ignores the replicate weights, and the design "
                "names no strata or PSUs, so any clustering is ignored too. Leave cov_type out."
            )
    if fit.method == "cml":
        messages.note(
            "Conditional ML is biased if the weight model is wrong, and is offered for "
            "comparison. Only resampling errors allow for estimating that model."
        )
    if fit.method == "guarded":
        messages.note(
            "These intervals hold whether or not the model is right, so they are no "
            "shorter than HT's. The gain is in the estimates."
        )
    if fit.method in ("efficient", "census") and np.array_equal(fit._params, fit.ht._params, True):
        if not fit._context.size:
            messages.note("With N unknown this estimate is HT's. N= or population= can improve it.")
        return
    if fit.check is not None and fit.check.rejected:
        _explain_rejection(fit)
    if fit.method == "efficient":
        _compare_errors(fit)


def _explain_rejection(fit: SurveyResults) -> None:
    assert fit.check is not None
    what = (
        "The efficient fit and HT disagree by more than chance explains (check: "
        f"{fit.check._words()}), so the outcome model is probably wrong."
    )
    if fit.method == "guarded":
        fit._messages.warn(
            f"{what} The guarded fit stays close to HT, and still describes the best fit "
            "of this model to the population. Look at plot_residuals() to improve the model.",
            "check",
        )
    else:
        fit._messages.warn(
            f"{what} The efficient estimates may then be biased, however small their "
            "errors. Mend the model (see plot_residuals()), or use method='guarded', "
            "'census' or 'ht'.",
            "check",
        )


def _compare_errors(fit: SurveyResults) -> None:
    comparable = fit._solution.comparable_ht
    assert comparable is not None
    own = fit._listed(np.diag(fit._mapping @ fit._solution.covariance @ fit._mapping.T))
    alike = fit._listed(np.diag(fit._mapping @ comparable @ fit._mapping.T))
    worse = (own > _ERROR_MARGIN**2 * alike) & (fit._bse > fit.ht._bse) | (
        fit._bse > 1.1 * fit.ht._bse
    )
    if worse.any():
        names = listing(np.array(fit._names)[worse])
        fit._messages.warn(
            f"The efficient standard error exceeds HT's for {names}, "
            "so there is no gain there. A working model may fit poorly, or there may be "
            "little to gain; method='ht' is a safe choice.",
            "no gain",
        )
    elif (fit._bse > _ERROR_MARGIN * fit.ht._bse).any():
        fit._messages.note(
            "A gain below 1 here comes from the small-sample adjustment, which HT's errors "
            "lack. Give cov_type to put both on one footing."
        )
