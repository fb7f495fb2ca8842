"""The method. `run.py` chains its three stages: `secant`, `iteration` and `check`."""
