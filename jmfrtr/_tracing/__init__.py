"""From a pytree of variables to one vector, and the cache of compiled solves."""
