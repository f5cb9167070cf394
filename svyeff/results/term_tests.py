"""Tables by term, for a regression or several pooled ones."""

import numpy as np
import pandas as pd

from svyeff._base import Reportable, Summary, SvyeffError
from svyeff._base.facade import record_of
from svyeff._base.report import p_value
from svyeff.results.estimates import Estimates
from svyeff.results.export import ratio_name
from svyeff.results.fit import Context
from svyeff.results.hypothesis import WaldTest
from svyeff.results.old_parameter_names import named

_LINKS = {"odds ratio": "logit", "rate ratio": "log"}


class TermTests(Reportable):
    """A Wald test for each term. Its `table` has statsmodels' column names."""

    def __init__(self, table: pd.DataFrame, title: str = "Wald F tests by term") -> None:
        self.table, self._title = table, title

    def summary_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def summary(self) -> Summary:
        shown = self.table.assign(pvalue=self.table["pvalue"].map(p_value))
        facts = [("Response", event)] if (event := self.table.columns.name) else []
        return Summary(self._title, facts, self.table, shown)


def term_tests(fit: Estimates, context: Context) -> TermTests:
    table, listing = record_of(fit), context.model.listing
    groups, found = context.regression.term_columns(context.layout), table.parameters
    if context.link is None:  # a user's mean function has no terms
        groups = {name: [j] for j, name in enumerate(found.names)}
    rows, unit = [], np.eye(len(found.names))
    infinite = listing.infinite if listing else [False] * len(unit)
    for columns in groups.values():
        # An aliased column adds nothing to its term, but an infinite one cannot be tested.
        kept = [j for j in columns if infinite[j] or not np.isnan(found.values[j])]
        test = fit.wald_test(unit[kept]) if kept else WaldTest(np.nan, np.nan, 0, np.nan)
        rows.append((test.statistic, test.pvalue, test.df_num, test.df_denom))
    heads = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return TermTests(named(pd.DataFrame(rows, list(groups), heads), table.event))


def exponentiated(fit: Estimates, context: Context, name: str, alpha: float) -> pd.DataFrame:
    if (own := ratio_name(context)) != name:
        mend = f"Refit with link={_LINKS[name]!r}" if name in _LINKS else "Fit another model"
        mend = "Fit a Cox model" if name == "hazard ratio" else mend
        raise SvyeffError(
            f"The exponentiated coefficients of this fit are not {name}s. {mend}, or use "
            + (f"tidy(exponentiate=True) for each {own}." if own else "contrast().")
        )
    table = fit.tidy(alpha, exponentiate=True)[["estimate", "conf_low", "conf_high", "p_value"]]
    return named(table.rename(columns={"estimate": name.replace(" ", "_")}))
