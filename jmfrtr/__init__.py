"""Second-order minimization in JAX, by the modified filter retrospective trust-region method."""

from jmfrtr._entry.exporting import register_pytrees as _register_pytrees
from jmfrtr._entry.global_search import SearchResult, global_search
from jmfrtr._entry.gltr import gltr
from jmfrtr._entry.minimize import minimize
from jmfrtr._entry.multistart import multistart
from jmfrtr._entry.optimizer import optimizer
from jmfrtr._entry.pickles import register_first_names as _register_first_names
from jmfrtr._entry.root import root
from jmfrtr._entry.solver import Solver
from jmfrtr._entry.sparsity import find_sparsity
from jmfrtr._entry.uncertainty import inverse_hessian, standard_errors
from jmfrtr._fitting.curve_fit import curve_fit
from jmfrtr._fitting.losses import least_squares
from jmfrtr._fitting.plot import plot_fit
from jmfrtr._fitting.profile import profile_intervals
from jmfrtr._method import BTR, FTR, LIGHT, MFRTR, RTR, TUNED, Method
from jmfrtr._problem.constraints import Constraint
from jmfrtr._reporting.plotting import plot_history, plot_minima
from jmfrtr._result import Info, Result, Status
from jmfrtr._scipy.method import scipy_method
from jmfrtr._search.minima import Minima

__version__ = "0.5.0"

_register_pytrees()
_register_first_names()

__all__ = [
    "BTR",
    "FTR",
    "LIGHT",
    "MFRTR",
    "RTR",
    "TUNED",
    "Constraint",
    "Info",
    "Method",
    "Minima",
    "Result",
    "SearchResult",
    "Solver",
    "Status",
    "curve_fit",
    "find_sparsity",
    "global_search",
    "gltr",
    "inverse_hessian",
    "least_squares",
    "minimize",
    "multistart",
    "optimizer",
    "plot_fit",
    "plot_history",
    "plot_minima",
    "profile_intervals",
    "root",
    "scipy_method",
    "standard_errors",
]
