"""A tqdm bar that a compiled loop drives through host callbacks."""

import threading
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jmfrtr._loops import over_lanes
from jmfrtr._problem.problem import Problem
from jmfrtr._result import ConstrainedInfo


class _Bar:
    """Opens at the first report and closes at the last, since a program may run many times."""

    def __init__(self, description: str, unit: str) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("`progress=True` needs tqdm: pip install tqdm") from error
        self._open = lambda total: tqdm(total=total, desc=description, unit=unit)
        self._bar: Any = None
        self._lock = threading.Lock()  # each device reports from its own thread

    def show_iteration(self, nit: Any, maxiter: Any, running: Any, *figures: Any) -> None:
        with self._lock:
            bar = self._opened(maxiter)
            forms = zip(("f={:.6g}", "|g|={:.2g}", "violation={:.2g}"), figures, strict=False)
            bar.set_postfix_str(", ".join(form.format(float(v)) for form, v in forms), False)
            bar.update(int(nit) - bar.n)
            if not running:
                bar.total = bar.n
                self._close()

    def show_round(self, rounds: Any, least: Any, running: Any) -> None:
        self.show_iteration(rounds, 0, running, least)

    def add_finished(self, count: Any, total: Any) -> None:
        with self._lock:
            self._opened(total).update(int(count))
            if self._bar.n >= total:
                self._close()

    def _opened(self, total: Any) -> Any:
        if self._bar is None:
            self._bar = self._open(int(total) or None)
        return self._bar

    def _close(self) -> None:
        self._bar.close()
        self._bar = None


def iteration_bar(description: str = "minimize") -> Callable[[Problem, Any], None]:
    """To call after each iteration. Under `vmap` the one bar shows the largest of each figure."""
    bar = _Bar(description, "it")

    def report(problem: Problem, state: Any) -> None:
        figures = [state.info.fun, state.info.grad_norm]
        if isinstance(state.info, ConstrainedInfo):
            figures.append(state.info.violation)
        total = problem.maxiter * (0 if problem.counts_each_step else 1)
        arguments = state.nit, total, state.is_running, *figures
        jax.debug.callback(bar.show_iteration, *map(over_lanes, arguments))

    return report


def rounds_bar(mesh: Any) -> Callable[[Array, Array, Array], None]:
    """To call with the rounds so far, the least value, and whether the search goes on."""
    bar = _Bar("global_search", "round")

    def report(*figures: Array) -> None:
        def send() -> None:
            jax.debug.callback(bar.show_round, *map(over_lanes, figures))

        is_first = mesh is None or jax.lax.axis_index(mesh.axis_names) == 0
        jax.lax.cond(is_first, send, lambda: None)

    return report


def starts_bar(total: int) -> Callable[[Array], None]:
    """To call with the number of runs that have just finished."""
    bar = _Bar("multistart", "start")

    def report(count: Array) -> None:
        def send() -> None:
            jax.debug.callback(lambda count: bar.add_finished(count, total), count)

        jax.lax.cond(count > 0, send, lambda: None)

    return report
