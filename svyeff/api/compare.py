"""`compare`."""

from collections.abc import Mapping, Sequence

from svyeff.errors import SvyeffError
from svyeff.results.comparison import Comparison
from svyeff.results.fit import Fit


def compare(
    *fits: Fit | Mapping[str, Fit] | Sequence[Fit], names: Sequence[str] | None = None
) -> Comparison:
    """Put fits side by side in one table.

    Parameters
    ----------
    *fits
        Results of the fitting functions, or one list or dict of them.
    names : sequence of str, optional
        Column headings; by default a dict's keys, or each fit's method.

    Returns
    -------
    Summary
        It prints itself, exports with ``to_frame``, ``as_latex`` and ``as_markdown``,
        and has a ``plot`` method.

    Examples
    --------
    >>> from svyeff import SurveyDesign, compare, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design)
    >>> compare(fit.ht, fit).to_frame().shape
    (2, 4)
    """
    given: list[object] = list(fits)
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        given, names = list(fits[0].values()), names or list(fits[0])
    elif len(fits) == 1 and isinstance(fits[0], Sequence):
        given = list(fits[0])
    members = [fit for fit in given if isinstance(fit, Fit)]
    if not members or len(members) < len(given):
        raise SvyeffError("compare() takes results of svyeff's fitting functions, one or more.")
    if names is None:
        names = [fit.method for fit in members]
        if len(set(names)) < len(names):
            names = [f"({j + 1}) {name}" for j, name in enumerate(names)]
    if len(set(names)) != len(names) or len(names) != len(members):
        raise SvyeffError(f"names must hold {len(members)} different headings, one for each fit.")
    return Comparison(dict(zip(map(str, names), members, strict=True)))
