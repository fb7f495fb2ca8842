"""Bounds and constraints as people write them. Reading them needs no solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jmfrtr
from jmfrtr import Constraint
from jmfrtr._fitting.parameters import read_bounds
from jmfrtr._problem.bounds import checked_bounds, flat_box
from jmfrtr._tracing.variables import Layout

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf
ONES = np.ones(2)


def read(bounds, x0):
    return np.array(flat_box(checked_bounds(bounds, x0), Layout(x0))).tolist()


def read_for_a_fit(bounds, p0):
    """Twice, as `curve_fit` hands its reading to the solver."""
    return read(read_bounds(bounds, p0, (), has_start=True), p0)


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        ([(0, 1)], 0.5, [0], [1]),
        ([(None, 1)], np.zeros(1), [-INF], [1]),
        ([(0, 9), (0, 9)], ONES, [0, 0], [9, 9]),
        (((0, None), (0, None)), ONES, [0, 0], [INF, INF]),
        ([[0, 9], [-1, 5]], ONES, [0, -1], [9, 5]),
        (np.array([[0, 9], [0, 5]]), ONES, [0, 0], [9, 5]),
        ([(0, 9), (0, 5)], (1.0, np.ones(2)), [0, 0, 0], [9, 5, 5]),
        ([(0, 1), (2, None), [None, 3]], np.ones(3), [0, 2, -INF], [1, INF, 3]),
        ([(0, 1)] * 3, [0.0, 0.0, 0.0], [0, 0, 0], [1, 1, 1]),
    ],
)
def test_pairs_are_read_where_nothing_else_makes_sense(bounds, x0, lower, upper):
    assert read(bounds, x0) == [lower, upper]


@pytest.mark.parametrize("reader", [read, read_for_a_fit])
@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (([0, 0], [10, 10]), [1, 1]),
        (([0, 0], [10, 10]), [0, 10]),
        (([0, 0], [10, 10]), [-5, 20]),
        ([[0, 0], [10, 10]], [1, 1]),
        (((0, 0), (10, 10)), [1, 1]),
        (([0, 0], [5, INF]), [0, 7]),
        (([0, 1], [5, 10]), [3, 2]),
        (([0, -INF], [1, INF]), [9, 9]),
        (([0, 2], [9, 2]), [1, 1]),
        ((np.array([0, 1]), np.array([5, 10])), [1, 6]),
        ((np.array([1, 2]), np.array([1, 2])), [1, 2]),
    ],
)
def test_ordinary_sides_are_read_quietly(reader, bounds, x0):
    assert reader(bounds, np.array(x0, float)) == np.array(bounds).tolist()


@pytest.mark.parametrize("reader", [read, read_for_a_fit])
@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        (([0, 5], [1, 10]), [0.5, 6]),  # within both boxes
        ([[0, 1], [2, 3]], [9, 9]),  # within neither
        ([[0, 1], [2, 3]], [0.5, 2.5]),
        (([0, 5], [0, 10]), [1, 1]),
        (([1, 2], [1, 2]), [1, 2]),
    ],
)
def test_real_doubt_keeps_the_sides_and_warns(reader, bounds, x0):
    with pytest.warns(UserWarning, match=r"is read as \(lower, upper\)") as caught:
        assert reader(bounds, np.array(x0, float)) == np.array(bounds).tolist()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [
        ([[0, 10], [0, 10]], ONES),
        (([0, 10], [0, 10]), -ONES),
        ([[0, 5], [0, 10]], ONES),
        ([np.array([0, 10]), np.array([0, 10])], ONES),
        (((0, None), (0, None)), (1.0, 1.0)),
        ([(0, 5), (1, 10)], ONES),
        ([[0, 10], [0, 10]], np.ones((5, 2))),
        ([(0, 10), (0, 5)], np.ones((2, 2))),
        ([(0, 1)] * 4, np.ones(3)),
    ],
)
def test_pairs_that_could_be_misread_are_refused(bounds, x0):
    with pytest.raises(TypeError, match="pair for each variable"):
        jmfrtr.minimize(lambda x: 0.0, x0, bounds=bounds)


def test_the_advice_can_be_pasted():
    with pytest.raises(TypeError) as error:
        read([(0, 5), (1, None)], ONES)
    advice = str(error.value).split("two arrays: ")[1].split(" for the first")[0]
    assert read(eval(advice), ONES) == [[0, 1], [5, INF]]


def test_pairs_are_not_misread_while_they_or_the_starts_are_traced():
    with pytest.raises(TypeError, match="pair for each variable"):
        jax.eval_shape(lambda x: checked_bounds([[0, 10], [0, 10]], x), ONES)
    with pytest.raises(TypeError, match="pair for each variable"):
        jax.eval_shape(lambda top: checked_bounds([(0, top), (0, top)], ONES), 1.0)
    with pytest.raises(TypeError, match="pair for each variable"):
        jmfrtr.multistart(jnp.sum, np.ones((5, 2)), bounds=[[0, 10], [0, 10]])
    box = jax.jit(lambda top: checked_bounds([(0, top)] * 3, np.ones(3)))(2.0)
    np.testing.assert_array_equal(box, [[[0, 0, 0]], [[2, 2, 2]]])
    jax.eval_shape(lambda top: checked_bounds(([0, 1], [top, top]), ONES), 1.0)


def test_a_fit_reads_or_refuses_pairs_too():
    assert read_for_a_fit([(0, 9), (0, 5)], ONES) == [[0, 0], [9, 5]]
    assert read_for_a_fit(scipy.optimize.Bounds([0, 5], [0, 5]), ONES) == [[0, 5], [0, 5]]
    assert read_for_a_fit({"p[0]": (0, 0), "p[1]": (5, 5)}, ONES) == [[0, 5], [0, 5]]
    with pytest.raises(TypeError, match="pair for each variable"):
        jmfrtr.curve_fit(lambda t, a, b: a * t + b, [0, 1], [0, 1], bounds=[(0, 9), (0, 9)])


def test_a_fit_without_a_start_has_nothing_to_settle_a_doubt():
    with pytest.raises(UserWarning, match="pair for each variable"):
        jmfrtr.curve_fit(lambda t, a, b: a * t + b, [0, 1], [0, 1], bounds=[(-1, 0), (2, 3)])


def quadratic(x, matrix, *_):
    return x @ matrix @ x


@pytest.mark.parametrize(
    "free",
    [
        Constraint(lambda x, _: x.sum() - 1),
        Constraint(lambda x, _: {"a": x}, None, None),
        scipy.optimize.NonlinearConstraint(lambda x: x, [-INF, -INF], INF),
    ],
)
def test_a_constraint_with_no_limit_warns(free):
    limited = Constraint(lambda x, _: x, upper=np.array([INF, 1]))
    with pytest.raises(UserWarning, match=r"`constraints\[1\]` has no finite limit"):
        jmfrtr.minimize(quadratic, ONES, np.eye(2), constraints=[limited, free])


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": Constraint(lambda x: x.sum(), 1, 1)},
        {"constraints": Constraint(lambda x, matrix: x.sum(), 1, 1)},
        {"constraints": Constraint(jax.jit(lambda x: x.sum()), 1, 1)},
        {"constraints": Constraint(jnp.sum, 1, 1)},
        {"hessian": lambda x, v: v},
        {"preconditioner": lambda x, v: v},
    ],
)
def test_a_function_that_does_not_take_args_is_told_so(options):
    with pytest.raises(TypeError, match="does not take the `args` of f"):
        jmfrtr.minimize(quadratic, ONES, (np.eye(2), 2.0), **options)


def test_another_error_of_a_constraint_is_left_as_it_is():
    with pytest.raises(ZeroDivisionError):
        jmfrtr.minimize(quadratic, ONES, np.eye(2), constraints=Constraint(lambda x, _: 1 / 0, 0))
