"""The kernels that a GPU would launch to train a network, counted without a GPU.

XLA's CUDA back end compiles for a description of an A100. That needs the `cuda` extra. A loop whose
count XLA can see adds all its trips. Any other loop, and each branch, counts once.
"""

import functools
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies

import jmfrtr

NO_KERNEL = {
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
SIZES = (6, 64, 64, 64, 1)
SAMPLES = 20_000


def loss(layers: Any, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    for weights, biases in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + biases)
    return jnp.mean((inputs @ layers[-1][0] + layers[-1][1] - targets) ** 2)


def by_lbfgs(layers: Any, *data: jax.Array) -> Any:
    lbfgs, f = optax.lbfgs(), lambda layers: loss(layers, *data)

    def step(carry: Any) -> Any:
        layers, state = carry
        value, grad = optax.value_and_grad_from_state(f)(layers, state=state)
        updates, state = lbfgs.update(grad, state, layers, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(layers, updates), state

    def goes_on(carry: Any) -> jax.Array:
        return (carry[1][0].count == 0) | (optax.tree.norm(optax.tree.get(carry[1], "grad")) > 1e-5)

    return jax.lax.while_loop(goes_on, step, (layers, lbfgs.init(layers)))[0]


def by_minimize(layers: Any, *data: jax.Array, **options: Any) -> Any:
    return jmfrtr.minimize(loss, layers, data, **options).x


def program_for_an_a100(train: Callable[..., Any]) -> str:
    description = Path(__file__).with_name("a100.txtpb").read_text()
    gpu = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    on_gpu = jax.NamedSharding(jax.sharding.Mesh(np.array(gpu.devices), ("gpu",)), jax.P())

    def array(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, np.float32, sharding=on_gpu)

    layers = [(array(a, b), array(b)) for a, b in itertools.pairwise(SIZES)]
    data = array(SAMPLES, SIZES[0]), array(SAMPLES, SIZES[-1])
    return jax.jit(train).lower(layers, *data).compile().as_text()


def launches(program: str) -> int:
    pattern = r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}$"
    computations = re.findall(pattern, program, re.M | re.S)
    bodies = {name: re.findall(r"^  (?:ROOT )?%.*", body, re.M) for _, name, body in computations}

    def count(name: str) -> tuple[int, int]:
        """The launches of a computation itself, and those of the loops and branches within it."""
        own = within = 0
        for line in bodies[name]:
            operation = re.findall(r"= .*?\s([a-z][a-z\-]*)\(", line)[0]
            if operation not in ("while", "conditional", "call"):
                own += operation not in NO_KERNEL
                continue
            called = [count(other) for other in re.findall(r"%([\w.\-]+)", line) if other in bodies]
            direct, nested = np.sum(called, axis=0)
            trips = re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)
            if trips or operation == "call":
                own, within = own + direct * int((trips or [1])[0]), within + nested
            else:
                within += direct + nested
        return own, within

    return sum(count(next(name for is_entry, name, _ in computations if is_entry)))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    solvers = {
        "minimize": by_minimize,
        "minimize with gtol": functools.partial(by_minimize, gtol=1e-5),
        "optax.lbfgs": by_lbfgs,
    }
    for name, train in solvers.items():
        print(f"{name}: {launches(program_for_an_a100(train))}")
