"""A table of estimates as a paper wants it: with ratios, and with labels fit to print."""

import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, quoted, suggestion, warn
from svyeff.families.links import link_name
from svyeff.results.fit import Context, Section, Table

Labels = bool | Mapping[str, str]
_RATIOS = {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}
_ON_ITS_SCALE = ("estimate", "conf_low", "conf_high", "ht_estimate", "null")
_CELL = re.compile(r"(^|, )([^,=<>!()]+)=(?!=)")
_LEVEL = re.compile(r"(?:(?:C|factor)\((\w+)\)|(.*?))\[(.*)\]")


def ratio_name(context: Context) -> str:
    """What an exponentiated coefficient is, or nothing if it means nothing."""
    if context.link is None:
        return ""
    if context.regression.ratio:
        return context.regression.ratio
    name, of_logs = link_name(context.link), is_logged(context) or "lognormal" in context.title
    return _RATIOS.get(name, "ratio of geometric means" * (name == "identity" and of_logs))


def is_logged(context: Context) -> bool:
    return bool(re.match(r"(np\.)?log\(", context.response))


def are_logs(table: Table) -> Array:
    """Which estimates are the log of something, so that their exponentials have a meaning."""
    contexts = [section.context for section in table.sections if section.context]
    if contexts and ratio_name(contexts[0]):
        return ratios(table)[1]
    named = [bool(re.search(r"(^|: )(np\.)?log\([^:]*\)$", n)) for n in table.parameters.names]
    is_mean = bool(contexts) and not contexts[0].response
    return np.array(table.logs or [is_mean and each for each in named])


def ratios(table: Table) -> tuple[str, Array]:
    """That name, and which of the parameters are coefficients."""
    contexts = [section.context for section in table.sections if section.context]
    if not contexts:
        if not (logs := are_logs(table)).all():
            names = quoted(np.array(table.parameters.names)[~logs])
            raise SvyeffError(
                f"exponentiate=True is for logs, and {names} is not one. Leave it out, or for a "
                "ratio take contrast('log(a / b)') first."
            )
        return "ratio", logs
    if not (name := ratio_name(contexts[0])):
        raise SvyeffError(
            "exponentiate=True gives odds or rate ratios, so it needs a regression with the logit "
            "or log link, or a logged response. Leave it out, or use contrast()."
        )
    others = {name for context in contexts for name in _beyond_coefficients(context)}
    return name, np.array([n not in others for section in table.sections for n in section.names])


def _beyond_coefficients(context: Context) -> set[str]:
    model = context.regression
    places = {j for own in model.term_columns(context.layout).values() for j in own}
    return {name for j, name in enumerate(model.listed_names) if j not in places}


def exponentiated(tidy: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Standard errors stay on the coefficients' scale, on which the intervals were made."""
    tidy = tidy[ratios(table)[1]]
    with np.errstate(over="ignore"):
        return tidy.assign(**{name: np.exp(tidy[name]) for name in _ON_ITS_SCALE if name in tidy})


def printed(table: Table, labels: Labels) -> dict[str, str]:
    """Each parameter's label, by its name. A mapping renames variables, or whole parameters."""
    names = table.parameters.names
    if labels is False:
        return dict(zip(names, names, strict=True))
    if labels is not True and not isinstance(labels, Mapping):
        raise SvyeffError(f"labels={labels!r} must be True, or a dict such as {{'bmi': 'BMI'}}.")
    renames = {} if labels is True else labels
    known = dict(pair for section in table.sections for pair in _in_section(section, renames))
    for name in names if table.facts else ():  # margins and marginal effects
        category, _, rest = name.rpartition(": ")
        known[name] = f"{category}; " * bool(category) + _plain(rest, renames, table.references)
    return {name: renames.get(name, known.get(name, name)) for name in names}


def warn_of_stray_labels(tables: Sequence[Table], labels: Labels) -> None:
    """One dict may serve many tables, so only a key that is nearly a name here is a slip."""
    names = [name for table in tables for name in table.parameters.names]
    words = {word for name in names for word in re.findall(r"[\w.]+", name)} | {*names}
    for key in labels if isinstance(labels, Mapping) else ():
        if not any(str(key) in name for name in names) and (hint := suggestion(key, sorted(words))):
            warn(f"labels names {key!r}, which is not among these estimates. {hint}")


def _in_section(section: Section, renames: Mapping[str, str]) -> list[tuple[str, str]]:
    context, own = section.context, {}
    if context is not None and context.link is not None:
        own = context.regression.printed(context.layout, renames)
    prefix = ", ".join(f"{renames.get(name, name)} = {level}" for name, level in section.levels)
    return [
        (section.prefix + name, f"{prefix}; " * bool(prefix) + own.get(name, _plain(name, renames)))
        for name in section.names
    ]


def _plain(name: str, renames: Mapping[str, str], references: Mapping[str, Any] = {}) -> str:
    if match := _LEVEL.fullmatch(name):
        variable, level = match[1] or match[2], match[3]
        if (whole := name.partition("[T.")[0]) in references:
            level = f"{level.removeprefix('T.')} vs {references[whole]}"
        return f"{renames.get(variable, variable)}: {level}"
    cell = _CELL.sub(lambda found: f"{found[1]}{renames.get(found[2], found[2])} = ", name)
    return renames.get(name, cell)


def within_sections(table: Table) -> list[str]:
    """Each parameter's name, without that of its domain."""
    starts = [len(section.prefix) for section in table.sections for _ in section.names]
    return [name[start:] for name, start in zip(table.parameters.names, starts, strict=True)]


def by_columns(table: Table) -> dict[str, list[Any]]:
    """For domains, each row's level of each variable of `by`, and its name within the domain."""
    if not table.sections or not table.sections[0].levels:
        return {}
    found = {
        name: [section.levels[j][1] for section in table.sections for _ in section.names]
        for j, (name, _) in enumerate(table.sections[0].levels)
    }
    return {"parameter": within_sections(table)} | found


def _without_colons(name: str) -> str:
    """maketables would take the colon after a domain or a category for an interaction."""
    return name.replace(": ", "; ")


class ForTableMakers:
    """The plug-in interface of the maketables package."""

    _record: Table
    tidy: Any

    def to_list(self) -> list[Any]:
        """The columns that `maketables.ETable` makes of this result; it calls this itself.

        It reads whatever has `params` as a statsmodels fit, and splits the names at colons.
        So a result whose names start with a domain or a category offers the plug-in alone.
        """
        if not any(": " in name for name in self._record.parameters.names):
            return [self]
        offered = [name for name in dir(ForTableMakers) if name.startswith("__maketables_")]
        return [SimpleNamespace(**{name: getattr(self, name) for name in offered})]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        heads = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = self.tidy()[list(heads)].rename(columns=heads)
        for level in (95, 90):
            limits = self._record.parameters.limits(1 - level / 100)
            table[f"ci{level}l"], table[f"ci{level}u"] = limits
        return table.rename(index=_without_colons).rename_axis(index="Coefficient", columns=None)

    @property
    def __maketables_depvar__(self) -> str:
        context = self._record.context
        return (context and context.response) or self._record.title

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return {_without_colons(name): text for name, text in printed(self._record, True).items()}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": getattr(self, "cov_type", None), "clustervar": None}

    __maketables_default_stat_keys__ = ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        names = {"N": "nobs", "se_type": "cov_type"}
        known = key in (*names, "method", "df_resid", "aic")
        return getattr(self, names.get(key, key), None) if known else None
