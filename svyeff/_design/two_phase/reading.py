"""Reads a two-phase design."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, require_choice, tidy
from svyeff._design import columns, drawing
from svyeff._design.conditions import membership
from svyeff._design.design import Design
from svyeff._design.frame import read_frame
from svyeff._design.stages import Stage, build_stages, first_rows
from svyeff._design.two_phase.checks import (
    check_probs,
    is_costly,
    warn_of_bunching,
    warn_of_selection,
)
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._design.variance import Sampling

_STRATUM, _LOG_PROB = "(stratum)", "(log probability)"


def cohort_of_table(table: pd.DataFrame, psu: Any, about: Any, messages: Messages) -> Sampling:
    """Members of equal weight. About the cohort itself, each was certain to be in it."""
    clusters = columns.design_columns(psu, table, "psu", messages)
    if len(clusters) > 1:
        raise SvyeffError(
            f"psu lists {len(clusters)} columns. Give the one with the largest clusters, which "
            "hold the others. Clusters that cross each other are not offered."
        )
    (stage,) = build_stages(len(table), [], clusters, [], messages)
    if clusters and len(stage.stratum) < 2:
        raise SvyeffError(f"{clusters[0][1]} has one value, so it makes one cluster. Leave it out.")
    stage = replace(stage, fraction=np.full(len(stage.stratum), float(about == "population")))
    return Sampling(np.ones(len(table)), [stage], "fail", True, "fixed" if clusters else "random")


def cohort_of_survey(design: Design, psu: Any, about: Any, messages: Messages) -> Sampling:
    whole = design.whole
    for is_given, text in (
        (psu is not None, "psu= is for a cohort that is a DataFrame. This one has its own PSUs."),
        (isinstance(whole, TwoPhaseSampling), "Three phases are not offered. Multiply the probs."),
        (whole.joint is not None, "A cohort cannot have joint_probs. Give it about='population'."),
    ):
        if is_given:
            raise SvyeffError(text)
    design.sampling().refuse_negative_weights("two_phase()")
    if design.setting:
        messages.note(
            "The cohort's own N or frame is not used. Calibrate the cohort to gain from it."
        )
    if whole.sample_size != "random":
        whole = replace(whole, sample_size="fixed")
    if about is not None and whole.finite != (about == "population"):
        whole = replace(whole, stages=whole.with_fpc or whole.stages, finite=bool(whole.with_fpc))
        if whole.steps and not whole.with_fpc and about == "population":
            raise SvyeffError(
                "Give about='population' to the cohort, before adjusting its weights."
            )
        whole = drawing.with_about(whole, about, messages)
    return replace(design, whole=whole).sampling()


def two_phase(
    given: pd.DataFrame | Design,
    sampled: Any,
    *,
    strata: Any,
    probs: Any,
    psu: Any,
    whole_psus: bool,
    about: Any,
    fixed_size: Any = None,
) -> Design:
    if about is not None:
        require_choice("about", about, get_args(drawing.About))
    if not isinstance(whole_psus, bool | np.bool_):
        raise SvyeffError(f"whole_psus={whole_psus!r} must be True or False. Name PSUs in psu=.")
    if not isinstance(fixed_size, bool | np.bool_ | None):
        raise SvyeffError(f"fixed_size={fixed_size!r} must be True or False.")
    if (is_random := fixed_size is not None and not fixed_size) and probs is None:
        raise SvyeffError("fixed_size=False needs probs=, by which each member entered. Give them.")
    if isinstance(given, Design):
        messages, rows = given.messages + Messages(), given.domain_rows
        visible = given.data if rows is None else given.data.iloc[rows]
        cohort = cohort_of_survey(given, psu, about, messages)
        is_member = (given.whole.weights != 0)[slice(None) if rows is None else rows]
    else:
        messages, visible, is_member = Messages(), given, np.ones(len(given), dtype=bool)
        cohort = cohort_of_table(given, psu, about, messages)
    table = visible if is_member.all() else visible[is_member]
    chosen = _chosen(visible, is_member, sampled, messages)
    stratum, names = _strata(visible, is_member, strata, messages)
    stated = None if probs is None else columns.one_column(probs, visible, "probs")
    stated = stated and (stated[0][is_member], stated[1])

    psus = None if cohort.stages[0].unit is None else cohort.stages[0].units(cohort.rows)
    unit = _whole_psus(psus, chosen, stratum, table.index) if whole_psus else None
    second, is_simple = _second_phase(unit, chosen, stratum, names, stated, messages)
    members, is_survey = np.flatnonzero(chosen), isinstance(given, Design)
    own_probs = second.fraction[second.units(None)]
    finite = cohort.finite if is_survey else about == "population"
    coarser = second
    if psus is not None and not whole_psus:
        warn_of_bunching(psus, chosen, own_probs, finite, messages)
        if is_survey or not finite:
            coarser = replace(cohort.stages[0], unit=psus[chosen])
    everyones: Array | None = (
        np.bincount(stratum[chosen], own_probs)[stratum] / np.bincount(stratum[chosen])[stratum]
    )
    if stated:
        everyones = None if stated[0].isna().any() else _probs(stated)
    whole = TwoPhaseSampling(
        weights=cohort.w[chosen] / own_probs,
        stages=[coarser],
        lonely_psu=cohort.lonely_psu if coarser is not second else "remove",
        finite=finite,
        sample_size="random" if is_random else "fixed" if is_simple or fixed_size else "unsaid",
        pooled_strata=stratum[chosen],
        cohort=cohort,
        members=members,
        second=second,
        member_probs=everyones,
        member_strata=stratum,
        member_shares=np.ones(len(table)) if unit is None else 1 / np.bincount(unit)[unit],
        is_simple=is_simple and not is_random,
        is_survey=is_survey,
    )
    if (scheme := cohort.replicates) is not None:
        whole = replace(whole, replicates=whole.replicated(lambda _: scheme))

    costly = [name for name in table if is_costly(table[name], chosen, second)]
    warn_of_selection(table.drop(columns=costly), chosen, unit, own_probs, messages)
    known: dict[str, Any] = {_STRATUM: pd.Categorical(stratum)} if len(names) > 1 else {}
    if stated and everyones is not None and np.ptp(everyones) > 0:
        known[_LOG_PROB] = np.log(everyones)
    as_given, table = table, table.assign(**known)
    frame = read_frame(table.drop(columns=costly), cohort.w if is_survey else None)
    return Design(
        tidy.Source(table[chosen]),
        whole,
        messages,
        size=float(cohort.w.sum()),
        frame=replace(frame, is_cohort=True),
        auxiliaries=tuple(known),
        cohort=as_given,
    )


def _chosen(visible: pd.DataFrame, is_member: Array, sampled: Any, messages: Messages) -> Array:
    source, member = tidy.Source(visible), "member of the subsample"
    chosen = membership(sampled, source, None, is_member, "sampled", member, messages)[is_member]
    if chosen.all():
        messages.warn(
            "sampled is true in every row, so every weight is that of the cohort. Give one row for "
            "every member of the cohort, and not the subsample alone."
        )
    return chosen


def _strata(
    visible: pd.DataFrame, is_member: Array, strata: Any, messages: Messages
) -> tuple[Array, Array]:
    """Each member's stratum, and the strata's names. Several columns are crossed."""
    codes, names = np.zeros(is_member.sum(), dtype=np.intp), ["the whole cohort"]
    given = columns.design_columns(strata, visible, "strata", messages)
    for j, (column, description) in enumerate(given):
        level, found = columns.label_codes(column[is_member], description, messages)
        codes, pairs = pd.factorize(codes * len(found) + level)
        parts = ((names[pair // len(found)], found[pair % len(found)]) for pair in pairs)
        names = [f"{before}, {label}" if j else label for before, label in parts]
    return codes, np.array(names, dtype=object)


def _whole_psus(psus: Array | None, chosen: Array, stratum: Array, index: pd.Index) -> Array:
    """Each member's PSU, numbered from 0."""
    if psus is None:
        raise SvyeffError(
            "whole_psus=True needs PSUs. Give psu=, or a cohort design that has them."
        )
    unit = pd.factorize(psus)[0]
    first = first_rows(unit)[unit]
    for values, fault in ((chosen, "are only partly sampled"), (stratum, "lie in several strata")):
        if (differs := values != values[first]).any():
            raise SvyeffError(
                f"With whole_psus=True a PSU's rows are drawn together, but some PSUs {fault} "
                f"(index {quoted(index[differs][:3])}). If rows were drawn, leave whole_psus out. "
                "A row that was drawn and has no answer is sampled, for adjust_nonresponse()."
            )
    return unit


def _probs(stated: columns.Described, rows: Any = slice(None)) -> Array:
    column = stated[0][rows]
    return 1 / columns.weights_from_probabilities(column, column.to_frame(), stated[1])


def _second_phase(
    unit: Array | None,
    chosen: Array,
    stratum: Array,
    names: Array,
    stated: columns.Described | None,
    messages: Messages,
) -> tuple[Stage, bool]:
    """The subsample's stage, and whether it is a simple random sample in each stratum."""
    heads = slice(None) if unit is None else first_rows(unit)  # a row of each unit
    sizes = np.bincount(stratum[heads])
    taken = np.bincount(stratum[heads], chosen[heads]).astype(np.intp)
    if not taken.all():
        raise SvyeffError(
            f"No member of stratum {quoted(names[taken == 0])} is in the subsample, so nothing "
            "represents it. Merge it with a similar stratum, or leave its members out."
        )
    if (lonely := (taken == 1) & (sizes > 1)).any():
        messages.warn(
            f"Stratum {quoted(names[lonely])} has one {'member' if unit is None else 'PSU'} in the "
            "subsample, so its variance is measured from zero, as in R. Merge it with a similar "
            "stratum."
        )
    own = None if unit is None else pd.factorize(unit[chosen])[0]
    heads = slice(None) if own is None else first_rows(own)
    strata = stratum[chosen][heads]
    probs = shares = (taken / sizes)[strata]
    if stated is not None:
        probs = (by_row := _probs(stated, chosen))[heads]
        if own is not None and not np.allclose(by_row, probs[own]):
            raise SvyeffError(
                f"{stated[1]} varies within a PSU. With whole_psus=True, give each row its PSU's."
            )
        check_probs(1 / probs, sizes.sum(), "members" if own is None else "PSUs", messages)
    stage = Stage(own, strata, taken, probs, 1.0, names, np.zeros(len(taken), np.intp))
    return stage, bool(np.allclose(probs, shares))
