"""The result of `plan_sample`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Reportable, Summary, counted, require_count
from svyeff._base.facade import Facade
from svyeff._base.report import number
from svyeff._planning.allocation import Allocation
from svyeff._planning.drawing import pivotal
from svyeff._planning.inputs import PROB, SAMPLED, Waves
from svyeff._planning.planner import Planner
from svyeff.results.plots import GREY, as_plain_text, new_figure

_CHOICES = "simple", "with auxiliaries", "plan"
_LITTLE = 1.1  # a smaller gain is within the error of the plan's own working models
_MAX_PANELS = 6


@dataclass(frozen=True, kw_only=True)
class Plan:
    title: str
    waves: Waves
    planner: Planner
    sizes: Array
    allocation: Allocation
    n: int
    unit: Array | None  # of each row
    places: Array  # of each unit, in the order of drawing
    focus: Array
    shown: Array  # the parameters that a fit would list
    scale: Array  # from each one's error to the user's; NaN if it is not known
    facts: list[tuple[str, str]]
    analysis: str  # how to describe the drawn sample
    messages: Messages

    def by_row(self, values: Array) -> Array:
        return values if self.unit is None else values[self.unit]

    def choices(self, allocation: Allocation) -> Array:
        """(3, P) errors. The simple samples cost as much as the plan."""
        units = self.planner.units
        simple, with_auxiliaries = self.planner.simple_errors(
            units.spent(allocation) / units.cost.mean()
        )
        return np.array([simple, with_auxiliaries, self.planner.errors(allocation.probs)])


class SamplePlan(Reportable, Facade[Plan]):
    """What `plan_sample` returns: how many units to measure, and each one's probability.

    Attributes
    ----------
    n : int
        The units in all waves together. With ``psu=``, they are clusters.
    probs : Series
        Each row's probability of being in some wave, under the frame's index.
    bse : Series
        The standard errors to expect. They are NaN if there was nothing to learn them from.
    warnings : list of str

    Examples
    --------
    >>> from svyeff import plan_sample
    >>> from svyeff.datasets import load_wes_frame
    >>> plan = plan_sample("log(payroll) ~ log(employment)", load_wes_frame(), n=200)
    >>> plan.n, round(float(plan.probs.sum()), 6)
    (200, 200.0)
    """

    def __init__(self, plan: Plan) -> None:
        self._record, self._errors = plan, plan.choices(plan.allocation)
        self._names = np.array(plan.planner.names)[plan.shown].tolist()
        self.n, self.warnings = plan.n, list(plan.messages.warnings)

    @property
    def probs(self) -> pd.Series:
        plan = self._record
        return pd.Series(
            plan.by_row(plan.allocation.probs).copy(), plan.waves.table.index, name=PROB
        )

    @property
    def bse(self) -> pd.Series:
        return pd.Series((self._errors[2] * self._record.scale)[self._record.shown], self._names)

    def draw(self, seed: int = 0) -> pd.DataFrame:
        """Draw the sample, or its next wave, spread over the auxiliaries.

        Parameters
        ----------
        seed : int, default 0
            The same seed gives the same sample.

        Returns
        -------
        DataFrame
            The whole frame, with the columns ``"sampled"`` and ``"prob"``. Both are for all waves
            together, and are all that a later wave or the analysis needs.

        Examples
        --------
        >>> from svyeff import plan_sample
        >>> from svyeff.datasets import load_wes_frame
        >>> int(plan_sample("payroll ~ 1", load_wes_frame(), n=50).draw(seed=1)["sampled"].sum())
        50
        """
        require_count("seed", seed, 0)
        plan, earlier = self._record, self._record.planner.units.sampled
        rng = np.random.default_rng([seed, int(earlier.sum())])  # so that waves are independent
        sampled = earlier | pivotal(plan.allocation.now, plan.places, rng)
        state = {SAMPLED: plan.by_row(sampled), PROB: plan.by_row(plan.allocation.probs)}
        return plan.waves.table.assign(**state)

    def _gains(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num((self._errors[1] / self._errors[2]) ** 2, nan=1, posinf=np.inf)

    def _findings(self) -> list[tuple[str, str]]:
        plan = self._record
        probs, units = plan.allocation.probs, plan.planner.units
        gain = np.exp(np.log(self._gains()[plan.focus]).mean())
        text = f"the plan's variance is {1 / gain:.2f} of a simple sample's with the auxiliaries"
        text += ", if the assumptions hold" * bool(np.isnan(plan.scale).any())
        if gain < _LITTLE:
            text = "planning gains little here, and a simple sample would do about as well"
        lines = [("Gain", text)]
        if plan.n < len(probs):
            loss = np.mean(1 / probs - 1) / (len(probs) / plan.n - 1)
            text = f"an unrelated estimate has {loss:.2f} times a simple sample's variance"
            lines.append(("Other uses", f"{text}; no weight is above {number(1 / probs.min())}"))
        if np.ptp(units.cost) > 0:
            text = "the simple samples cost as much as the plan; a draw's own cost varies a little"
            lines.append(("Costs", text))
        return lines

    def summary(self) -> Summary:
        """The errors of three choices: a simple sample, that with the auxiliaries, and the plan.

        Examples
        --------
        >>> from svyeff import plan_sample
        >>> from svyeff.datasets import load_wes_frame
        >>> list(plan_sample("payroll ~ 1", load_wes_frame(), n=50).summary().to_frame())
        ['simple', 'with auxiliaries', 'plan', 'gain', 'focus']
        """
        plan = self._record
        probs, units = plan.allocation.probs, plan.planner.units
        table = pd.DataFrame((self._errors * plan.scale).T, plan.planner.names, _CHOICES)
        table = table.assign(gain=self._gains(), focus=plan.focus)[plan.shown]
        shown = table.assign(
            gain=table["gain"].map("{:.2f}".format), focus=np.where(table["focus"], "yes", "")
        )
        shown = shown.rename(columns={name: f"SE, {name}" for name in _CHOICES}).dropna(
            axis=1, how="all"
        )
        size = f"{plan.n:,} of {len(probs):,} {plan.planner.noun}"
        if earlier := int(units.sampled.sum()):
            size += f": {earlier:,} from earlier waves, and {plan.n - earlier:,} more"
        if (units.cost != 1).any():
            size += f"; expected cost {units.spent(plan.allocation):,.6g}"
        spread = f"{number(probs.min())} to {number(probs.max())}"
        if certain := int((probs >= 1).sum()):
            spread += f"; {counted(certain, plan.planner.noun[:-1])} taken with certainty"
        return Summary(
            plan.title,
            [("Size", size), ("Probabilities", spread), *plan.facts],
            table,
            shown,
            self._findings(),
            plan.messages.warnings,
            plan.messages.notes,
            f"draw(), measure the sampled rows, and analyse {plan.analysis}",
        )

    def plot(self) -> Any:
        """Each standard error against the sample's size, for the three choices.

        Returns
        -------
        matplotlib Figure
            A panel for each of the first six parameters in focus. If no standard error is known,
            each is a multiple of the plan's own.

        Examples
        --------
        >>> from svyeff import plan_sample
        >>> from svyeff.datasets import load_wes, load_wes_frame
        >>> plan = plan_sample("log(payroll) ~ 1", load_wes_frame(), n=200, pilot=load_wes())
        >>> len(plan.plot().axes)
        1
        """
        plan, units = self._record, self._record.planner.units
        low, high = max(units.fewest, plan.n / 4), min(4 * plan.n, len(units.cost))
        sizes = np.unique(np.append(np.geomspace(low, high, 15).round(), plan.n)).astype(int)
        errors = np.array([plan.choices(units.allocate(plan.sizes, n)) for n in sizes])
        focus, is_known = np.flatnonzero(plan.focus)[:_MAX_PANELS], not np.isnan(plan.scale).any()
        scale = plan.scale if is_known else 1 / np.maximum(self._errors[2], 1e-300)
        columns = min(len(focus), 3)
        rows = -(-len(focus) // columns)
        figure, axes = new_figure(rows, columns, (1.5 + 3.5 * columns, 3.2 * rows))
        for panel, j in zip(axes, focus, strict=False):
            for k, (name, style) in enumerate(zip(_CHOICES, (":", "--", "-"), strict=True)):
                if is_known or k:
                    panel.plot(
                        sizes, errors[:, k, j] * scale[j], style, color=f"C{2 - k}", label=name
                    )
            panel.axvline(plan.n, color=GREY, linewidth=0.8)
            panel.set(
                title=as_plain_text(plan.planner.names[j]), xlabel=plan.planner.noun, ylim=(0, None)
            )
        for panel in axes[len(focus) :]:
            panel.remove()
        axes[0].set_ylabel("standard error" if is_known else "standard error, over the plan's")
        axes[0].legend(frameon=False)
        return figure
