"""The package's imports run one way, as docs/architecture.md lists them."""

import ast
import re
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


def test_only_the_hints_import_the_cpu_package():
    cpu = ("_plumbing", "cpu")
    users = {source for source, target in imports() if target[:2] == cpu and source[:2] != cpu}
    assert users == {("_plumbing", "hints")}
