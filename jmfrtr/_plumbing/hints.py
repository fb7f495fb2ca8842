"""Hints to the compiler. None changes a result beyond rounding, and each may be the identity.

This is the only file that imports the package `cpu`.
"""

from jmfrtr._plumbing.cpu.kernels import fits_one_kernel, in_few_kernels
from jmfrtr._plumbing.cpu.layout import laid_out
from jmfrtr._plumbing.cpu.marks import computed_once, is_for_host, sets_marks, tracing_for_host

__all__ = [
    "computed_once",
    "fits_one_kernel",
    "in_few_kernels",
    "is_for_host",
    "is_shaped_for_cpu",
    "laid_out",
    "tracing_for_host",
]


def is_shaped_for_cpu() -> bool:
    return is_for_host() or sets_marks()
