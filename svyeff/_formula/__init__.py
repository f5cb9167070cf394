"""Formulas, model matrices and hypotheses, built on expressions."""
