"""Trimming: weights beyond a limit are set to it, and the others share the difference."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from svyeff._base import Array, ConvergenceError, Messages, SvyeffError, counted
from svyeff._base.report import number
from svyeff._design.adjustments.steps import Step, per_unit


@dataclass(frozen=True)
class Trimming(Step):
    """Linearized errors take its factors as fixed, as R's do."""

    low: float
    high: float
    strict: bool
    scope: Array
    before: Array
    weights: Array
    trimmed: int = 0

    label = "trimmed"

    def on(self, before: Array, times: Array | None = None) -> Self:
        """A row drawn twice is two rows, each with its own weight, so the limits apply to each."""
        times = np.ones(len(before)) if times is None else times
        per_copy, used = per_unit(before, times), self.scope & (before != 0)
        free = used.copy()
        while (outside := free & ((per_copy < self.low) | (per_copy > self.high))).any():
            limited = np.where(outside, np.clip(per_copy, self.low, self.high), per_copy)
            excess, free = times @ (per_copy - limited), free & ~outside
            if not free.any():
                raise ConvergenceError(
                    f"Trimming to {self._limits()} leaves no row to take up the difference. The "
                    f"limits are on the weights themselves, whose mean is "
                    f"{number(before[used].sum() / times[used].sum())}. Widen them."
                )
            per_copy = limited + free * excess / (times @ free)
            if not self.strict:
                break
        weights = np.where(used, per_copy * times, before)
        return replace(self, before=before, weights=weights, trimmed=int((used & ~free).sum()))

    def _limits(self) -> str:
        ends = [f"at least {self.low:g}"] * (self.low > -np.inf)
        return " and ".join(ends + [f"at most {self.high:g}"] * (self.high < np.inf))

    def describe(self) -> tuple[str, str]:
        return "Trimming", f"to {self._limits()}; {counted(self.trimmed, 'row')} trimmed"


def trimmed(
    weights: Array, scope: Array, lower: Any, upper: Any, strict: bool, messages: Messages
) -> Trimming:
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    are_numbers = isinstance(low, Real) and isinstance(high, Real)
    if not (are_numbers and low < high and high > 0) or (lower is None and upper is None):
        raise SvyeffError(
            f"trim() needs a lower limit, a positive upper limit above it, or both, not "
            f"lower={lower!r} and upper={upper!r}. For a quantile, give "
            "upper=w[w > 0].quantile(0.99), where w is design.weights."
        )
    step = Trimming(float(low), float(high), strict, scope, weights, weights).on(weights)
    used = scope & (weights != 0)
    after = step.weights[used]
    if not low <= weights[used].mean() <= high:
        raise SvyeffError(
            f"The weights have mean {number(weights[used].mean())}, so they cannot keep their sum "
            "within these limits. The limits are on the weights themselves, not on a factor or a "
            "quantile. Widen them."
        )
    if beyond := int(((after < low) | (after > high)).sum()):
        messages.warn(
            f"Sharing out the trimmed weight pushed {counted(beyond, 'row')} past the limits, as "
            f"in R: weights now run from {number(after.min())} to {number(after.max())}. "
            "strict=True trims those too."
        )
    if zeros := int((after == 0).sum()):
        messages.warn(
            f"Trimming gave {counted(zeros, 'row')} the weight 0, so that no fit uses them."
        )
    if step.trimmed:
        messages.note(
            "Trimming trades bias for precision, and standard errors do not count that bias."
        )
    elif upper is None and low < 1 <= after.min():
        messages.warn(
            f"No weight is below {low:g}, so nothing was trimmed. The limits are weights, not "
            "quantiles, and the lower comes first."
        )
    return step
