"""Hints to the compiler. None changes a result beyond rounding, and each may be the identity.

This is the only file that imports the package `cpu`.
"""

from jmfrtr._plumbing.cpu.kernels import fits_one_kernel, in_few_kernels
from jmfrtr._plumbing.cpu.layout import laid_out
from jmfrtr._plumbing.cpu.marks import computed_once
from jmfrtr._plumbing.cpu.marks import sets_marks as is_shaped_for_cpu

__all__ = ["computed_once", "fits_one_kernel", "in_few_kernels", "is_shaped_for_cpu", "laid_out"]
