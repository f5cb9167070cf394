"""Lines up fits that are to be pooled, and checks that they are one analysis."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from svyeff._base import Array, Messages, SvyeffError, quoted
from svyeff._design.conditions import ROWS_GIVEN
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._inference.parameters import Parameters
from svyeff.results.fit import Context, Section, Table

# A level stands in quotes, in brackets or after a domain's "="; any other word is a column's name.
_PIECES = re.compile(
    r"""('[^']*'|"[^"]*"|\[[^\]]*\]|(?<=[\w)])=(?!=)[^,:]*|(?<![\w.])[^\W\d][\w.]*)"""
)
_LEVELS = re.compile(r"\[.*?\](?=:|$)|(?<=[\w)])=(?!=).*?(?=, [^\d]|: |$)")
_SAME_BASIS = 0.02  # of a column's spread; imputations move a knot or a centre a little


def _without_columns(text: str) -> tuple[str, ...]:
    pieces = _PIECES.split(text)  # every second one is a level or a column's name
    pieces[1::2] = [piece if piece[0] in "[='\"" else "" for piece in pieces[1::2]]
    return tuple(pieces)


def common_text(texts: Sequence[str]) -> str | None:
    """The text without the numbers that tell plausible values' columns apart, if only they do."""
    if len(set(map(_without_columns, texts))) > 1:
        return None
    split = [re.split(r"(\d+)", text) for text in texts]
    if len({tuple(pieces[::2]) for pieces in split}) > 1:
        return None
    return "".join(same[0] if len(set(same)) == 1 else "" for same in zip(*split, strict=True))


def first_difference(analyses: Sequence[Sequence[str]]) -> list[str]:
    """The first words in which analyses differ, by more than spaces or a column's number."""
    for texts in zip(*analyses, strict=False):
        unspaced = [re.sub(r"\s*([^\w\s])\s*", r"\1", text).replace("~", "") for text in texts]
        if common_text(unspaced) is None:
            return list(dict.fromkeys(texts))
    return []


def lined_up(
    tables: list[Table], messages: Messages
) -> tuple[list[Parameters], tuple[Section, ...]]:
    """Each fit's parameters under the same names, and the pooled table's sections."""
    _require_one_coding(tables)
    parts = [table.parameters for table in tables]
    are_alike = len({tuple(map(_without_columns, part.names)) for part in parts}) == 1
    if are_alike and any(set(part.names) != set(parts[0].names) for part in parts):
        return _under_common_names(tables, messages)
    fullest = max(tables, key=lambda table: len(table.parameters.names))
    sections = _united([fullest, *tables])
    names = [section.prefix + name for section in sections for name in section.names]
    names = names or list(dict.fromkeys(n for t in (fullest, *tables) for n in t.parameters.names))
    for j, part in enumerate(parts, 1):
        kinds = {_LEVELS.sub("", name) for name in part.names}
        lacking = [name for name in names if name not in part.names]
        if odd := [n for n in lacking if _LEVELS.sub("", n) not in kinds or _has_bins(n, part)]:
            raise SvyeffError(
                f"The fits have different parameters: fit {j} lacks {quoted(odd)}. Pool one "
                "model, with the same thresholds, bins and categories in every imputation."
            )
    return [_with_every_name(table, names, sections) for table in tables], sections


def _has_bins(name: str, part: Parameters) -> bool:
    """Bins or shares that differ between fits are other thresholds, and not rare levels."""
    is_category = part.counts is None or not np.isnan(part.counts.events).all()
    return bool(re.search(r"cut\(.*(quantile|, \d+\))", name)) or (
        name[-1] == "]" and not is_category
    )


def _require_one_coding(tables: list[Table]) -> None:
    events = [table.event for table in tables]
    if common_text(events) is None:
        raise SvyeffError(
            f"The fits are of different events: {quoted(dict.fromkeys(events), 2)}. Give the "
            "response the same levels, in one order, in every imputation. Merge a level that some "
            "lack with another."
        )
    codings: dict[str, set[str]] = defaultdict(set)
    for table in tables:
        for section in table.sections:
            context = section.context
            factors = context.layout.modelled[0].factors if context and context.response else []
            for factor in filter(lambda each: each.levels, factors):
                codings[section.prefix + factor.name].add(_baseline(factor))
        for name, level in table.references.items():
            codings[name].add(str(level))
    for name, baselines in codings.items():
        if len(baselines) > 1:
            mend = "Choose a reference level that every imputation has, with relevel()."
            raise SvyeffError(
                f"The fits have different parameters, since {name} is measured from "
                f"{quoted(sorted(baselines))} by turns. "
                + ("Give cut() the same breaks in each." if "cut(" in name else mend)
            )


def _baseline(factor: Factor) -> str:
    """What its coefficients are measured from: one level, or with other contrasts all of them."""
    matrix = factor.coding(True)[1]
    assert matrix is not None
    if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=0) == 1).all():
        return str(factor.levels[factor.reference])
    return " + ".join(map(str, factor.levels))


def _under_common_names(
    tables: list[Table], messages: Messages
) -> tuple[list[Parameters], tuple[Section, ...]]:
    """For plausible values, whose columns differ in their number."""

    def common(spellings: Sequence[str]) -> str:
        if (name := common_text(spellings)) is not None:
            return name
        if "unlike names" not in messages.topics.values():
            messages.warn(
                f"{quoted(dict.fromkeys(spellings))} were pooled as one parameter, under the "
                "first name. That is right only if they are imputations of one variable.",
                "unlike names",
            )
        return spellings[0]

    parts, sections = [table.parameters for table in tables], []
    names = [common(each) for each in zip(*(part.names for part in parts), strict=True)]
    if len(set(names)) < len(names):
        return parts, tables[0].sections
    for same in zip(*(table.sections for table in tables), strict=False):
        own = [common(each) for each in zip(*(section.names for section in same), strict=False)]
        by = zip(*(section.levels for section in same), strict=True)
        levels = tuple((common([name for name, _ in each]), each[0][1]) for each in by)
        sections.append(Section(same[0].context, own, common([s.prefix for s in same]), levels))
    return [replace(part, names=names) for part in parts], tuple(sections)


def _united(tables: list[Table]) -> tuple[Section, ...]:
    """Every domain that some fit has, with every name that some fit has for it."""
    found: dict[str, Section] = {}
    for section in (section for table in tables for section in table.sections):
        known = found.setdefault(section.prefix, section)
        names = list(dict.fromkeys([*known.names, *section.names]))
        found[section.prefix] = known._replace(
            names=names, context=known.context or section.context
        )
    return tuple(found.values())


def _with_every_name(table: Table, names: list[str], sections: tuple[Section, ...]) -> Parameters:
    """A category that no row has is at zero. Anything else that a fit lacks is NaN."""
    part, place = table.parameters, {name: j for j, name in enumerate(table.parameters.names)}
    places = np.array([place.get(name, -1) for name in names])
    found = part.taken(places, names)
    if found.counts is None or not sections:
        return found
    siblings = {}
    for section in (section for section in table.sections if section.context):
        for name in section.names:
            siblings[section.prefix, _LEVELS.sub("", name)] = place[section.prefix + name]
    keys = [(s.prefix, _LEVELS.sub("", name)) for s in sections for name in s.names]
    like = part.taken(np.array([siblings.get(key, -1) for key in keys]), names)
    assert like.counts is not None
    is_zero = (places < 0) & ~np.isnan(like.counts.events) & ~_is_conditional(sections)
    known = is_zero | (places >= 0)
    found.values[is_zero], found.df[is_zero] = 0, like.df[is_zero]
    found.covariance[np.outer(is_zero, known) | np.outer(known, is_zero)] = 0
    for own, other in zip(found.counts, like.counts._replace(events=0 * like.values), strict=True):
        own[is_zero] = other[is_zero]
    return found


def _is_conditional(sections: tuple[Section, ...]) -> Array:
    """Shares of a table's row or column, which an empty one does not have."""
    return np.array(
        [
            bool(s.context and not s.context.response and s.context.equations.among is not None)
            for s in sections
            for _ in s.names
        ]
    )


def unlike(tables: list[Table]) -> list[str]:
    """The formulas, domains or samples, where they differ by more than a column's number."""
    if texts := first_difference([table.analysis for table in tables]):
        return texts
    contexts = [table.context for table in tables if table.context]
    if contexts and all(ROWS_GIVEN in context.domain for context in contexts):
        first, *others = (set(context.index) for context in contexts)
        if any(2 * len(first & other) < max(len(first), len(other)) for other in others):
            return ["the rows given, of which they share under half"]
    return []


def with_other_bases(contexts: list[Context]) -> list[str]:
    """The terms whose knots or centres differ between the fits, with what they mean."""
    table, found = contexts[0].layout.table.head(500), []
    for factors in zip(*(c.layout.modelled[0].factors for c in contexts), strict=False):
        has_learned = factors[0].expression.memory and not factors[0].levels
        if has_learned and len({factor.name for factor in factors}) == 1:
            first, *others = (factor.coded(table, SAMPLE) for factor in factors)
            limit = _SAME_BASIS * first.std(axis=0)
            if any(((other - first).std(axis=0) > limit).any() for other in others):
                found.append(factors[0].name)
    return found
