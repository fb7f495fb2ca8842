"""Solve F(x) = 0 by Newton's steps and a filter, and by least squares where those fail."""
