"""The paper's scores (a), (b) and (c), on plain arrays.

Every estimator solves  sum_sample w (D - C) + sum_population C = 0.  Any C that is
the same function of x in both sums keeps it unbiased, so C is frozen at a first fit
and a frame is read once.
"""
