"""The method. `run.py` chains its three stages: `secant.py`, `iteration.py` and `check.py`."""
