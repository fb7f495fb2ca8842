"""Run a traced solve with NumPy, so that a short one waits for no compiler."""
