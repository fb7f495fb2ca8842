"""Let pickle find each class under the module name that the first release gave it."""

import sys
import types

from jmfrtr._entry import gltr, multistart, stored
from jmfrtr._tracing import variables

_MODULES = {
    stored: "_filter _lanczos _optimizer _radius _scaling _solver _state _subproblem _tridiagonal "
    "_watch",
    gltr: "_gltr",
    multistart: "_multistart",
    variables: "_variables",
}


def register_first_names() -> None:
    for module, names in _MODULES.items():
        for name in names.split():
            alias = sys.modules[f"jmfrtr.{name}"] = types.ModuleType(f"jmfrtr.{name}")
            vars(alias).update((k, v) for k, v in vars(module).items() if isinstance(v, type))
