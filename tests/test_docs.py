"""Every Python example in the README and the docs runs, and each page's examples share names."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import jmfrtr
from tests.conftest import imported_nnx

ROOT = Path(__file__).parent.parent
RESULTS = jmfrtr.Result, OptimizeResult
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if page.name != "recipes.md"  # test_recipes.py runs those
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
}
WITH_NNX = [page for page, blocks in EXAMPLES.items() if "import nnx" in "".join(blocks)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(p, marks=pytest.mark.versions) if p in WITH_NNX else p for p in EXAMPLES]
)
@pytest.mark.usefixtures("lenient_promotion")
def test_examples_run_with_jax_defaults(page):
    if page in WITH_NNX:
        imported_nnx()
    names = {}
    with jax.enable_x64(False):
        exec("\n".join(EXAMPLES[page]), names)
    results = [value for value in names.values() if isinstance(value, RESULTS)]
    assert results
    assert all(np.all(result.success) for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("name", jmfrtr.__all__)
@pytest.mark.usefixtures("lenient_promotion")
def test_every_public_name_has_an_example_that_runs(name):
    names = {"jmfrtr": jmfrtr, "jax": jax, "jnp": jnp, "np": np}
    text = getattr(jmfrtr, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    with jax.enable_x64(False), np.printoptions(precision=4):  # float32 rounds 3 to 3.0000002
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_version_is_in_the_changelog_and_the_citation():
    assert f"## {jmfrtr.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert f"version: {jmfrtr.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_reference_covers_every_public_name_field_and_option():
    index = (ROOT / "docs/api.md").read_text()
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    for name in jmfrtr.__all__:
        assert f"`{name}`" in index and re.search(rf"^::: jmfrtr\S*\.{name}$", pages, re.M), name
    for each in jmfrtr.Method, jmfrtr.Info, jmfrtr.minimize, jmfrtr.global_search, jmfrtr.curve_fit:
        for name in inspect.signature(each).parameters:
            assert re.search(rf"^ +\**{name}: ", each.__doc__, re.M), name


def test_the_links_of_the_pages_outside_the_site_lead_somewhere():
    for page in ROOT.glob("*.md"):
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (ROOT / target).exists(), target
            if anchor:
                titles = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                ]


def test_importing_changes_no_setting_and_starts_no_back_end():
    script = """
import jax
before = dict(jax.config.values)
import jmfrtr
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
