"""Targets of estimation: each puts a score, a weight model and the solver together."""
