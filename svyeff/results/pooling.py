"""`pool`, for each kind of result that can be pooled."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeVar, get_args, overload

from svyeff._base import SvyeffError, quoted, warn
from svyeff._base.facade import record_of
from svyeff._inference.rubin import Pooled
from svyeff.results.curve_record import PooledCurves
from svyeff.results.curves import SurvivalCurves
from svyeff.results.estimates import Estimates
from svyeff.results.hypothesis import HypothesisTest, announced, pooled_test
from svyeff.results.matching import first_difference
from svyeff.results.pooled import PooledResults
from svyeff.results.table_one import Description, pooled_description

Poolable = Estimates | HypothesisTest | SurvivalCurves | Description
T = TypeVar("T", HypothesisTest, SurvivalCurves, Description)


@overload
def pool(
    fits: Iterable[Estimates] | Mapping[Any, Estimates], df: float | None = ...
) -> PooledResults: ...
@overload
def pool(fits: Iterable[T] | Mapping[Any, T], df: float | None = ...) -> T: ...
def pool(fits: Iterable[Any] | Mapping[Any, Any], df: float | None = None) -> Poolable:
    """Combine fits to multiply imputed data, or to plausible values, by Rubin's rules.

    Parameters
    ----------
    fits : list
        Two or more results of the same call, one for each imputation: fits, domain fits,
        contrasts, marginal effects, tests, survival curves or tables from `describe`. Columns such
        as ``pv1`` and ``pv2`` are pooled as ``pv``.
    df : float, optional
        The degrees of freedom that complete data would have, for Barnard and Rubin's formula.
        By default they are the fits' own. ``math.inf`` gives Rubin's large-sample ones, as
        R's ``MIcombine`` does by default.

    Returns
    -------
    PooledResults, HypothesisTest, SurvivalCurves or Description

    Examples
    --------
    >>> from svyeff import SurveyDesign, pool, svymean_eff
    >>> design = SurveyDesign({"pv1": [4, 6, 8], "pv2": [5, 7, 9], "w": [2, 2, 2]}, "w")
    >>> pool([svymean_eff(name, design) for name in ("pv1", "pv2")]).params.to_dict()
    {'pv': 6.5}
    """
    is_many = isinstance(fits, Iterable) and not isinstance(fits, Estimates)
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if is_many else []
    kinds = (kind for kind in get_args(Poolable) if all(isinstance(fit, kind) for fit in given))
    if len(given) < 2 or (kind := next(kinds, None)) is None:
        raise SvyeffError(
            "pool() takes a list of two or more fits, one for each imputation: the results "
            "themselves, and not their params or tables. For distribution functions, give each "
            "one's at(values). For a Wald test, use wald_test() on the pooled fit."
        )
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise SvyeffError(f"df={df!r} must be a positive number, or be left out.")
    if kind is HypothesisTest:
        return announced(pooled_test(given, df), given[0].warnings)
    if kind is Description:
        return pooled_description(given, df)
    return _pooled_curves(given, df) if kind is SurvivalCurves else _pooled_fits(given, df)


def _pooled_curves(given: list[SurvivalCurves], df: float | None) -> SurvivalCurves:
    records = [record_of(curves) for curves in given]
    kinds = {(each.title.split(":")[0], each.facts["Method"]) for each in records}
    if len(kinds) > 1:
        described = quoted(sorted(map(", ".join, kinds)))
        raise SvyeffError(f"The curves are of different kinds: {described}. Pool one call's.")
    record = PooledCurves.of(records, df)
    if texts := first_difference([each.analysis for each in records]):
        text = f"The curves differ in more than their imputations: {quoted(texts, 3)}."
        record.messages.warn(text)
        warn(text)
    return type(given[0])(record)


def _pooled_fits(given: list[Estimates], df: float | None) -> PooledResults:
    if any(isinstance(record_of(fit).parameters, Pooled) for fit in given):
        raise SvyeffError("These fits are pooled already. Give all the single fits in one list.")
    kinds = {(record_of(fit).title.split(":")[0], getattr(fit, "method", "")) for fit in given}
    if len(kinds) > 1:
        described = quoted(sorted(", ".join(filter(None, kind)) for kind in kinds))
        raise SvyeffError(f"The fits are of different kinds: {described}. Pool one call's results.")
    result = PooledResults(given, df)
    own = record_of(result).messages
    for text in own.warnings:
        if own.topics[text] in ("pool", "unlike names"):  # the fits have raised the others
            warn(text)
    return result
