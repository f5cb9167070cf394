"""Bundled data. All of it is synthetic."""

from svyeff.datasets.wes import load_wes, load_wes_frame

__all__ = ["load_wes", "load_wes_frame"]
__dir__ = __all__.copy
