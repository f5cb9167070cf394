"""The sample's design, its population, and replicate weights."""
