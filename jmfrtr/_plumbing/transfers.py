"""Let an eager call run under `jax.transfer_guard`."""

import jax

# A decorator. Our options and constants are numbers on the host, which the user cannot move.
allowing_transfers = jax.transfer_guard("allow")
