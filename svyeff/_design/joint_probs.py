"""The exact variance of sampling without replacement, from each pair's chance of being drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, TooFewRows

_ROUNDING = 1e-3  # of a probability, as a file might hold it


@dataclass(frozen=True)
class JointProbs:
    """V(sum of a) = a' Q a, for each row's weighted value a. Q is (rows, rows).

    Horvitz and Thompson's Q has 1 - p_i p_j / p_ij. Sen, Yates and Grundy's takes each row's sum
    off the diagonal, which is steadier, and needs a fixed size (Sarndal et al., 1992, section 2.8).
    """

    form: Array
    is_independent: bool  # as in Poisson sampling

    @classmethod
    def of(cls, probs: Array, fixed_size: bool) -> "JointProbs":
        form = 1 - np.outer(np.diag(probs), np.diag(probs)) / probs
        is_independent = bool(np.abs(form - np.diag(np.diag(form))).max() < 1e-9)
        if fixed_size and is_independent and np.diag(form).max() > 1e-9:
            raise SvyeffError(
                "By joint_probs the rows were drawn independently, so the size was not fixed. "
                "Leave fixed_size out."
            )
        return cls(form - np.diag(form.sum(axis=1)) if fixed_size else form, is_independent)

    def variance(self, values: Array) -> Array:
        found = values.T @ self.form @ values
        if (np.diag(found) < -1e-9 * (values**2).sum(axis=0)).any():
            raise TooFewRows(
                "The variance from joint_probs is negative in this sample, as an exact one can "
                "be. Leave joint_probs out and give about='population'. Or, if the sample's size "
                "was fixed and the design does not say so, give fixed_size=True."
            )
        return found


def read_joint_probs(given: Any, index: pd.Index) -> Array:
    """The matrix, in the order of the data's rows."""
    if isinstance(given, pd.DataFrame) and index.is_unique and set(given.index) == set(index):
        order = given.index.get_indexer(index)
        across = given.columns.get_indexer(index) if set(given.columns) == set(index) else order
        given = given.iloc[order, across] if given.shape == (len(index),) * 2 else given
    try:
        probs = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError):
        raise SvyeffError("joint_probs must be a square matrix of numbers.") from None
    if probs.shape != (len(index),) * 2:
        raise SvyeffError(
            f"joint_probs has shape {probs.shape}, but needs a row and a column for each of the "
            f"data's {len(index):,} rows. For clusters, repeat each PSU's row and column for its "
            "members, as in matrix[np.ix_(psu, psu)]."
        )
    own = np.diag(probs)
    for is_wrong, fault in (
        (~((probs > 0) & (probs <= 1 + 1e-9)), "is not a probability above 0"),
        (np.abs(probs - probs.T) > _ROUNDING * probs, "differs from its mirror image"),
        (probs > np.minimum.outer(own, own) * (1 + _ROUNDING), "exceeds a row's own probability"),
    ):
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            raise SvyeffError(
                f"joint_probs[{row}, {column}] = {probs[row, column]:g} {fault}. Give each pair's "
                "chance of both being drawn, with each row's own chance on the diagonal."
            )
    return np.minimum((probs + probs.T) / 2, 1)


def require_same_probs(probs: Array, weights: Array) -> None:
    if (apart := (np.abs(np.diag(probs) * weights - 1) > _ROUNDING) & (weights > 0)).any():
        row = int(apart.argmax())
        raise SvyeffError(
            f"The diagonal of joint_probs must be one over the weights, but in position {row} they "
            f"are {probs[row, row]:.4g} and {weights[row]:.4g}. Put the matrix in the order of the "
            "data's rows, and give the weights as drawn; adjust them afterwards."
        )
