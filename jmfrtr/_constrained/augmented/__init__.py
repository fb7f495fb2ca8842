"""The augmented Lagrangian, for problems too large to factorize. Start at `algorithm.py`."""
