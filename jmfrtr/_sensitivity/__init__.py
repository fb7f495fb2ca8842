"""Derivatives of a solution by what f depends on."""
