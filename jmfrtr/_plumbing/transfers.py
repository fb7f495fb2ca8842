"""Let an eager call run under `jax.transfer_guard`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def allowing_transfers(function: Callable[P, T]) -> Callable[P, T]:
    """Our options and constants are numbers on the host, which the user cannot move."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.transfer_guard("allow"):
            return function(*arguments, **keywords)

    return wrapped
