"""Our own products keep their digits on every platform, and ask a CPU for nothing."""

import jax
import numpy as np
import pytest

from jmfrtr._algebra.products import matmul
from jmfrtr._jaxprs import is_shaped_for_cpu

pytestmark = pytest.mark.versions
with_a_vector = pytest.mark.parametrize("shapes", [((70, 90), (90,)), ((70,), (70, 90))], ids=str)


def operands(shapes):
    rng = np.random.default_rng(0)
    return [rng.uniform(1, 2, shape).astype(np.float32) for shape in shapes]


@with_a_vector
def test_a_product_has_the_digits_of_float32(shapes):
    a, b = operands(shapes)
    np.testing.assert_allclose(jax.jit(matmul)(a, b), a.astype(float) @ b, rtol=2e-6)


@with_a_vector
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_an_accelerator_is_asked_for_precision(shapes, platform):
    text = jax.export.export(jax.jit(matmul), platforms=[platform])(*operands(shapes)).mlir_module()
    (product,) = (line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert ("HIGHEST" in product) == (platform != "cpu" or is_shaped_for_cpu())
