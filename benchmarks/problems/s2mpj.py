"""CUTEst objectives in JAX, translated from the S2MPJ classes that optiprofiler installs.

S2MPJ (Gratton and Toint) keeps CUTEst's group structure: f is a sum of group functions, each of a
linear term plus weighted element functions. Here all elements of one type are evaluated together,
by running S2MPJ's scalar code for that type on arrays.
"""

import ast
import importlib
import importlib.util
import inspect
import pickle
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import CACHE


class Problem(NamedTuple):
    f: Callable[..., Any]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    c: Callable[..., Any] | None = None
    limits: tuple[np.ndarray, np.ndarray] | None = None


def library() -> Path:
    """The folder of S2MPJ, found without importing optiprofiler, which is slow."""
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ImportError("The CUTEst problems need optiprofiler: pip install '.[benchmarks]'")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def load(name: str, size_argument: str = "") -> Problem:
    """Translate a problem. The first load checks it against S2MPJ's own value and gradient."""
    source = library() / "src"
    sys.path += [p for p in (str(source), str(source / "python_problems")) if p not in sys.path]
    cached = CACHE / "s2mpj" / f"{name}-{size_argument}.pkl"
    if cached.exists():
        return _translate(pickle.loads(cached.read_bytes()))
    arguments = [int(size_argument)] if size_argument else []
    original = getattr(importlib.import_module(name), name)(*arguments)
    original.getglobs()
    problem = _translate(original)
    if problem.c is None:
        check_against(problem, lambda x: original.fgx(x.reshape(-1, 1)))
    else:
        _check_values(problem, original)
    cached.parent.mkdir(parents=True, exist_ok=True)
    cached.with_suffix(".part").write_bytes(pickle.dumps(original))
    cached.with_suffix(".part").rename(cached)
    return problem


def check_against(problem: Problem, value_and_grad: Callable[..., Any]) -> None:
    """Raise unless the problem matches a reference, near its start but off its symmetries."""
    x = _off_symmetries(problem.x0)
    _compare(value_and_grad(x), jax.jit(jax.value_and_grad(problem.f))(x), ("value", "gradient"))


def _check_values(problem: Problem, original: Any) -> None:
    x = np.clip(_off_symmetries(problem.x0), *problem.bounds)
    ours = jax.jit(lambda x: (problem.f(x), problem.c(x)))(x)
    _compare((original.fx(x[:, None]), original.cx(x[:, None])), ours, ("value", "constraint"))


def _off_symmetries(x: np.ndarray) -> np.ndarray:
    return x * (1 + 1e-3 * np.cos(np.arange(x.size))) + 1e-6


def _compare(reference: Any, ours: Any, names: tuple[str, ...]) -> None:
    for want, got, what in zip(reference, ours, names, strict=True):
        error = np.linalg.norm(np.ravel(want) - got) / (1e-9 + np.linalg.norm(np.ravel(want)))
        if not error <= 1e-6:
            raise ValueError(f"The {what} differs from the reference by {error:.1e}")


class _ArrayNumpy:
    """What `np` means inside a kernel: jax.numpy, with scratch arrays that can hold tracers."""

    @staticmethod
    def zeros(shape: Any) -> np.ndarray:
        return np.zeros(shape).astype(object)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


class _BranchesToWhere(ast.NodeTransformer):
    """Turn S2MPJ's conditional assignments into `where`, and drop its imports."""

    def visit_Import(self, node: ast.Import) -> None:
        return None

    def visit_If(self, node: ast.If) -> ast.AST:
        test = ast.unparse(node.test)
        if "nargout" in test:
            return self.generic_visit(node)
        (assignment,) = node.body
        assert isinstance(assignment, ast.Assign)
        name, value = ast.unparse(assignment.targets[0]), ast.unparse(assignment.value)
        return ast.parse(f"{name} = np.where({test}, {value}, locals().get('{name}', 0.0))").body[0]


def _kernel(original: Any, kind: str, parameters: str, members: list[int]) -> Callable[..., Any]:
    """The function of one element or group type, for all of its members at once."""
    source = textwrap.dedent(inspect.getsource(getattr(type(original), kind)))
    module = _BranchesToWhere().visit(ast.parse(source))
    module.body[0].decorator_list = []
    scope: dict[str, Any] = {
        "np": _ArrayNumpy(),
        "max": jnp.maximum,
        "min": jnp.minimum,
        "to_scalar": lambda v: v.flat[0] if isinstance(v, np.ndarray) and v.dtype == object else v,
    }
    exec(compile(ast.fix_missing_locations(module), kind, "exec"), scope)

    # The kernel is told that it is member 0, whose parameters are then arrays over the members.
    view = SimpleNamespace(**vars(original))
    rows = [_entry(original, parameters, member, ()) for member in members]
    if len(rows[0]):
        table = np.array([[np.nan if v is None else float(v) for v in row] for row in rows])
        setattr(view, parameters, [list(table.T)])
    return lambda argument: scope[kind](view, 1, argument, 0)


def _entry(original: Any, table: str, index: int, default: Any) -> Any:
    entries = getattr(original, table, ())
    return entries[index] if index < len(entries) and entries[index] is not None else default


def _linear_terms(original: Any, groups: list[int]) -> Callable[..., Any]:
    constants = np.array([float(np.ravel(_entry(original, "gconst", g, 0.0))[0]) for g in groups])
    matrix = np.zeros((len(groups), original.n))
    if hasattr(original, "A") and groups:
        given = original.A.toarray()
        missing = (max(max(groups) + 1 - len(given), 0), original.n - given.shape[1])
        matrix = np.pad(given, [(0, count) for count in missing])[groups]
    rows, columns = np.nonzero(matrix)
    if len(rows) > matrix.size / 8:
        return lambda x: matrix @ x - constants
    return lambda x: jnp.asarray(-constants).at[rows].add(matrix[rows, columns] * x[columns])


def _add_elements(original: Any, groups: list[int]) -> Callable[..., Any]:
    uses = [
        (row, int(element), float(_entry(original, "grelw", group, defaultdict(lambda: 1.0))[j]))
        for row, group in enumerate(groups)
        for j, element in enumerate(_entry(original, "grelt", group, ()))
    ]
    if not uses:
        return lambda arguments, x: arguments
    rows, elements, weights = (np.array(column) for column in zip(*uses, strict=True))
    by_kind = defaultdict(list)
    for element in np.unique(elements):
        by_kind[str(original.elftype[element])].append(element)
    position = {e: i for i, e in enumerate(e for members in by_kind.values() for e in members)}
    positions = np.array([position[element] for element in elements])
    kernels = [
        (
            _kernel(original, kind, "elpar", members),
            np.array([list(original.elvar[element]) for element in members], int),
        )
        for kind, members in by_kind.items()
    ]

    def add(arguments: jax.Array, x: jax.Array) -> jax.Array:
        values = []
        for kernel, variables in kernels:
            inputs = np.empty((variables.shape[1], 1), object)
            for j, column in enumerate(variables.T):
                inputs[j, 0] = x[column]
            values.append(jnp.broadcast_to(kernel(inputs), variables.shape[:1]))
        return arguments.at[rows].add(weights * jnp.concatenate(values)[positions])

    return add


def _groups(original: Any, groups: list[int]) -> Callable[..., Any]:
    """x ↦ a pair (rows, values) for each type of group."""
    linear_terms, add_elements = _linear_terms(original, groups), _add_elements(original, groups)
    scales = np.array([float(_entry(original, "gscale", group, 1.0) or 1.0) for group in groups])
    by_kind = defaultdict(list)
    for row, group in enumerate(groups):
        by_kind[str(_entry(original, "grftype", group, "TRIVIAL"))].append(row)
    kernels = {
        kind: _kernel(original, kind, "grpar", [groups[row] for row in rows])
        for kind, rows in by_kind.items()
        if kind != "TRIVIAL"
    }

    def values(x: jax.Array) -> Any:
        arguments = add_elements(linear_terms(x), x)
        for kind, rows in by_kind.items():
            chosen = arguments[np.array(rows)]
            yield rows, (kernels[kind](chosen) if kind in kernels else chosen) / scales[rows]

    return values


def _translate(original: Any) -> Problem:
    terms = _groups(original, [int(group) for group in getattr(original, "objgrps", ())])
    quadratic = original.H.toarray() if hasattr(original, "H") else None

    def f(x: jax.Array) -> Any:
        start = 0.0 if quadratic is None else 0.5 * x @ (quadratic @ x)
        return sum((jnp.sum(values) for _, values in terms(x)), start)

    def vectors(*names: str) -> Any:
        return tuple(np.ravel(getattr(original, name)).astype(float) for name in names)

    problem = Problem(f, *vectors("x0"), vectors("xlower", "xupper"))
    if not getattr(original, "m", 0):
        return problem
    constraints = _groups(original, [int(group) for group in original.congrps])

    def c(x: jax.Array) -> jax.Array:
        rows, values = zip(*constraints(x), strict=True)
        return jnp.concatenate(values)[np.argsort(np.concatenate(rows))]

    return problem._replace(c=c, limits=vectors("clower", "cupper"))
