"""A primal-dual interior-point method that ends on the active set. Start at `algorithm.py`."""
