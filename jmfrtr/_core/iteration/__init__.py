"""The second stage: the paper's iteration, and when it ends."""
