"""A compiled program asks questions, and the thread that started it answers them.

The program runs on a thread of its own. So the user's functions run where SciPy would run them:
under the caller's settings, within reach of Ctrl-C, and free to raise or to call JAX.
"""

import contextvars
import functools
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np
from jax import Array

# A program holds only a run's number, so that one program serves every run.
_RUNS: dict[int, SimpleQueue[Any]] = {}
_NUMBERS = itertools.count()
_LOCK = threading.Lock()
_DEPTH = contextvars.ContextVar("solves within solves", default=0)


def ask(run: Array, question: Any, shape: tuple[int, ...], *arrays: Array) -> Array:
    """Within the program: the answer to a question, or NaN once the run has been abandoned."""
    # Imported here, so that a release that moves it can still import this package.
    from jax.experimental.buffer_callback import buffer_callback

    # `pure_callback` would round to float32 on XLA's threads, and can deadlock as it copies.
    def relay(context: Any, out: Any, run: Any, *buffers: Any) -> None:
        reply: SimpleQueue[Any] = SimpleQueue()
        with _LOCK:
            if (questions := _RUNS.get(int(np.asarray(run)))) is None:
                reply.put(np.nan)
            else:
                questions.put((reply, question, [np.asarray(b).copy() for b in buffers]))
        np.asarray(out)[...] = reply.get()

    result = jax.ShapeDtypeStruct(shape, np.float64)
    return buffer_callback(relay, result, vmap_method="sequential")(run, *arrays)


def serve(program: Callable[..., Any], inputs: Any, answer: Callable[..., Any]) -> Any:
    """`program(run, inputs)` in float64, with `answer(question, *arrays)` behind each `ask`."""
    run, outcome = next(_NUMBERS) % 2**31, Future[Any]()
    questions: SimpleQueue[Any] = SimpleQueue()
    reply: SimpleQueue[Any] = SimpleQueue()

    def work() -> None:
        try:
            outcome.set_result(_execute(program, device, np.int32(run), inputs))
        except BaseException as error:
            outcome.set_exception(error)
        questions.put(None)

    with _LOCK:
        device = _device(depth := _DEPTH.get())
    try:
        _DEPTH.set(depth + 1)
        _RUNS[run] = questions
        threading.Thread(target=work, name="jmfrtr").start()
        while (request := questions.get()) is not None:
            reply, question, arrays = request
            reply.put(answer(question, *arrays))
    finally:
        _DEPTH.set(depth)
        with _LOCK:
            _RUNS.pop(run, None)
        reply.put(np.nan)
        while not questions.empty():
            if (request := questions.get()) is not None:
                request[0].put(np.nan)
    return outcome.result()


@functools.cache
def _device(depth: int) -> Any:
    """A CPU with its own threads. A program holds one while it waits for an answer.

    Were it one of JAX's, an answer that needs JAX would wait forever on a machine with one core.
    For the same reason, a solve within a solve has another.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    except (ImportError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices(backend="cpu")[0]
    return client.local_devices()[0]


def _execute(program: Callable[..., Any], device: Any, *inputs: Any) -> Any:
    with jax.enable_x64(True), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return jax.tree.map(np.array, program(*jax.device_put(inputs, device)))
