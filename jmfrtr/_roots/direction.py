"""Newton's direction, and the corrections that the same factors of J can add to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmfrtr._loops import while_loop
from jmfrtr._plumbing.vectors import epsilon, largest
from jmfrtr._problem.problem import Problem
from jmfrtr._roots.linear import Solves

CONTRACTION = 0.2  # a correction must be this much shorter than the last; at a double root it is ¼


class _Chord(NamedTuple):
    step: Array
    values: Array  # of F at its end
    last: Array  # the length of the last correction
    evaluations: Array
    going: Array


def newton_direction(
    problem: Problem,
    ctol: Array | None,
    x: Array,
    values: Array,
    solves: Solves,
    units: Array,
    room: Array | int,
) -> tuple[Array, Array]:
    """The direction, and the evaluations of F that it took. A light step is Newton's alone."""
    is_free = problem.box is None and problem.radius is None and problem.layout.is_uniform()
    if not (problem.method.chord and solves.are_cheap and is_free):
        return -solves.solve(values), jnp.int32(0)

    def correct(old: _Chord) -> _Chord:
        assert problem.equations is not None
        correction = -solves.solve(old.values)
        length = largest(correction / units)
        shrinks = (length < CONTRACTION * old.last) | (old.evaluations == 0)
        step = jnp.where(shrinks, old.step + correction, old.step)
        new = problem.equations(x + step)[0].astype(x.dtype)
        going = shrinks & (length > epsilon(x)) & (old.evaluations + 2 < room)
        going &= largest(new) > (0 if ctol is None else ctol)
        return _Chord(step, new, length, old.evaluations + 1, going)

    start = _Chord(jnp.zeros_like(x), values, jnp.zeros_like(x[0]), jnp.int32(0), jnp.bool_(True))
    end = while_loop(lambda chord: chord.going, correct, start)
    return end.step, end.evaluations
