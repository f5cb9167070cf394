"""What a fit knows beyond its sample."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from svyeff._base import Array, Rows
from svyeff._design.deviations import SamplingVariance


@dataclass(frozen=True)
class Population:
    """Nothing, N, or a frame's (rows, counts)."""

    size: float | None = None
    frame: Callable[[], Iterable[tuple[Rows, Array]]] | None = None
    calibrated: bool = False  # the weights were made to sum to `size`
    variance: SamplingVariance | None = None  # which decides how far to use the others
    auxiliary: Any = None  # predicts what a frame lacks of a regression
    unused: tuple[str, ...] = ()  # columns of the frame and the sample that could be auxiliaries

    @property
    def helps(self) -> bool:
        return self.frame is not None or (self.size is not None and not self.calibrated)

    @property
    def design(self) -> SamplingVariance:
        assert self.variance is not None
        return self.variance
