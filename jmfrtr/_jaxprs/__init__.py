"""All that reads a jaxpr, a primitive or its parameters. Other parts use only the names below."""

from jmfrtr._jaxprs.cpu.kernels import fits_one_kernel, in_few_kernels
from jmfrtr._jaxprs.cpu.layout import laid_out
from jmfrtr._jaxprs.cpu.marks import is_for_host, is_shaped_for_cpu, tracing_for_host
from jmfrtr._jaxprs.fills import without_stored_fills
from jmfrtr._jaxprs.guards.singularities import guarded, has_singular_terms
from jmfrtr._jaxprs.guards.slopes import (
    Scaling,
    dropping,
    exact,
    is_zero,
    keeping_zeros,
    nan_unless,
)
from jmfrtr._jaxprs.host.attempts import Attempts, answered_on_host
from jmfrtr._jaxprs.host.runs import ask_host
from jmfrtr._jaxprs.patterns.jacobian import jacobian_pattern
from jmfrtr._jaxprs.patterns.reads import Dense
from jmfrtr._jaxprs.patterns.rules import is_mostly_zero
from jmfrtr._jaxprs.programs.captures import contents
from jmfrtr._jaxprs.programs.description import Description
from jmfrtr._jaxprs.programs.detaching import CallbackTable, detached
from jmfrtr._jaxprs.programs.program import Code, Program, is_program, trace_now
from jmfrtr._jaxprs.traced import Traced, pushes_through_custom_vjp, trace

__all__ = [
    "Attempts", "CallbackTable", "Code", "Dense", "Description", "Program", "Scaling", "Traced",
    "answered_on_host", "ask_host", "contents", "detached", "dropping", "exact",
    "fits_one_kernel", "guarded", "has_singular_terms", "in_few_kernels", "is_for_host",
    "is_mostly_zero", "is_program", "is_shaped_for_cpu", "is_zero", "jacobian_pattern",
    "keeping_zeros", "laid_out", "nan_unless", "pushes_through_custom_vjp", "trace", "trace_now",
    "tracing_for_host", "without_stored_fills",
]  # fmt: skip
