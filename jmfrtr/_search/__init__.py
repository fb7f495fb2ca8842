"""A global search over local minimizers, and the table of the distinct ones."""
