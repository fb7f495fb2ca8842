"""Vectors, pytrees and their shardings."""
