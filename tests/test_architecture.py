"""The package keeps to what docs/architecture.md says of its parts."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import jmfrtr

PACKAGE = Path(jmfrtr.__file__).parent
ARCHITECTURE = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
# From the top down.
LAYERS = re.findall(r"^\| `(_\w+)` \|", ARCHITECTURE, re.M)


def imports():
    """Pairs of a file and a module of the package that it imports, each as a tuple of names."""
    for path in PACKAGE.rglob("*.py"):
        source = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = ((prefix + alias.name).split(".") for alias in node.names)
                yield from ((source, tuple(name[1:])) for name in names if name[0] == "jmfrtr")


def test_every_part_is_listed_and_imports_only_from_below():
    parts = {path.stem for path in PACKAGE.glob("_[a-z]*")}
    assert parts == set(LAYERS)
    for source, target in imports():
        if source != ("__init__",):
            assert LAYERS.index(source[0]) <= LAYERS.index(target[0]), (source, target)


def words_in(path):
    """The names, attributes and imported modules of a file."""
    for node in ast.walk(ast.parse(path.read_text())):
        yield from (getattr(node, field, None) or "" for field in ("id", "attr", "module"))
        if isinstance(node, ast.alias):
            yield node.name


def files_with(pattern, *parts):
    paths = (path for part in parts for path in (PACKAGE / part).rglob("*.py"))
    found = (path for path in paths if any(re.search(pattern, word) for word in words_in(path)))
    return {path.relative_to(PACKAGE).parts for path in found}


def test_only_one_folder_reads_jaxprs():
    internals = r"^(?!jmfrtr).*[jJ]axpr|^(eqns|primitive|invars|outvars|in_avals|out_avals)$"
    readers = files_with(rf"{internals}|^jax\.(extend|interpreters)", ".")
    assert {parts[0] for parts in readers} == {"_jaxprs"}
    assert not files_with(r"\b_src\b", ".")


def test_the_other_parts_use_only_the_names_that_it_exports():
    for source, target in imports():
        if source[0] != "_jaxprs" == target[0]:
            assert len(target) == 2 and target[1] in jmfrtr._jaxprs.__all__, source


def test_only_the_table_reads_the_name_of_a_primitive():
    assert not [path for path in PACKAGE.rglob("*.py") if "primitive.name" in path.read_text()]


def test_the_methods_say_nothing_to_the_compiler():
    hints = r"^(in_few_kernels|laid_out|\w+_kernel|is_for_host|vary\w*|optimization_barrier|cond)$"
    assert not files_with(hints, "_core", "_constrained", "_roots")


def test_all_that_the_package_imports_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["plot"] + extras["progress"]
    text = "\n".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    lines = re.findall(r"^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*( as \w+)?$)", text, re.M)
    imported = {first or second for first, second, _ in lines}
    imported -= {*sys.stdlib_module_names, "jmfrtr"}
    assert imported <= {re.match(r"\w+", line)[0] for line in declared}
