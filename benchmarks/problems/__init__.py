"""The test problems, by name."""

import csv
from pathlib import Path

from benchmarks.problems import s2mpj
from benchmarks.problems.s2mpj import Problem
from benchmarks.problems.supplement import SUPPLEMENT


def _table(name: str) -> dict[str, dict[str, str]]:
    with Path(__file__).with_name(name).open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


TABLE1 = _table("table1.csv")
# `best_f` is the lower of IPOPT's and SLSQP's values at a violation of at most 1e-6.
CONSTRAINED = _table("constrained.csv")


def paper_problem(name: str) -> Problem:
    """A problem of the paper's Table 1, at its size there, with any bounds dropped."""
    row = TABLE1[name]
    if name in SUPPLEMENT:
        return SUPPLEMENT[name](int(row["n"]))
    return s2mpj.load(row["s2mpj_name"], row["s2mpj_arg"])._replace(bounds=None)


def bounded_names() -> list[str]:
    """Every third of S2MPJ's bound-constrained problems, in the order of its index."""
    with (s2mpj.library() / "probinfo_python.csv").open() as file:
        return [row["problem_name"] for row in csv.DictReader(file) if row["ptype"] == "b"][::3]
