"""The first stage: secant steps."""
