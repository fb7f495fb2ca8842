"""Show a run to a person: progress bars and plots."""
