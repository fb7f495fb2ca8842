"""Working with JAX and XLA: vector arithmetic, loops, and hints to the compiler."""
