"""The third stage: the check of the point at which the iteration ended."""
