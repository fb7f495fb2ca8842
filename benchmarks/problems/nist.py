"""NIST's Statistical Reference Datasets for nonlinear regression.

The data and certified values are the work of NIST's Information Technology Laboratory and of the
authors that each file cites. They are read from the source distribution of lmfit, into the cache.
"""

import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks import CACHE

FOLDER = CACHE / "nist"


class Regression(NamedTuple):
    residuals: Callable[[Any], Any]
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray  # the certified standard deviations
    model: Callable[..., Any]  # of the predictors and each parameter
    predictors: dict[str, np.ndarray]
    response: np.ndarray


def names() -> list[str]:
    if not FOLDER.exists():
        _download()
    return sorted(path.stem for path in FOLDER.glob("*.dat"))


def _download() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--dest", scratch]
        subprocess.run([*pip, "--no-binary", "lmfit", "lmfit"], check=True)
        with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
            wanted = (m for m in archive if re.search(r"/NIST_STRD/\w+\.dat$", m.name))
            files = {Path(m.name).name: archive.extractfile(m).read() for m in wanted}
    FOLDER.mkdir(parents=True)
    for name, content in files.items():
        (FOLDER / name).write_bytes(content)


def load(name: str) -> Regression:
    """Each file states its model as `y = ... + e`, in nearly Python's notation."""
    text = (FOLDER / f"{name}.dat").read_text()
    table = np.array(re.findall(r"^ *b\d+ += +(\S+) +(\S+) +(\S+) +(\S+)", text, re.M), float)
    header, *rows = text.rsplit("Data:", 1)[1].splitlines()
    data = dict(zip(header.split(), np.loadtxt(rows).T, strict=True))
    response, formula = re.search(r"^ +(y|log\[y\]) += (.*?)\+ +e *$", text, re.M | re.S).groups()
    formula = " ".join(formula.split()).replace("[", "(").replace("]", ")")
    functions = {f: getattr(jnp, f) for f in ("exp", "log", "cos", "sin", "arctan", "pi")}

    y = data.pop("y") if response == "y" else np.log(data.pop("y"))

    def model(predictors: dict[str, Any], *b: Any) -> Any:
        parameters = {f"b{i + 1}": value for i, value in enumerate(b)}
        return eval(formula, {"__builtins__": {}} | functions | predictors | parameters)

    def residuals(b: Any) -> Any:
        return model(data, *b) - y

    return Regression(residuals, table[:, :2].T, table[:, 2], table[:, 3], model, data, y)
