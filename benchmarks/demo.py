"""Three solves, one for each way that jmfrtr is used."""

import jax
import jax.numpy as jnp

import jmfrtr
from benchmarks.workloads import cluster_starts, rosenbrock, softmax_regression


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Rosenbrock's function")
    print(jmfrtr.minimize(rosenbrock, jnp.array([-1.2, 1.0])))

    print("\n13-atom Lennard-Jones clusters, 256 starts under vmap")
    energy, starts = cluster_starts(256)
    runs = jax.vmap(lambda x0: jmfrtr.minimize(energy, x0, gtol=1e-6))(starts)
    best = runs.fun.min()
    print(runs)
    print(f" best energy {best:.6f}, from {jnp.sum(runs.fun < best + 1e-6)} of the starts")

    print("\nSoftmax regression on scikit-learn's digits, 650 parameters")
    result = jmfrtr.minimize(*softmax_regression(), gtol=1e-6)
    print(result)
    print(f" objective {result.fun:.7f}")


if __name__ == "__main__":
    main()
