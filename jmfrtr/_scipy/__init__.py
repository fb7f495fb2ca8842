"""`scipy_method`: the same iteration, for functions in NumPy."""
