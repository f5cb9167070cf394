"""Fits on arrays. A model puts a score, a weight model and the solver together."""
