"""How many loop tests an accelerator would wait for, for each product or gradient.

Each test of a loop whose count XLA cannot see is copied to the host. This runs the accelerator's
branch of the program on the CPU, and counts them.
"""

import os
from typing import Any
from unittest import mock

import jax
import numpy as np

import jmfrtr
from benchmarks.workloads import rosenbrock


def waits(n: int, method: jmfrtr.Method) -> float:
    tests, while_loop = [], jax.lax.while_loop

    def counting(condition: Any, body: Any, start: Any) -> Any:
        def one_trip(carry: Any) -> Any:
            jax.debug.callback(lambda: tests.append(1))
            return body(carry)

        jax.debug.callback(lambda: tests.append(1))  # the test that ends it
        return while_loop(condition, one_trip, start)

    with (
        mock.patch("jax.lax.while_loop", counting),
        mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args)),
    ):
        x0 = np.random.default_rng(0).uniform(-2, 2, n)
        result = jax.jit(lambda: jmfrtr.minimize(rosenbrock, x0, gtol=1e-5, method=method))()
    jax.block_until_ready(result)
    jax.effects_barrier()
    return len(tests) / int(result.njev + result.nhev)


if __name__ == "__main__":
    os.environ["JMFRTR_MERGE_KERNELS"] = "0"
    jax.config.update("jax_enable_x64", True)
    for n in (10, 100):
        for secant in (True, False):
            print(f"n={n}, secant={secant}: {waits(n, jmfrtr.TUNED.replace(secant=secant)):.2f}")
