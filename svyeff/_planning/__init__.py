"""Before the sample is drawn: how many units, and which.

`inputs.py`, `formula.py` and `units.py` read the call. `model.py` codes the model, `laws.py` learns
the costly columns from a pilot, and `influence.py` says how uncertain each unit's influence is.
`goal.py`, `planner.py` and `allocation.py` turn that into probabilities, and `drawing.py` draws.
"""
