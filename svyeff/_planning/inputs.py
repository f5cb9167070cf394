"""What a plan starts from: a frame, any earlier waves in it, and any rows to learn from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, counted, quoted, tidy, tuning
from svyeff._design import columns
from svyeff._design.design import Design, design_of
from svyeff._design.frame import as_table
from svyeff._design.reading import copied
from svyeff._design.two_phase.reading import two_phase
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._expressions.evaluate import columns_in

SAMPLED, PROB = "sampled", "prob"  # a plan's whole state
_ENOUGH_CLUSTERS = 3  # that rows drawn one by one would hardly fill
_COSTLY = 0.5  # of the units that are not yet measured; a column with fewer gaps is merely gappy


@dataclass(frozen=True)
class Waves:
    """The frame, and what earlier waves did. Before the first, both arrays are zero."""

    table: pd.DataFrame
    sampled: Array
    probs: Array
    study: Design | None = None


@dataclass(frozen=True)
class Pilot:
    """Rows that have the costly columns."""

    table: pd.DataFrame
    w: Array
    words: str
    psu: Array | None
    rows: Array | None = None  # their places in the frame, if they are its own
    stand_ins: pd.DataFrame | None = None  # for every row of the frame
    uses: tuple[str, ...] = ()  # the frame's columns behind those


def table_of(pilot: Any) -> pd.DataFrame:
    return design.data if (design := design_of(pilot)) else tidy.as_pandas(pilot, "pilot")


def read_waves(frame: Any, pilot: Any, psu: Any, about: Any, messages: Messages) -> Waves:
    if (study := design_of(frame)) is not None:
        waves, whole = _of_study(study), study.whole
        if psu is None and isinstance(whole, TwoPhaseSampling) and whole.second.unit is None:
            _refuse_hidden_clusters(waves)
        return waves
    table = copied(as_table(frame, None if pilot is None else table_of(pilot)), "frame")
    if not (present := [name for name in (SAMPLED, PROB) if name in table]):
        return Waves(table, np.zeros(len(table), dtype=bool), np.zeros(len(table)))
    if len(present) == 1:
        raise SvyeffError(
            f"The frame has a column {present[0]!r}, which draw() would replace. Rename it. An "
            f"earlier wave needs both {SAMPLED!r} and {PROB!r}, or SurveyDesign.two_phase()."
        )
    waves = _of_study(study := _as_drawn(table, about))
    if psu is None:
        _refuse_hidden_clusters(waves)
        messages.extend(study.messages)
    return waves


def _as_drawn(table: pd.DataFrame, about: Any) -> Design:
    return two_phase(
        table, SAMPLED, strata=None, probs=PROB, psu=None, whole_psus=False, about=about
    )


def _refuse_hidden_clusters(waves: Waves) -> None:
    """The two columns do not say that whole clusters were drawn, but the sample shows it."""
    is_drawn = waves.sampled & (waves.probs < 1)
    assert waves.study is not None and waves.study.frame is not None
    cheap = set(waves.study.frame.source.columns) - {SAMPLED, PROB}
    for name, column in ((n, c) for n, c in waves.table.items() if n in cheap):
        if not pd.api.types.is_hashable(column.iloc[0]) or column.isna().any():
            continue
        counts = column[is_drawn].value_counts()
        has_groups = (counts > 1).sum() >= _ENOUGH_CLUSTERS and (counts > 1).sum() > (
            counts == 1
        ).sum()
        if has_groups and not column[~waves.sampled].isin(counts.index[counts > 0]).any():
            raise SvyeffError(
                f"The earlier wave drew whole groups of {name!r}. Give psu={name!r} again."
            )


def _of_study(study: Design) -> Waves:
    whole, table = study.whole, study.cohort
    if not isinstance(whole, TwoPhaseSampling) or table is None:
        raise SvyeffError(
            "frame must have a row for every unit, or be an earlier wave from "
            "SurveyDesign.two_phase(). Give another survey as pilot=."
        )
    for is_refused, text in (
        (whole.is_survey, "A plan is not offered where the cohort is a weighted survey."),
        (study.inside is not None, "A plan is not offered for a subset. Give by= and focus=."),
        (whole.member_probs is None, "A later wave needs probs= for every unit, sampled or not."),
    ):
        if is_refused:
            raise SvyeffError(text)
    assert whole.member_probs is not None
    sampled = np.zeros(len(table), dtype=bool)
    sampled[whole.members] = True
    # What assign() added is known for the subsample, and for the frame if it can be worked out.
    for name in set(study.data.columns) - {*table.columns, *(study.auxiliaries or ())}:
        if study.frame and name in study.frame.source.columns:
            parts = study.frame.source.read([name], len(table), None)
            table = table.assign(**{name: next(parts)[name].array})
    return Waves(table, sampled, whole.member_probs, study)


def costly_columns(waves: Waves, names: list[str], messages: Messages) -> list[str]:
    """Those of the model's columns that the frame lacks, or has missing."""
    table, study, found = waves.table, waves.study, []
    for name in names:
        if name not in table or (study and study.frame and name not in study.frame.source.columns):
            found.append(name)
            continue
        gaps = np.asarray(pd.isna(tidy.plain_column(table[name])))
        if gaps[~waves.sampled].sum() > _COSTLY * (~waves.sampled).sum():
            found.append(name)
            if study is None and (known := int((~gaps).sum())):
                messages.warn(
                    f"The {counted(known, 'value')} of {name!r} in the frame are not used. If they "
                    "are an earlier wave, give SurveyDesign.two_phase(...) as the frame."
                )
        elif gaps.any():
            raise SvyeffError(
                f"Column {name!r} is missing in {counted(int(gaps.sum()), 'row')} of the frame. "
                "Fill them in, or if it is yet to be measured, drop the column."
            )
    if not found:
        raise SvyeffError(
            f"The frame already has {quoted(names)}, so there is nothing to measure. Drop the "
            "costly columns from it. To learn from them, give the full table as pilot= too."
        )
    return found


def read_pilots(
    waves: Waves, pilot: Any, stand_in: Any, costly: list[str], psu: Any, units: Array | None
) -> list[Pilot]:
    """Each thing that could be learned from, the most trustworthy first."""
    if pilot is not None and stand_in is not None:
        raise SvyeffError("Give pilot= or stand_in=, not both.")
    found = []
    if (study := waves.study) is not None:
        assert isinstance(study.whole, TwoPhaseSampling)
        used = study.whole.weights > 0
        rows = study.whole.members[used]
        own = None if units is None else units[rows]
        found.append(
            Pilot(study.data[used], study.whole.weights[used], "the earlier waves", own, rows)
        )
    if pilot is not None:
        found.append(_outside(pilot, psu))
    if stand_in is not None:
        found.append(_standing_in(waves.table, stand_in, costly, units))
    return found


def _outside(pilot: Any, psu: Any) -> Pilot:
    if (design := design_of(pilot)) is not None:
        used = design.within(design.whole.weights > 0)
        table, w = design.data[used], design.whole.weights[used]
    else:
        table = copied(pilot, "pilot")
        w = np.ones(len(table))
        if {SAMPLED, PROB} <= set(table.columns):  # another plan drew it
            own = _as_drawn(table, None)
            table, w = own.data, own.whole.weights
    has_psus = isinstance(psu, str) and (name := psu.lstrip("~ ")) in table
    return Pilot(table, w, "the pilot", pd.factorize(table[name])[0] if has_psus else None)


def _standing_in(
    table: pd.DataFrame, stand_in: Any, costly: list[str], units: Array | None
) -> Pilot:
    if not isinstance(stand_in, Mapping) and len(costly) == 1:
        stand_in = {costly[0]: stand_in}
    if not isinstance(stand_in, Mapping) or set(stand_in) != set(costly):
        raise SvyeffError(
            f"stand_in needs a column of the frame for each costly one, {quoted(costly)}. Give a "
            f"dict such as {{{costly[0]!r}: 'last_year'}}."
        )
    given = {
        name: columns.one_column(spec, table, "stand_in")[0] for name, spec in stand_in.items()
    }
    values = pd.DataFrame({name: column.array for name, column in given.items()})
    texts = [spec for spec in stand_in.values() if isinstance(spec, str)]
    nodes = (
        node
        for text in texts
        for node in columns.grouping_nodes(f"I({text})" if text not in table else text, table)
    )
    uses = tuple(name for node in nodes for name in columns_in(node, table.columns))
    # The spread's model is a working one, so part of a large frame will do for it.
    codes = np.arange(len(table)) if units is None else units
    is_kept = np.random.default_rng(0).random(codes.max() + 1) < tuning.WORKING_ROWS / len(table)
    rows = np.flatnonzero(is_kept[codes] & values.notna().all(axis=1).to_numpy())
    own = table.iloc[rows].assign(**{name: values[name].array[rows] for name in values})
    words = f"the stand-in {quoted(texts)}".strip()
    psu = None if units is None else units[rows]
    return Pilot(own, np.ones(len(rows)), words, psu, stand_ins=values, uses=uses)
