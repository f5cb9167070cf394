"""Formulas: the only code that touches formulaic."""
