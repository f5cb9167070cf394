"""The result of `svyquantile_eff`."""

from svyeff.results.survey_results import SurveyResults


class QuantileResults(SurveyResults):
    """A fit from `svyquantile_eff`. It extends `SurveyResults`.

    Intervals are Woodruff's, so they need not be symmetric. A standard error is the
    95% interval's width over twice the critical value, as in R.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyquantile_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> list(svyquantile_eff("~ payroll", design, [0.25, 0.5]).params.index)
    ['payroll[0.25]', 'payroll[0.5]']
    """
