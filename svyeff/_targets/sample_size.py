"""Asks whether the sample's size was fixed, where a total's error depends on it."""

import numpy as np

from svyeff._base import Array, Messages, quoted
from svyeff._design.variance import Sampling
from svyeff._inference.solution import Solution

TOPIC = "sample size"
_MATTERS = 1.15  # an error this many times too small covers about 91% of the time


def is_unsaid(sampling: Sampling) -> bool:
    return sampling.sample_size in ("unsaid", "presumed random")


def ask_about_size(solution: Solution, sampling: Sampling, messages: Messages) -> None:
    if not is_unsaid(sampling) or not solution.method.uses_weights:
        return
    found, added = solution.reported, sampling.size_effect(solution.influence) ** 2
    own = found.errors**2
    if sampling.sample_size == "unsaid" or solution.ht is None:
        ask(found.names, own, own + added, "fixed", messages)
    else:  # a fixed size would also change the slopes, which could then do as well as HT
        fixed = np.minimum(own - added, solution.ht.reported.errors**2)
        ask(found.names, fixed, own, "random", messages)


def ask(names: list[str], fixed: Array, random: Array, taken: str, messages: Messages) -> None:
    """From each total's variance under a fixed size, and under a random one."""
    if not (matters := random > _MATTERS**2 * np.maximum(fixed, 0) + 1e-300).any():
        return
    other = "random, it would be larger" if taken == "fixed" else "fixed, it would be smaller"
    messages.warn(
        f"Was the sample's size fixed in advance? The standard error of "
        f"{quoted(np.array(names)[matters])} takes it as {taken}. If it was {other}, perhaps by "
        "far. Give the design fixed_size=True, or fixed_size=False if each unit entered "
        "independently (Poisson sampling).",
        TOPIC,
    )
