"""Hints that make XLA's CPU back end compile the loop well. None changes what is computed."""
