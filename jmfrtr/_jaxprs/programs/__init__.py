"""The user's functions as traced programs, and when two of those are the same."""
