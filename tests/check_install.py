"""Install from a wheel and from git, and run the README's first example outside the checkout."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]

with tempfile.TemporaryDirectory() as scratch:

    def run(*command):
        return subprocess.run(
            command, cwd=scratch, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "venv", "venv")
    python = f"{scratch}/venv/bin/python"
    run(python, "-m", "pip", "wheel", "-q", "--no-deps", ROOT)
    for source in (next(Path(scratch).glob("*.whl")), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "-q", source)
        assert list(Path(scratch).glob("venv/lib/*/site-packages/jmfrtr/py.typed"))
        assert "CONVERGED" in run(python, "-I", "-c", example)
        run(python, "-m", "pip", "uninstall", "-qy", "jmfrtr")
print("The wheel and the git install both run the README's first example.")
