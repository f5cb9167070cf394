"""The one language of formulas, subsets, design columns and hypotheses."""
