"""Evaluate a jaxpr with some of its equations done another way."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jmfrtr._jaxprs.evaluation import (
    AnyJaxpr,
    assembled,
    evaluate,
    run,
    unpacked,
)
from jmfrtr._jaxprs.primitives import (
    name_of,
    shapes,
)

# (equation, *operands) ↦ its one result.
Rule = Callable[..., Array]

MAX_REPEATED = 24  # operations, for one constant


def _variables(atoms: Any) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _reads_an_operand(jaxpr: Jaxpr) -> bool:
    read = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    return not _variables(read).keys().isdisjoint(jaxpr.invars)


def _constant_scalars(equations: Iterable[JaxprEqn]) -> dict[Var, list[JaxprEqn]]:
    """The scalars that a few operations make from no operand, and those operations in order."""
    constants: dict[Var, list[JaxprEqn]] = {}
    for equation in equations:
        inputs = equation.invars
        if name_of(equation) == "custom_vmap_call":  # as `in_lane` is, unless it is batched
            inputs = inputs if _reads_an_operand(equation.params["call"].jaxpr) else []
        is_scalar = not any(shapes(equation))
        if is_scalar and all(variable in constants for variable in _variables(inputs)):
            recipe = [*_recipes(constants, equation.invars), equation]
            if len(recipe) <= MAX_REPEATED:
                constants |= dict.fromkeys(equation.outvars, recipe)
    return constants


def _recipes(constants: dict[Var, list[JaxprEqn]], atoms: Any) -> list[JaxprEqn]:
    return [step for variable in _variables(atoms) for step in constants.get(variable, ())]


Groups = list[tuple[bool, list[JaxprEqn]]]


def few_groups(jaxpr: Jaxpr, chosen: Callable[[JaxprEqn], bool]) -> Groups:
    """The equations in few groups, which are in turn chosen and not. Each runs as early as it can.

    XLA cannot fold a constant that comes from another group, so each group makes its own.
    """
    choices = list(map(chosen, jaxpr.eqns))
    constants = _constant_scalars(itertools.compress(jaxpr.eqns, choices))
    stages: dict[Any, int] = {}
    groups: dict[int, dict[int, JaxprEqn]] = collections.defaultdict(dict)

    def place(equations: list[JaxprEqn], stage: int) -> None:
        for equation in equations:
            groups[stage].setdefault(id(equation), equation)

    for equation, is_chosen in zip(jaxpr.eqns, choices, strict=True):
        in_order = ["effects"] if equation.effects else []
        inputs = [*_variables(equation.invars), *in_order]
        stage = max((stages.get(variable, 0) for variable in inputs), default=0)
        if not any(variable in constants for variable in equation.outvars):
            stage += (stage + is_chosen) % 2
            place([*_recipes(constants, equation.invars), equation], stage)
        stages |= dict.fromkeys([*equation.outvars, *in_order], stage)
    place(_recipes(constants, jaxpr.outvars), 2 * len(jaxpr.eqns))
    return [(stage % 2 == 1, list(groups[stage].values())) for stage in sorted(groups)]


def _parts(jaxpr: Jaxpr, groups: Groups) -> Iterator[tuple[Jaxpr, bool]]:
    """The live equations of each group as a program, last first."""
    needed = _variables(jaxpr.outvars)
    for is_chosen, group in reversed(groups):
        outputs, live = [v for equation in group for v in equation.outvars if v in needed], []
        for equation in reversed(group):
            if equation.effects or any(variable in needed for variable in equation.outvars):
                live.append(equation)
                needed |= _variables(equation.invars)
        made = _variables(v for equation in live for v in equation.outvars)
        used = _variables(v for equation in live for v in equation.invars)
        inputs = [variable for variable in used if variable not in made]
        for variable in made:
            needed.pop(variable, None)
        yield assembled(inputs, outputs, live[::-1]), is_chosen


def by_groups(
    jaxpr: AnyJaxpr,
    operands: list[Any],
    groups: Groups,
    special: Callable[[Jaxpr, list[Any]], list[Any]],
) -> list[Any]:
    """Hand each chosen group to `special`, as a program."""
    is_chosen = dict(_parts(unpacked(jaxpr)[0], groups))

    def apply(part: Jaxpr, inputs: list[Any]) -> list[Any]:
        return special(part, inputs) if is_chosen[part] else run(part, *inputs)

    def as_array(value: Any, atom: Any) -> Any:
        return value if isinstance(atom, Var) else jnp.asarray(value)

    return evaluate(jaxpr, operands, apply, as_array, steps=list(is_chosen)[::-1])


def contains(equation: JaxprEqn, wanted: Callable[[JaxprEqn], Any]) -> bool:
    """Whether an equation is `wanted`, or is a `jit` of one that is."""
    if name_of(equation) == "jit":
        return any(contains(inner, wanted) for inner in equation.params["jaxpr"].eqns)
    return bool(wanted(equation))


def rewritten(
    jaxpr: AnyJaxpr, operands: list[Any], rule_for: Callable[[JaxprEqn], Rule | None]
) -> list[Any]:
    """Use the rule for each equation that has one, also within a `jit`."""

    def apply(equation: JaxprEqn, arrays: list[Any]) -> list[Any]:
        if rule := rule_for(equation):
            return [rule(equation, *arrays)]
        return rewritten(equation.params["jaxpr"], arrays, rule_for)

    runs = itertools.groupby(jaxpr.eqns, lambda equation: contains(equation, rule_for))
    groups = [(has_rules, list(equations)) for has_rules, equations in runs]
    return by_groups(jaxpr, operands, groups, functools.partial(evaluate, apply=apply))


def unchanged(equation: JaxprEqn, *operands: Any) -> Array:
    """The rule that does what the equation says."""
    return equation.primitive.bind(*operands, **equation.params)


def unless_batched(special: Callable[..., Any], usual: Callable[..., Any]) -> Callable[..., Any]:
    """`special`, or under `vmap`, where there are no kernels to suit, the `usual` form of it."""
    either = jax.custom_batching.custom_vmap(special)
    either.def_vmap(functools.partial(_vmapped, usual))
    return either


def _vmapped(
    function: Callable[..., Any], size: int, batched: list[bool], *operands: Array
) -> tuple[Any, Any]:
    """The results, and which have a row for each lane. The test of a loop must not gain one."""
    seen = []
    noted = jax.custom_batching.custom_vmap(lambda results: results)

    @noted.def_vmap
    def note(size: int, batched: list[Any], results: Any) -> tuple[Any, Any]:
        seen.extend(batched)
        return results, batched[0]

    def axes(flags: Any) -> Any:
        return jax.tree.map(lambda flag: 0 if flag else None, flags)

    vmap = functools.partial(jax.vmap, in_axes=tuple(axes(batched)), axis_size=size)
    results = jax.eval_shape(vmap(lambda *operands: noted(function(*operands))), *operands)
    have_rows = seen[-1] if seen else jax.tree.map(lambda _: False, results)
    return vmap(function, out_axes=axes(have_rows))(*operands), have_rows


def in_form(special: Rule) -> Rule:
    """The rule that uses `special`, and under `vmap` leaves the equation as it is."""

    def rule(equation: JaxprEqn, *operands: Array) -> Array:
        forms = (functools.partial(form, equation) for form in (special, unchanged))
        return unless_batched(*forms)(*operands)

    return rule


def is_ordinary(kind: Any) -> bool:
    """Whether this is the type of an array of known size, on no explicit mesh axis.

    On such an axis, even of one device, JAX refuses many rearrangements.
    """
    is_array = isinstance(kind, jax.core.ShapedArray)
    return is_array and isinstance(kind.size, int) and not any(kind.sharding.spec)
