"""What the host or the search for structure cannot do, or gets wrong, changes no answer."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jmfrtr
from jmfrtr._jaxprs import primitives
from jmfrtr._jaxprs.host import operations
from jmfrtr._jaxprs.host.plans import Plan
from jmfrtr._jaxprs.patterns import rules
from jmfrtr._tracing import cache


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(cache, "_CACHE", type(cache._CACHE)())
    monkeypatch.setenv("JMFRTR_COMPILE", "auto")


def value_of(function, *operands):
    """As an eager call computes it."""
    return 1 / jmfrtr.inverse_hessian(lambda x, *a: function(*a) * x**2 / 2, 1.0, operands)[0, 0]


def broken(*_):
    raise KeyError("a parameter has a new name")


def test_this_release_of_jax_has_the_primitives_of_the_table():
    importlib.import_module("jax.experimental.sparse")
    known = {getattr(key, "name", None) or key.__name__ for key in primitives._known_objects(True)}
    newer = {"log2", "one_minus_square", "CustomJVPTraced"}
    absent = {"closed_call"} if jax.__version_info__ >= (0, 12) else newer
    assert primitives._TABLE.keys() - known <= absent


def test_a_primitive_of_the_users_is_not_taken_for_jaxs_by_its_name():
    square_p = Primitive("square")  # a square wave
    square_p.def_abstract_eval(lambda t: t)
    mlir.register_lowering(square_p, mlir.lower_fun(lambda t: jnp.sign(jnp.sin(t)), False))
    assert value_of(square_p.bind, np.float64(2)) == pytest.approx(1)


def test_a_parameter_that_is_not_listed_leaves_the_operation_to_xla():
    (equation,) = jax.make_jaxpr(lax.neg)(1.0).eqns
    assert operations.in_numpy(equation) is not None
    assert operations.in_numpy(equation.replace(params={"saturates": True})) is None


def test_a_product_is_rounded_as_its_algorithm_says():
    def rounded(a):
        return lax.dot(a, a, precision=lax.DotAlgorithmPreset.BF16_BF16_F32)[0, 0].astype(float)

    a = np.full((4, 4), 1.003, np.float32)
    assert value_of(rounded, a) == pytest.approx(float(jax.jit(rounded)(a)), rel=1e-6)


def test_a_column_mean_in_float32():
    data = np.full((10**6, 2), 0.1, np.float32)
    assert value_of(lambda data: data.mean(0)[0].astype(float), data) == pytest.approx(0.1, 1e-6)


def test_a_batched_loop_that_carries_a_key():
    def total(keys):
        def draw(key):
            def split(carry):
                return carry[0] + jax.random.uniform(carry[1]), jax.random.split(carry[1])[0]

            return lax.while_loop(lambda carry: carry[0] < 2, split, (0.0, key))[0]

        return jax.vmap(draw)(keys).sum()

    keys = jax.random.split(jax.random.key(0), 3)
    assert value_of(total, keys) == pytest.approx(float(jax.jit(total)(keys)))


@pytest.mark.parametrize("operation", [broken, lambda a: np.zeros((2, 3))], ids=["error", "shape"])
def test_a_fault_of_the_host_leads_to_the_compiled_solve(operation, monkeypatch, fallbacks):
    monkeypatch.setitem(operations._ELEMENTWISE, "cosh", operation)
    fallbacks.append("The host")
    printed = []

    def weight(t):
        jax.debug.callback(printed.append, t)
        return jnp.cosh(t)

    assert value_of(weight, 1.0) == pytest.approx(np.cosh(1))
    assert printed == [1]


def test_a_fault_of_the_search_for_structure_leads_to_a_dense_problem(monkeypatch, fallbacks):
    monkeypatch.setattr(rules, "_moved", broken)
    fallbacks.append("The search for structure")
    result = jmfrtr.root(lambda x: 3 * x - jnp.roll(x, 1) - 4, np.zeros(601))
    assert result.success
    np.testing.assert_allclose(result.x, 2)


def test_an_error_in_the_users_code_reaches_the_user_once():
    calls = []

    def refuse(*_):
        calls.append(1)
        raise ZeroDivisionError("theirs")

    def f(x):
        jax.debug.callback(refuse, x)
        return x**2

    for function in refuse, f:
        with pytest.raises(Exception, match="theirs") as caught:
            jmfrtr.inverse_hessian(function, 1.0)
        assert (calls.pop(), calls, caught.value.__context__) == (1, [], None)


@pytest.mark.slow
@pytest.mark.versions
class TestScipyMethodWithoutTheHost:
    @pytest.fixture(autouse=True)
    def host_that_fails_on_the_way(self, monkeypatch, fallbacks):
        calls, call = iter(range(40)), Plan.__call__
        monkeypatch.setattr(Plan, "__call__", lambda *a: (next(calls), call(*a))[1])
        fallbacks.append("The host")

    def test_goes_on_and_reports_each_iteration_once(self):
        seen = []
        with jax.enable_x64(False):
            result = scipy.optimize.minimize(
                lambda x: scipy.optimize.rosen(x) + float(jnp.zeros(())),
                [-1.2, 1],
                method=jmfrtr.scipy_method,
                callback=seen.append,
            )
        assert result.success and len(seen) == result.nit
        np.testing.assert_allclose(result.x, 1, rtol=1e-6)

    def test_raises_the_users_own_error(self):
        errors = []

        def f(x):
            if x[0] > 0.5:
                errors.append(ZeroDivisionError("theirs"))
                raise errors[-1]
            return scipy.optimize.rosen(x)

        with pytest.raises(ZeroDivisionError) as caught:
            scipy.optimize.minimize(f, [-1.2, 1], method=jmfrtr.scipy_method)
        assert errors == [caught.value]
