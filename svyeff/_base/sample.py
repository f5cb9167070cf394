"""The arrays that weight models and scores work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import tuning
from svyeff._base.arrays import effective_rows
from svyeff._base.pieces import Array

TRACE = 1e-10  # the freq of a row that is there only to have its influence worked out
_BY_ROW = "rows", "y", "w", "freq", "strata", "psu", "classes"


@dataclass(frozen=True)
class Rows:
    """Covariates of some units: the sample, a piece of a frame, or new data."""

    covariates: Array  # in the user's units; what weight models see by default
    blocks: tuple[Array, ...]  # a well-conditioned matrix for each linear predictor
    offset: Array | float
    read: Callable[[], pd.DataFrame]
    fold: Array | None = None
    trials: Array | None = None  # of a grouped response, which only the sample has

    def __len__(self) -> int:
        return len(self.covariates)

    @cached_property
    def data(self) -> pd.DataFrame:
        """The columns behind the matrices. Cut only when a formula asks for them."""
        return self.read()

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        """The sample's rows, followed by others."""
        has_offset = isinstance(parts[0].offset, np.ndarray)
        trials, added = parts[0].trials, sum(map(len, parts[1:]))
        return cls(
            np.concatenate([part.covariates for part in parts]),
            tuple(map(np.concatenate, zip(*(part.blocks for part in parts), strict=True))),
            np.concatenate([part.offset for part in parts]) if has_offset else parts[0].offset,
            lambda: pd.concat([part.data for part in parts], ignore_index=True),
            trials=None if trials is None else np.append(trials, np.full(added, trials.mean())),
        )

    def __getitem__(self, part: Any) -> "Rows":
        if isinstance(part, slice) and part == slice(0, len(self)):
            return self
        return Rows(
            self.covariates[part],
            tuple(block[part] for block in self.blocks),
            self.offset[part] if isinstance(self.offset, np.ndarray) else self.offset,
            lambda: self.data.iloc[part].reset_index(drop=True),
            fold=None if self.fold is None else self.fold[part],
            trials=None if self.trials is None else self.trials[part],
        )


@dataclass(frozen=True)
class Sample:
    """The rows in a fit.

    A replicate changes `freq`, how often a row counts, and never `w`, which weight
    models treat as data.
    """

    rows: Rows
    y: Array
    w: Array
    freq: Array
    strata: Array
    psu: Array | None
    covariate_names: tuple[str, ...]
    classes: Array | None = None  # the strata that a weight model asked for
    namespace: Any = None  # of the formulas
    seed: int = 0
    levels: Sequence[Any] = ()  # where y numbers the categories of a response

    def __len__(self) -> int:
        return len(self.w)

    @cached_property
    def mass(self) -> Array:
        """Each row's multiplier in a sum that estimates a population total."""
        is_whole = self.freq.strides == (0,) and self.freq[0] == 1
        return self.w if is_whole else self.w * self.freq

    def take(self, part: Array) -> "Sample":
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{name: v[part] for name, v in by_row.items() if v is not None})

    @cached_property
    def tuning_rows(self) -> Array | None:
        """A subsample large enough for working models, whose error is second-order."""
        most = max(tuning.WORKING_ROWS, 100 * len(self.covariate_names))
        if len(self) > most:
            most = max(
                most, int(tuning.EFFECTIVE_WORKING_ROWS * len(self) / effective_rows(self.w))
            )
        if len(self) <= most:
            return None
        rng = np.random.default_rng(0)  # not `seed`, on which a default fit must not hang
        return np.sort(rng.choice(len(self), most, replace=False, shuffle=False))

    @property
    def thinned(self) -> "Sample":
        return self if self.tuning_rows is None else self._thinned

    @cached_property
    def _thinned(self) -> "Sample":
        assert self.tuning_rows is not None
        return self.take(self.tuning_rows)

    def for_tuning(self) -> "Sample":
        """That subsample, without the rows that a replicate leaves out."""
        sample = self.thinned
        counted = sample.freq > TRACE
        return sample if counted.all() else sample.take(counted)
