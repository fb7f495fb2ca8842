"""Turn pytrees and Python functions into arrays and programs, and compile each program once."""
