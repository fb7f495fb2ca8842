"""Run measurements in pinned worker processes, into a CSV that a later run resumes."""

import argparse
import csv
import math
import multiprocessing
import os
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from tqdm import tqdm

from benchmarks import RESULTS

Row = dict[str, Any]
Measure = Callable[[str, str], Row]


def arguments(description: str | None, results: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--problems", nargs="+", help="only these (default: all)")
    parser.add_argument("--solvers", nargs="+", help="only these (default: all)")
    parser.add_argument("--output", type=Path, default=RESULTS / results, help="the CSV to fill in")
    parser.add_argument("--redo", action="store_true", help="measure again what the CSV has")
    return parser


def _serve(pipe: Connection, measure: Measure, cores: list[int], x64: bool) -> None:
    if cores:
        os.sched_setaffinity(0, cores)
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", x64)
    while True:
        try:
            task = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send(measure(*task))
        except Exception as error:
            pipe.send({"status": type(error).__name__})


class _Worker:
    """A process that is replaced when it hangs or dies."""

    def __init__(self, *settings: Any) -> None:
        self._settings, self._process, self._served = settings, None, 0

    def ask(self, task: tuple[str, str], timeout: float) -> Row:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, *self._settings))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(task)
            if self._pipe.poll(timeout):
                return self._pipe.recv()
            status = "hung"
        except (EOFError, ConnectionError):
            status = "crashed"
        self.stop()
        return {"status": status}

    def finish_problem(self) -> None:
        """A fresh process now and then frees the compiled programs."""
        self._served += 1
        if self._served % 25 == 0:
            self.stop()

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _chosen(names: Iterable[str], only: Sequence[str] | None) -> list[str]:
    return [name for name in names if only is None or name in only]


def run(
    measure: Measure,
    tasks: dict[str, Iterable[str]],
    columns: Sequence[str],
    options: argparse.Namespace,
    *,
    workers: int = 1,
    cores: int = 1,
    x64: bool = True,
    timeout: float = 90,
) -> pd.DataFrame:
    """`tasks` gives the solvers for each problem. Use one worker for anything that is timed."""
    if unknown := set(options.problems or ()) - set(tasks):
        raise SystemExit(f"Unknown problems: {sorted(unknown)}")
    os.environ.update(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE")  # GALAHAD asks for these
    os.environ.update(OMP_NUM_THREADS=str(cores), OPENBLAS_NUM_THREADS=str(cores))
    path, fields = options.output, ["problem", "solver", "status", *columns]
    wanted = {p: _chosen(tasks[p], options.solvers) for p in _chosen(tasks, options.problems)}
    kept = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    if options.redo:
        kept = [row for row in kept if row["solver"] not in wanted.get(row["problem"], ())]
    done = {(row["problem"], row["solver"]) for row in kept}
    pending: queue.SimpleQueue[list[tuple[str, str]]] = queue.SimpleQueue()
    for problem, solvers in wanted.items():
        if missing := [(problem, s) for s in solvers if (problem, s) not in done]:
            pending.put(missing)

    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    path.parent.mkdir(parents=True, exist_ok=True)
    lock, interrupted = threading.Lock(), threading.Event()
    with path.open("w", buffering=1) as file, tqdm(total=pending.qsize(), unit="problem") as bar:
        writer = csv.DictWriter(file, fields, lineterminator="\n")
        writer.writeheader()
        writer.writerows(kept)

        def work(index: int) -> None:
            worker = _Worker(measure, usable[index * cores :][:cores], x64)
            try:
                while not interrupted.is_set():
                    for task in pending.get_nowait():
                        row = {k: _short(v) for k, v in worker.ask(task, timeout).items()}
                        if interrupted.is_set():
                            return
                        with lock:
                            writer.writerow({"problem": task[0], "solver": task[1]} | row)
                    worker.finish_problem()
                    bar.update()
            except queue.Empty:
                pass
            finally:
                worker.stop()

        with ThreadPoolExecutor(workers) as pool:
            try:
                list(pool.map(work, range(workers)))
            finally:
                interrupted.set()
    return pd.read_csv(path)


def _short(value: Any) -> Any:
    return f"{value:.9g}" if isinstance(value, float) else value


def _clocked(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def timed_in_turns(
    calls: Sequence[Callable[[], Any]], budget: float
) -> list[tuple[Any, float, float]]:
    """For each call its output, its first time, and its best within about `budget` seconds.

    They take turns, so that a slow spell of the machine meets all alike.
    """
    firsts = list(map(_clocked, calls))
    best, spent = [math.inf] * len(calls), 0.0
    while spent < budget * len(calls):
        times = [_clocked(call)[1] for call in calls]
        best, spent = list(map(min, best, times)), spent + sum(times)
    return [(*first, warm) for first, warm in zip(firsts, best, strict=True)]


def timed(call: Callable[[], Any], budget: float = 0.1) -> tuple[Any, float, float]:
    return timed_in_turns([call], budget)[0]
