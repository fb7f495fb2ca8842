"""Hints to the compiler. None changes a result beyond rounding, and each may be the identity.

This is the only file that imports the package `cpu`.
"""

from jmfrtr._plumbing.cpu.kernels import fits_one_kernel, in_few_kernels
from jmfrtr._plumbing.cpu.layout import laid_out
from jmfrtr._plumbing.cpu.marks import computed_once

__all__ = ["computed_once", "fits_one_kernel", "in_few_kernels", "laid_out"]
