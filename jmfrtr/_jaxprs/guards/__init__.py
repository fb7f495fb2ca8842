"""Derivatives of a function that meets a singular point, as √(k·t) does at t = 0."""
