"""The ways to estimate a target. Importing a method's file enters it in `METHODS`."""

from svyeff._methods import census, cml, efficient, guarded, ht

__all__ = ["census", "cml", "efficient", "guarded", "ht"]
