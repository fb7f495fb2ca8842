"""One run on the host: its count of work, and its dealings with the user's code."""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive


class Unsuited(Exception):
    """The run is too long for the host, or needs XLA. Nothing has yet been seen of it."""


@dataclasses.dataclass
class Run:
    limit: float
    answer: Callable[..., Any] | None = None  # (question, *arrays) ↦ an array
    work: float = 0
    # Prints and logs wait for the end, so that a run which is given up repeats none of them.
    outputs: list[Callable[[], Any]] = dataclasses.field(default_factory=list)
    _errors: Any = dataclasses.field(default_factory=np.geterr)

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > self.limit:
            raise Unsuited("too much work")

    def foresee(self, work: float) -> None:
        if self.work + work > self.limit:
            raise Unsuited("too much work ahead")

    def ask(self, question: Hashable, shape: tuple[int, ...], arrays: Sequence[Any]) -> Any:
        assert self.answer is not None
        with np.errstate(**self._errors):
            return np.full(shape, self.answer(question, *map(np.array, arrays)), np.float64)[()]

    def execute(self, plan: Callable[..., Sequence[Any]], operands: Sequence[Any]) -> Any:
        token = _CURRENT.set(self)
        try:
            with np.errstate(all="ignore"):
                return plan(*operands)
        finally:
            _CURRENT.reset(token)


_CURRENT: contextvars.ContextVar[Run] = contextvars.ContextVar("run")
current_run = _CURRENT.get

question_p = Primitive("question")
question_p.def_abstract_eval(lambda *_, question, shape: jax.core.ShapedArray(shape, np.float64))


def ask_host(question: Hashable, shape: tuple[int, ...], *arrays: Array) -> Array:
    """In a program that only the host will run: what `Run.answer` says, in float64."""
    return question_p.bind(*arrays, question=question, shape=shape)
