"""From a solved score to a covariance, tests and the guarded estimate."""
