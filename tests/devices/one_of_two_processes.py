"""Run twice by test_devices.py, with the coordinator's port and this process's index."""

import sys

import jax
import numpy as np

import jmfrtr
from tests.objectives import exp_minus_linear

port, index = sys.argv[1], int(sys.argv[2])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("starts",))
result = jmfrtr.multistart(exp_minus_linear, np.linspace(-3, 3, 12).reshape(6, 2), 2.0, mesh=mesh)
(shard,) = result.runs.x.addressable_shards
assert shard.data.shape == (3, 2)
np.testing.assert_allclose(shard.data, np.log(2), rtol=1e-6)
np.testing.assert_allclose(result.best.x, np.log(2), rtol=1e-6)
print("solved")
