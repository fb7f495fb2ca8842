"""General constraints: rounds of the bounded solver on an augmented Lagrangian, and Newton's steps
on the KKT system between them. Start with `algorithm.py`."""
