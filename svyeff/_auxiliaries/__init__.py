"""What a frame's columns add to a fit, with no model for the outcome.

A mean or the like takes the regression estimator. A regression predicts what the frame lacks
(`auxiliary_model.py`, `imputation.py`), and is augmented by its predicted score.
"""
