"""Algorithm 2.3 of the paper, in `algorithm.py`, and the loops that run it."""
