"""The values that a family allows its response."""

from dataclasses import dataclass

import numpy as np

from svyeff._base import Array, SvyeffError, counted, quoted


@dataclass(frozen=True)
class Support:
    words: str
    low: float = -np.inf
    high: float = np.inf
    whole: bool = False
    open_below: bool = False

    def check(self, y: Array, response: str, family: str) -> None:
        bad = (y <= self.low if self.open_below else y < self.low) | (y > self.high)
        if self.whole:
            bad |= y != np.round(y)
        if bad.any():
            raise SvyeffError(
                f"The {family} family needs a response that is {self.words}, but "
                f"{response!r} is not in {counted(int(bad.sum()), 'row')}, with values "
                f"such as {quoted(np.unique(y[bad])[:3])}. Recode it, or choose "
                "another family."
            )


REAL = Support("a number")
POSITIVE = Support("positive", 0, open_below=True)
NONNEGATIVE = Support("zero or more", 0)
PROPORTION = Support("from 0 to 1", 0, 1)
BINARY = Support("0 or 1", 0, 1, whole=True)
COUNT = Support("a count", 0, whole=True)
