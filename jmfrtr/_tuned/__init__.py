"""The rules that `TUNED` adds to the paper. Each is inert at the paper's value of its field."""
