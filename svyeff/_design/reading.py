"""Reads what a design is made from: its rows, its weights, and N or a frame."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, tidy
from svyeff._design import columns
from svyeff._design.adjustments.known_totals import looks_like_totals
from svyeff._design.agreement import check_size, is_calibrated
from svyeff._design.design import Design
from svyeff._design.frame import read_frame
from svyeff._design.stages import Stage

_TOTALS = "Known totals or margins go to design.calibrate(totals)."
_USE_ZERO = (
    "If those rows are out of scope, give them the weight 0, with .fillna(0): removing them "
    "would change the design's variance."
)


def copied(table: Any, role: str) -> pd.DataFrame:
    # From pandas 3 on, a shallow copy is already safe from the user's later edits.
    data = tidy.as_pandas(table, role).copy(deep=pd.__version__ < "3")
    if not len(data):
        raise SvyeffError(f"{role} has no rows. Check what was given.")
    return data


def read_weights(
    weights: Any, probs: Any, data: pd.DataFrame, corrected: list[Stage], messages: Messages
) -> Array:
    if weights is not None and probs is not None:
        raise SvyeffError("Give weights or probs, not both.")
    if weights is not None:
        return columns.nonnegative(*columns.one_column(weights, data, "weights"), _USE_ZERO)
    if probs is not None:
        return columns.weights_from_probabilities(probs, data)
    fractions = [stage.fraction[stage.units(None)] for stage in corrected]
    if fractions and np.all(fractions):
        return 1 / np.prod(fractions, axis=0)
    messages.warn("No weights or probs were given, so every weight is 1.")
    return np.ones(len(data))


def require_size(N: Any) -> None:
    if N is not None and not (isinstance(N, int | float | np.number) and 0 < N < np.inf):
        raise SvyeffError(f"N={N!r} must be a positive number: the population's size.")


def with_population(design: Design, N: Any, population: Any, counts: Any) -> Design:
    require_size(N)
    if counts is None and looks_like_totals(population, len(design.data)):
        raise SvyeffError(f"population= must have a row for each unit, and this has not. {_TOTALS}")
    if population is None and counts is not None:
        raise SvyeffError("population_counts needs population, the table of cells.")
    frame = None if population is None else read_frame(population, counts)
    size = N if frame is None else frame.size()
    if size is None:
        return design
    if N is not None and abs(N - size) > 0.5:
        raise SvyeffError(
            f"N is {N:,.0f}, but the population frame holds {size:,.0f} units. "
            "Leave N out, or give population_counts if the frame's rows are cells."
        )
    if frame is not None and counts is None and size < len(design.sampling().w):
        raise SvyeffError(
            f"The population frame has {size:,.0f} rows, below the sample's "
            f"{len(design.sampling().w):,} rows. It must hold every unit, sampled ones included. "
            f"If its rows are cells, give population_counts. {_TOTALS}"
        )
    name = "N" if frame is None else "N, the size of the population frame,"
    check_size(float(size), design.sampling(), name, design.messages)
    whole = design.whole
    if whole.sample_size == "unsaid":  # weights that sum to N have no random size to allow for
        is_fixed = is_calibrated(size, design.sampling())
        whole = replace(whole, sample_size="fixed" if is_fixed else "presumed random")
    return replace(design, whole=whole, size=float(size), frame=frame)
