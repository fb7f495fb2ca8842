"""Second-order minimization in JAX, by the modified filter retrospective trust-region method."""

from jmfrtr._exporting import register_pytrees as _register_pytrees
from jmfrtr._gltr import gltr
from jmfrtr._method import BTR, FTR, MFRTR, RTR, TUNED, Method
from jmfrtr._minimize import least_squares, minimize
from jmfrtr._multistart import multistart
from jmfrtr._optimizer import optimizer
from jmfrtr._plotting import plot_history
from jmfrtr._result import Info, Result, Status
from jmfrtr._solver import Solver
from jmfrtr._uncertainty import inverse_hessian, standard_errors

__version__ = "0.1.0"

_register_pytrees()

__all__ = [
    "BTR",
    "FTR",
    "MFRTR",
    "RTR",
    "TUNED",
    "Info",
    "Method",
    "Result",
    "Solver",
    "Status",
    "gltr",
    "inverse_hessian",
    "least_squares",
    "minimize",
    "multistart",
    "optimizer",
    "plot_history",
    "standard_errors",
]
