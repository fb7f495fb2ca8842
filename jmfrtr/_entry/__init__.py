"""The public functions, and the states that users store."""
