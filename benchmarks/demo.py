"""The three uses of jmfrtr."""

import jax
import jax.numpy as jnp

import jmfrtr
from benchmarks.problems.landscapes import LANDSCAPES
from benchmarks.problems.models import classifier


def inside_a_program() -> None:
    def decay(rate: jax.Array) -> jax.Array:
        def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            def energy(y: jax.Array) -> jax.Array:
                return (y - x) ** 2 + rate * y**2 / 100

            return jmfrtr.minimize(energy, x, method=jmfrtr.LIGHT).x, None

        return jax.lax.scan(step, jnp.ones(()), length=100)[0]

    print("Inside a program: 100 implicit steps of x' = -rate·x, each a minimization")
    end, slope = jax.jit(jax.value_and_grad(decay))(1.0)
    print(f"  the last x is {end:.8f}, and its derivative by the rate {slope:.8f}")
    print(f"  in closed form {1.01**-100:.8f} and {-(1.01**-101):.8f}")


def global_minimum() -> None:
    print("\nThe global minimum: a cluster of 26 Lennard-Jones atoms")
    energy, lower, upper, least, _ = LANDSCAPES["lj26"]()
    found = jmfrtr.global_search(energy, (lower, upper))
    print(f"  the lowest energies are {found.minima.fun[:3].round(6)}, after {found.rounds} rounds")
    print(f"  the least that is known is {least}")


def training() -> None:
    print("\nTraining a model: a network of 2410 weights on scikit-learn's digits")
    task = classifier()
    result = jmfrtr.minimize(task.loss, task.params, task.data, gtol=1e-5)
    first, work = task.loss(task.params, *task.data), result.nfev + result.nhev
    print(f"  the loss fell from {first:.4f} to {result.fun:.4f}, in {work} evaluations")
    print(f"  {result.message}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("Each part first compiles for some seconds.\n")
    inside_a_program()
    global_minimum()
    training()
