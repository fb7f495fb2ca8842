"""Check the ten supplementary problems against sif2jax (`pip install sif2jax`)."""

from typing import Any

import jax
import numpy as np
from sif2jax import cutest

from benchmarks.problems import TABLE1
from benchmarks.problems.s2mpj import check_against
from benchmarks.problems.supplement import SUPPLEMENT


def main() -> None:
    sizes: dict[str, dict[str, Any]] = {
        "AKIVA": {},
        "CHAINWOO": {"n": 100, "ns": 49},
        "EIGENCLS": {"n": 21, "m": 10},
        "NONMSQRT": {"p": 7},
    }
    for name, make in SUPPLEMENT.items():
        n = int(TABLE1[name]["n"])
        ours, theirs = make(n), getattr(cutest, name)(**sizes.get(name, {"n": n}))
        if name == "SROSENBR":  # We take Rosenbrock's start, which is sif2jax's second.
            object.__setattr__(theirs, "y0_iD", 1)
        np.testing.assert_allclose(ours.x0, theirs.y0, atol=1e-12)
        check_against(ours, jax.value_and_grad(lambda x, p=theirs: p.objective(x, p.args)))
        print(name, "agrees with sif2jax")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
