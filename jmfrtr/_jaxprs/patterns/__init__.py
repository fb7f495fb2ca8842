"""Which variables each entry of a Jacobian depends on."""
