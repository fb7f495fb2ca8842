import contextlib
import gc
import logging
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling takes nearly all of the time. This skips only LLVM's passes, not XLA's.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # which are slow to lower
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes many objects, and the collector's passes over them took a third of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_logfinish():
    gc.collect()
    gc.freeze()


def optimized(function):
    """`jax.jit`, with the passes that users have."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


def imported_nnx():
    """NNX uses private names of JAX, so the newest can break it. Mark its tests `versions`."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@contextlib.contextmanager
def checking_leaks():
    """JAX's check collects garbage after each trace, so hide from it what earlier tests left."""
    gc.freeze()
    with jax.checking_leaks():
        yield


@pytest.fixture(autouse=True)
def fallbacks(caplog):
    """A fault in the host or the search for structure changes no answer, so look for it here."""
    caplog.set_level(logging.INFO, "jmfrtr")
    expected = []
    yield expected
    found = {record for record in caplog.get_records("call") if record.name == "jmfrtr"}
    assert {record.args[0] for record in found} == set(expected), [r.exc_info for r in found]


@pytest.fixture
def always_compiled(monkeypatch):
    """For tests of the compiled solve itself, which a short eager call would not reach."""
    monkeypatch.setenv("JMFRTR_COMPILE", "always")


@pytest.fixture
def lenient_promotion():
    """For other libraries' code that does not keep to the strict rules."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
