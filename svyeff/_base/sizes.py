"""The limits on a model's size, checked before anything large is built."""

import os
from contextlib import suppress
from pathlib import Path

from svyeff._base.errors import SvyeffError

MAX_LEVELS = 2_000  # the columns of one term or variable
MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000
_BYTES_PER_CELL = 40  # a fit holds up to five matrices of floats at its peak
_BYTES_WITH_PREDICTIONS = 320
_SURELY_FITS = 5_000_000


def refuse_too_large(
    what: str,
    columns: int,
    rows: int,
    most: int = MAX_LEVELS,
    about: str = "",
    is_built: bool = True,
) -> None:
    cells = columns * rows * is_built
    mend = "Remove terms or group levels; a cluster belongs in the design's psu= or strata=."
    if columns > most or cells > MAX_CELLS:
        unit = "levels" if most == MAX_LEVELS else "columns"
        raise SvyeffError(
            f"{what} has {about}{columns:,} {unit} on {rows:,} rows. The limit is {most:,} columns "
            f"and {MAX_CELLS:,} cells (rows times columns). {mend}"
        )
    _require_memory(f"{what} has {about}{columns:,} columns", rows, cells, _BYTES_PER_CELL, mend)


def refuse_too_large_to_predict(columns: int, rows: int) -> None:
    """A regression that predicts its own score holds many more matrices of its size."""
    what, mend = f"The predicted score has {columns:,} columns", "Group levels, or use method='ht'."
    _require_memory(what, rows, columns * rows, _BYTES_WITH_PREDICTIONS, mend)


def _require_memory(what: str, rows: int, cells: int, per_cell: int, mend: str) -> None:
    if cells > _SURELY_FITS and cells * per_cell > (memory := _memory_limit()):
        raise SvyeffError(
            f"{what} on {rows:,} rows, which needs about {cells * per_cell / 1e9:.1f} GB of "
            f"memory. The limit here is {memory / 1e9:.1f} GB. {mend}"
        )


def _memory_limit() -> float:
    """The machine's memory, or any lower cap on this process, where the system tells."""
    limits = [float("inf")]
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(ValueError, OSError):  # a container's
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
