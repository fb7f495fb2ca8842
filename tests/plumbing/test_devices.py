"""The number of devices is fixed when JAX starts, so these tests run in new processes."""

import os
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow  # other processes


# Within `shard_map` we mark kernels, which differs between releases.
MANUAL = "shard_map or test_multistart_exchanges"


@pytest.mark.parametrize(
    "chosen", [pytest.param(MANUAL, marks=pytest.mark.versions), f"not ({MANUAL})"]
)
def test_four_devices(chosen):
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-k", chosen, "tests/devices/four_devices.py"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, "-m", "tests.devices.one_of_two_processes", port]
    workers = [subprocess.Popen([*command, i], stdout=subprocess.PIPE, text=True) for i in "01"]
    try:
        assert all("solved" in worker.communicate(timeout=300)[0] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
