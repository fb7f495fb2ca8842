"""Fits of a model to data, and their uncertainty, built on the entry points."""
