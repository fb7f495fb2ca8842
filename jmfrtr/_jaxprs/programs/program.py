"""A function of the user's, traced as it is now."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, get_abstract_mesh, use_abstract_mesh

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    all_equations,
)
from jmfrtr._jaxprs.primitives import (
    Trait,
    has,
    types,
)
from jmfrtr._jaxprs.programs.captures import contents
from jmfrtr._jaxprs.programs.description import (
    ANY_ORDER,
    FLOAT,
    SOLVE_ORDER,
    Constant,
    Description,
    describe,
)
from jmfrtr._jaxprs.rebuilding import replay
from jmfrtr._jaxprs.traced import work_of
from jmfrtr._plumbing.partition import Skeleton, is_eager, is_ref, partition
from jmfrtr._plumbing.roles import are_settings
from jmfrtr._plumbing.sharding import as_traced, idle_axes, on_mesh_of, vary_like, varying_type


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    jaxpr: AnyJaxpr
    output: Skeleton
    mesh: Any
    recomputes: bool
    places: list[tuple[AnyJaxpr, int, Any]]  # the jaxpr, position and type of each constant
    description: Description  # for an eager call

    @property
    def uses_named_axes(self) -> bool:
        """Whether it holds a collective or an index of an enclosing `vmap` or `shard_map`."""
        return _has_effect(self.jaxpr, "NamedAxisEffect")

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)

    @property
    def work(self) -> int:
        return work_of(self.jaxpr)

    @property
    def may_have_kinks(self) -> bool:
        return any(has(equation, Trait.KINKED) for equation in all_equations(self.jaxpr))

    @property
    def lasting_description(self) -> Description:
        """For a transformation, which may use a rule at any later time, whatever it does today."""
        return describe(self.jaxpr, ANY_ORDER) if self.description.has_rules else self.description

    @property
    def fixed_constants(self) -> list[Hashable]:
        """The contents of those within the program, except for single floats."""
        inner = (constant for _, constant in self.description.constants[len(self.places) :])
        return [contents(c.value) for c in inner if c.level != FLOAT or c.aval.shape]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A pytree that can be called. Its arrays are all that the function was given or captured."""

    code: Code
    data: list[Any]
    constants: list[Any]

    @property
    def output(self) -> Any:
        """The types of the results."""
        return self.code.output.fill(self.code.jaxpr.out_avals)

    @property
    def varying_axes(self) -> frozenset[Any]:
        """Those of a `shard_map` along which its first input was traced as differing."""
        return self.code.jaxpr.in_avals[0].manual_axis_type.varying

    def with_constants(self, found: Description, level: int) -> "Program":
        """The same, with all its constants up to a level among its arrays."""
        code = self.code
        more = [(j, c) for j, c in found.constants[len(code.places) :] if c.level <= level]
        places = code.places + [(jaxpr, c.position, c.aval) for jaxpr, c in more]
        constants = self.constants + [_as_array(constant) for _, constant in more]
        return Program(dataclasses.replace(code, places=places), self.data, constants)

    def with_floats(self) -> "Program":
        """The same, with each float that it holds among its arrays."""
        return self.with_constants(self.code.description, FLOAT)

    def __call__(self, *inputs: Any) -> Any:
        code = self.code

        def replayed(operands: list[Any], constants: list[Any]) -> list[Any]:
            new: dict[AnyJaxpr, dict[int, Any]] = {}
            for (jaxpr, position, aval), value in zip(code.places, constants, strict=True):
                was_ref = isinstance(aval, jax.ref.AbstractRef)
                new.setdefault(jaxpr, {})[position] = jax.new_ref(value) if was_ref else value
            return replay(code.jaxpr, new, *operands)

        avals = code.jaxpr.in_avals
        operands = vary_like([*jax.tree.leaves(inputs), *self.data], avals)
        kinds = avals, [aval for _, _, aval in code.places]
        function = as_traced(replayed, code.mesh, kinds)
        if code.recomputes:
            function = jax.checkpoint(function, prevent_cse=False)
        return code.output.fill(function(operands, self.constants))


def _as_array(constant: Constant) -> Any:
    value = constant.value
    if isinstance(value, int):  # which would be taken for a setting
        return np.asarray(value, constant.aval.dtype)
    return value[...] if is_ref(value) else value


def _has_effect(jaxpr: AnyJaxpr, *kinds: str) -> bool:
    return any(type(effect).__name__ in kinds for effect in jaxpr.effects)


def is_program(node: Any) -> bool:
    return isinstance(node, Program)


def trace_now(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    data: Any,
    rest: Any,
    axes: frozenset[Any] = frozenset(),
) -> Program:
    """The program of `function(*inputs, data)`, to be called with other inputs of the same types.

    The arrays and floats of `data` are traced too. Its other leaves leave only their effect.
    `rest` holds the other arrays of the call.
    With `axes` of a `shard_map` yet to be entered, they are traced as its devices will see them.
    """
    arrays, skeleton = partition(data, are_settings(data))
    program = _traced(
        lambda *a: function(*a[:-1], skeleton.fill(a[-1])), inputs, arrays, rest, axes
    )
    if program.code.description.can_recur and not program.code.description.rule_reads_tracer:
        return program

    # JAX calls a custom rule after the trace has ended, when what the rule closed over is gone. So
    # the data stay outside the trace, and what follows from them alone is computed at once.
    at_once = contextlib.nullcontext if program.code.jaxpr.effects else jax.ensure_compile_time_eval

    def closed_over_data(*a: Any) -> Any:
        with at_once():
            return function(*a[:-1], skeleton.fill(list(map(jnp.asarray, arrays))))

    with contextlib.suppress(Exception):  # not every operation can run at once
        program = _traced(closed_over_data, inputs, [], (rest, arrays), axes)
    return program


def _traced(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    arrays: list[Any],
    rest: Any,
    axes: frozenset[Any],
) -> Program:
    """The program of `function(*inputs, arrays)`."""
    examples, structure = jax.tree.flatten(inputs)
    outputs = []

    def flat(examples: list[Any], arrays: list[Any]) -> list[Any]:
        results, output = partition(function(*jax.tree.unflatten(structure, examples), arrays))
        outputs.append(output)
        return results

    def traced(examples: list[Any], arrays: list[Any]) -> tuple[AnyJaxpr, Any]:
        # JAX remembers a trace for each function object, so this must be a new one.
        return jax.make_jaxpr(functools.partial(flat))(examples, arrays), get_abstract_mesh()

    operands = examples, [varying_type(array, axes) for array in arrays] if axes else arrays
    jaxpr, mesh = traced(*operands)
    with on_mesh_of(jaxpr.consts):
        if get_abstract_mesh() != mesh:  # only what the function closed over lies on a mesh
            jaxpr, mesh = traced(*operands)
    # A `vmap` may lie along an explicit axis that the function does not use. JAX cannot batch our
    # loops if values of that type enter them, so the axis is made automatic or they are recomputed.
    made = (kind for equation in all_equations(jaxpr) for kind in types(equation))
    idle = idle_axes(itertools.chain(jaxpr.in_avals, jaxpr.out_avals, made), mesh)
    if recomputes := bool(idle) and not is_eager((rest, arrays, jaxpr.consts)):
        automatic = mesh.update_axis_types(dict.fromkeys(idle, AxisType.Auto))
        # This fails if the function closes over an array on the mesh.
        with contextlib.suppress(Exception), use_abstract_mesh(automatic):
            jaxpr, mesh = traced(*jax.tree.map(lambda a: varying_type(a, frozenset()), operands))
            recomputes = False
    if _has_effect(jaxpr, "WriteEffect", "AccumEffect"):
        raise TypeError(
            "A function that the solver calls may read a jax.Ref, but not write to one that "
            "outlives the call. Return the value with `has_aux=True`, and store it afterwards."
        )
    places = [(jaxpr, i, variable.aval) for i, variable in enumerate(jaxpr.jaxpr.constvars)]
    code = Code(jaxpr, outputs[-1], mesh, recomputes, places, describe(jaxpr, SOLVE_ORDER))
    return Program(code, arrays, [a[...] if is_ref(a) else a for a in jaxpr.consts])
