"""Replicate weights: supplied with a file, or generated from the strata and PSUs."""
