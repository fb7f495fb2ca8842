"""What we know of each of JAX's primitives.

A primitive is known by its identity, so a user's own that shares its name is unknown. Every reader
of jaxprs treats an unknown one as a black box.
"""

import enum
import functools
import sys
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Primitive, primitives


class Trait(enum.Flag):
    NONE = 0
    ELEMENTWISE = enum.auto()
    ARITHMETIC = enum.auto()  # it is as common in a linear map as in f itself
    NONLINEAR = enum.auto()  # its slopes depend on its operands
    SINGULAR = enum.auto()  # a value or a slope may not be finite, at operands that are
    KINKED = enum.auto()  # its slope may jump
    POSITIVE = enum.auto()  # so is its result, whatever the operand
    KEEPS_POSITIVE = enum.auto()
    MOVES = enum.auto()  # each entry of its result is a copy of one of the operands'
    GATHERS = enum.auto()  # each is a copy, a sum or the largest of some of them
    IDENTITY = enum.auto()
    CALLS = enum.auto()  # it only evaluates the jaxpr that it holds
    REMEMBERED = enum.auto()  # JAX keeps its derivatives, and calls no rule within it twice
    CALLS_BACK = enum.auto()  # to the Python function in its parameter `callback`
    PRINTS = enum.auto()  # it has an effect, and no result
    PLACES = enum.auto()  # it may put an array on another device
    # It can be part of a merged kernel. XLA aborts on others, so add this only with a test.
    PLAIN = enum.auto()


class Facts(NamedTuple):
    name: str = ""
    traits: Trait = Trait.NONE
    parameters: frozenset[str] = frozenset()  # those that we understand
    rules: tuple[str, ...] = ()  # the parameters that hold Python functions for transformations
    indices_from: int | None = None  # the operand at which its data end and its indices begin
    decided_by: tuple[tuple[int, int], ...] = ()  # an operand, and a value that fixes the result
    host_cost: int = 1  # in NumPy, relative to an addition


_TABLE: dict[str, Facts] = {}


def _row(names: str, traits: Trait, parameters: str = "", **more: Any) -> None:
    understood = frozenset([*parameters.split(), *more.get("rules", ())])
    for name in names.split():
        _TABLE[name] = Facts(name, traits, understood)._replace(**more)


_PLAIN, _KINKED, _KEEPS = Trait.PLAIN, Trait.KINKED, Trait.KEEPS_POSITIVE
_ELEMENTWISE, _GATHERS, _CALLS = Trait.ELEMENTWISE, Trait.GATHERS, Trait.CALLS
_ARITHMETIC = _ELEMENTWISE | Trait.ARITHMETIC | _PLAIN
_NONLINEAR = _ELEMENTWISE | Trait.NONLINEAR
_SINGULAR = _NONLINEAR | Trait.SINGULAR
_MOVES = _GATHERS | Trait.MOVES | _PLAIN
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_SCATTERING = f"{_INDEXING} update_jaxpr update_consts"

_row("add", _ARITHMETIC | _KEEPS)
_row("add_any neg sub", _ARITHMETIC)
_row("mul", _ARITHMETIC | _NONLINEAR | _KEEPS, decided_by=((0, 0), (1, 0)))
_row("div", _ARITHMETIC | _SINGULAR | _KEEPS, decided_by=((0, 0), (1, 0)))
_row("select_n", _ARITHMETIC | _GATHERS | _KINKED)
_row("abs", _ELEMENTWISE | _KINKED | _KEEPS | _PLAIN)
_row("clamp max min sign", _ELEMENTWISE | _KINKED | _PLAIN)
_row("and not or xor shift_right_logical eq ge gt le lt ne is_finite", _ELEMENTWISE | _PLAIN)
_row("ceil floor rem round", _ELEMENTWISE | _PLAIN)
_row("complex conj imag real nextafter", _ELEMENTWISE, "input_dtype")
_row("reduce_precision", _ELEMENTWISE, "exponent_bits mantissa_bits")
_row("convert_element_type", _ELEMENTWISE | _KEEPS | _PLAIN, "new_dtype weak_type")
_row("pvary", _ELEMENTWISE | _KEEPS | _PLAIN)

_row("asinh atan erf erfc expm1 sinh square tan", _NONLINEAR | _PLAIN)
_row("cos sin", _NONLINEAR | _PLAIN, host_cost=5)
_row("tanh", _NONLINEAR | _PLAIN, host_cost=3)
_row("cosh exp exp2 logistic", _NONLINEAR | Trait.POSITIVE | _PLAIN)
_row("bessel_i0e bessel_i1e one_minus_square", _NONLINEAR)
_row("acos acosh asin atan2 atanh cbrt digamma erf_inv lgamma log log1p rsqrt", _SINGULAR | _PLAIN)
_row("log2", _SINGULAR)
_row("sqrt", _SINGULAR | _KEEPS | _PLAIN)
_row("integer_pow", _SINGULAR | _KEEPS | _PLAIN, "y")
_row("pow", _SINGULAR | _PLAIN, decided_by=((0, 0), (0, 1), (1, 0)), host_cost=5)
_row("igamma igammac", _SINGULAR, decided_by=((1, 0),))
_row("regularized_incomplete_beta", _SINGULAR, decided_by=((2, 0), (2, 1)))

_row("broadcast_in_dim", _MOVES | _KEEPS, "shape broadcast_dimensions")
_row("reshape squeeze", _MOVES | _KEEPS, "new_sizes dimensions")
_row("concatenate rev transpose", _MOVES, "dimension dimensions permutation")
_row("split stack unstack", _MOVES, "axis sizes")
_row("tile", _MOVES, "reps")
_row("slice", _MOVES, "start_indices limit_indices strides")
_row("pad", _MOVES, "padding_config")
_row("dynamic_slice", _MOVES, "slice_sizes", indices_from=1)
_row("dynamic_update_slice", _MOVES, indices_from=2)
_row("gather", _MOVES, f"{_INDEXING} slice_sizes fill_value", indices_from=1, host_cost=20)
_row("scatter scatter-add", _GATHERS, _SCATTERING, host_cost=30)
_row("scatter-sub", Trait.NONE, _SCATTERING)

_row("reduce_sum", _GATHERS | _KEEPS | _PLAIN, "axes")
_row("reduce_max", _GATHERS | _KINKED | _PLAIN, "axes")
_row("reduce_min", _KINKED | _PLAIN, "axes")
_row("argmax argmin reduce_and reduce_or reduce_prod", _PLAIN, "axes index_dtype")
_row("cumsum", _GATHERS | _PLAIN, "axis reverse")
_row("iota", _PLAIN, "dtype shape dimension")
_row("polygamma reduce", _PLAIN)
_row("dot_general", _PLAIN, "dimension_numbers precision preferred_element_type")
_row(
    "bcoo_dot_general bcsr_dot_general",
    Trait.NONE,
    "dimension_numbers preferred_element_type lhs_spinfo",
)
_row("fft", Trait.NONE, "fft_type fft_lengths")
_row("triangular_solve", Trait.NONE, "left_side lower transpose_a conjugate_a unit_diagonal")
_row(
    "conv_general_dilated",
    Trait.NONE,
    "window_strides padding lhs_dilation rhs_dilation dimension_numbers feature_group_count "
    "batch_group_count precision preferred_element_type",
)

_row("copy", Trait.IDENTITY | _ELEMENTWISE | _PLAIN)
_row("stop_gradient", Trait.IDENTITY | _PLAIN)
_row("name optimization_barrier", Trait.IDENTITY, "name")
_row("cond", _KINKED | _PLAIN, "branches branches_platforms")
_row("while", _PLAIN, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts")
_row(
    "scan",
    _PLAIN | (Trait.REMEMBERED if jax.__version_info__ >= (0, 12) else Trait.NONE),
    "jaxpr length reverse unroll num_consts num_carry linear ft_in ft_out _split_transpose",
)
_row(
    "jit",
    _CALLS | Trait.REMEMBERED | _PLAIN,
    "jaxpr name inline keep_unused donated_invars ctx_mesh in_shardings out_shardings in_layouts "
    "out_layouts compiler_options_kvs",
)
_row("closed_call eval_jaxpr", _CALLS, "call_jaxpr jaxpr")
_row("remat2", _CALLS | Trait.REMEMBERED, "jaxpr policy prevent_cse differentiated", name="remat")
_DERIVED = "call_jaxpr num_consts symbolic_zeros"
_row("custom_jvp_call", _CALLS | _PLAIN, _DERIVED, rules=("jvp_jaxpr_fun",))
_row("custom_vjp_call", _CALLS, _DERIVED, rules=("fwd_jaxpr_thunk", "bwd", "out_trees"))
_row("custom_vmap_call", _CALLS | _PLAIN, "call in_tree out_tree", rules=("rule",))
_row("custom_linear_solve", Trait.NONE, "const_lengths jaxprs")
_row("custom_lin call_hi_primitive_linearized", Trait.NONE, name="custom_lin")
_row("platform_index", Trait.NONE, "platforms")
_row("io_callback pure_callback", Trait.CALLS_BACK)
_row("debug_callback", Trait.CALLS_BACK | Trait.PRINTS)
_row("debug_print", Trait.PRINTS)
_row("device_put reshard shard_map sharding_constraint", Trait.PLACES)

# Under JAX's upgrade flags, one primitive stands for these classes, and holds an instance.
_row("call_hi_primitive", Trait.NONE)
_row("RematTraced", _CALLS, "jaxpr policy prevent_cse in_tree", name="remat")
_DERIVED = "traced symbolic_zeros in_tree"
_row("CustomJVPTraced", _CALLS, _DERIVED, name="custom_jvp_call", rules=("jvp_rule",))
_row(
    "CustomVJPTraced",
    _CALLS,
    f"{_DERIVED} opt_remat with_logs generic_batching disallow_ref_accums",
    name="custom_vjp_call",
    rules=("fwd", "bwd", "remat_rules", "bwd_accums"),
)


@functools.cache
def _known_objects(has_sparse: bool) -> dict[Any, Facts]:
    """JAX exports most of these. The others are known by being defined in one of its modules."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    by_name: dict[str, Any] = {}
    for module in (*modules, jax.lax, primitives):
        for value in list(vars(module).values()):
            if isinstance(value, Primitive | type):
                by_name[value.name if isinstance(value, Primitive) else value.__name__] = value
    return {by_name[name]: facts for name, facts in _TABLE.items() if name in by_name}


_UNKNOWN = Facts()


def facts_of(equation: JaxprEqn) -> Facts:
    # That module is slow to import, and no program holds its primitives until the user has.
    known = _known_objects("jax.experimental.sparse" in sys.modules)
    facts = known.get(equation.primitive, _UNKNOWN)
    if facts.name == "call_hi_primitive":
        return known.get(type(equation.params.get("_prim")), _UNKNOWN)
    return facts


def name_of(equation: JaxprEqn) -> str:
    """Its name in the table, or "" if it is unknown."""
    return facts_of(equation).name


def has(equation: JaxprEqn, traits: Trait) -> bool:
    """Whether it has any of them."""
    return bool(traits & facts_of(equation).traits)


def parameters(equation: JaxprEqn) -> dict[str, Any]:
    if "_prim" not in equation.params or not has(equation, Trait.CALLS):
        return equation.params
    instance = equation.params["_prim"]
    held = instance.params | {"in_tree": instance.in_tree}
    return {k: v.jaxpr if isinstance(v, jax.stages.Traced) else v for k, v in held.items()}


def understood_name(equation: JaxprEqn) -> str:
    """`name_of`, for code that computes in JAX's place: "" if an unlisted parameter is set."""
    facts, given = facts_of(equation), parameters(equation)
    if any(value is not None and key not in facts.parameters for key, value in given.items()):
        return ""
    # The three plain precisions are one on a CPU, but an algorithm rounds the operands.
    is_algorithm = not isinstance(given.get("precision"), tuple | None)
    return "" if is_algorithm else facts.name


def types(equation: JaxprEqn) -> list[Any]:
    """Of the operands, and then the results."""
    return [atom.aval for atom in (*equation.invars, *equation.outvars)]


def shapes(equation: JaxprEqn) -> list[tuple[int, ...]]:
    return [getattr(each, "shape", ()) for each in types(equation)]
