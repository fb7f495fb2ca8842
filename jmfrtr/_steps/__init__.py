"""Ways to propose a step. `interface.py` says what each is given and returns."""
