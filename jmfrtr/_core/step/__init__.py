"""Step 3 of the paper's iteration: the trust-region subproblem."""
