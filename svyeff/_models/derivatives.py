"""Numerical derivatives of users' functions, whose parameters come in any units."""

from collections.abc import Callable, Sequence

import numpy as np

from svyeff._base import Array, SvyeffError


def jacobian(function: Callable[[Array], Array], theta: Array, unit: Array | float) -> Array:
    """Central differences, with one column for each parameter."""
    columns = []
    for step in np.diag(np.maximum(1e-5 * unit, 1e-11 * np.abs(theta))):
        up, down = theta + step, theta - step
        columns.append((function(up) - function(down)) / (up - down).sum())
    return np.array(columns).T


def natural_units(
    function: Callable[[Array], Array], theta: Array, size: Array | float, names: Sequence[str]
) -> Array:
    """For each parameter, the change that moves the function's values by about `size`."""
    base, units = function(theta), np.ones(len(theta))
    for j, name in enumerate(names):
        step = 1e-3 * (abs(theta[j]) or 1.0)
        for _ in range(25):
            with np.errstate(all="ignore"):
                moved = function(theta + step * (np.arange(len(theta)) == j))
                change = np.sqrt(np.mean(((moved - base) / size) ** 2))
            if 1e-4 < change < 1e-2:
                break
            step *= np.clip(1e-3 / (change + 1e-300), 1e-3, 1e3) if np.isfinite(change) else 1e-3
        else:
            raise SvyeffError(
                f"The function does not change smoothly with the parameter {name!r} at "
                "its start. Choose another start; for quantiles use svyquantile_eff."
            )
        units[j] = step / change
    return units
