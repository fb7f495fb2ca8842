"""Find the structure of a large problem from its program, and factorize its matrices."""
