"""Threads, through joblib, that never oversubscribe an outer parallel search."""

import math
import multiprocessing
import operator
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cache
from typing import TypeVar

import ducc0
import numpy as np
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")

_SECONDS_BETWEEN_LINES = 30
_blas_lock = threading.Lock()
_blas_restorers: list[Callable[[], None]] = []


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _serial_blas() -> Iterator[None]:
    # The limit is process-wide. Stacking the limits, whichever thread leaves first,
    # makes the last one out restore the user's own setting.
    with _blas_lock:
        limit = _thread_pools().limit(limits=1, user_api="blas")
        _blas_restorers.append(limit.restore_original_limits)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_restorers.pop()()


def count_threads(n_jobs: int | None) -> int:
    """Return the threads to use, given what an enclosing joblib call leaves."""
    backend, configured = get_active_backend()
    n_jobs = int(configured or 1) if n_jobs is None else n_jobs  # by parallel_config
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be None, a positive integer, or -1 for all cores, "
            f"not {n_jobs!r}."
        )
    wanted = int(n_jobs) if n_jobs > 0 else max(cpu_count() + 1 + int(n_jobs), 1)
    if not backend.nesting_level and "Dask" not in type(backend).__name__:
        return wanted
    owns_process = (
        multiprocessing.parent_process() is not None
        and threading.current_thread() is threading.main_thread()
    )
    # joblib gives each worker process its share of the cores in these variables, but
    # hands on unchanged any that the user exported. The least of them is the share.
    given = (os.environ.get(name, "") for name in backend.MAX_NUM_THREADS_VARS)
    share = min((int(text) for text in given if text.isdigit()), default=1)
    return min(wanted, max(share, 1)) if owns_process else 1


class _SignallingThreads(ThreadingBackend):
    """joblib looks for results only every 10 ms, as long as a small stage takes."""

    def __init__(self) -> None:
        super().__init__(nesting_level=get_active_backend()[0].nesting_level)
        self.ended = threading.Semaphore(0)

    def batch_completed(self, batch_size: int, duration: float) -> None:
        self.ended.release()


def _on_threads(work: Callable[[], None], n_threads: int) -> None:
    """Call `work` once on each of joblib's threads."""
    backend, errors = _SignallingThreads(), list[BaseException]()
    if backend.effective_n_jobs(n_threads) == 1:  # by JOBLIB_MULTIPROCESSING=0
        return work()

    def call() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)

    pool = Parallel(n_threads, backend=backend, batch_size=1, return_as="generator")
    calls = pool(delayed(call)() for _ in range(n_threads))
    for _ in range(n_threads):
        backend.ended.acquire()
        if errors:
            raise errors[0]
    list(calls)


class Progress:
    """A bar on a terminal. In a log, a line at the start and then one now and then."""

    def __init__(self, label: str, total: int, verbose: bool) -> None:
        self._label, self._total, self._done = label, total, 0
        self._bar, self._next_line = None, math.inf
        if verbose and total:
            if sys.stderr.isatty() or "ipykernel" in sys.modules:
                self._bar = tqdm(total=total, desc=label, leave=False)
            else:
                self._line(label)

    def _line(self, text: str) -> None:
        self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
        print(text, file=sys.stderr, flush=True)

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        elif time.monotonic() >= self._next_line:
            self._line(f"{self._label}: {self._done} of {self._total}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def progress(
    tasks: Iterable[Task], label: str, verbose: bool, total: int | None = None
) -> Iterator[Task]:
    """Yield the tasks, and show how many are done."""
    count = operator.length_hint(tasks) if total is None else total
    with closing(Progress(label, count, verbose)) as shown:
        for task in tasks:
            yield task
            shown.advance()


class Workers:
    """Runs the tasks of one stage on `n_jobs` threads, with a bar if `verbose`."""

    def __init__(self, n_jobs: int | None = None, verbose: bool = False) -> None:
        self.threads = count_threads(n_jobs)
        self.verbose = verbose

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str
    ) -> list[Result]:
        """Call `function(task)` for each task, and return the results in order."""
        return self._run(lambda task, _: function(task), tasks, label, len(tasks))

    def map_bands(
        self, function: Callable[[int], Result], sizes: Mapping[int, int], label: str
    ) -> dict[int, Result]:
        """Call `function(band)` for each band in `sizes`, the largest first."""
        order = sorted(sizes, key=lambda band: -sizes[band])
        results = dict(zip(order, self.map(function, order, label), strict=True))
        return {band: results[band] for band in sizes}

    def map_transforms(
        self,
        function: Callable[[Task, int], Result],
        tasks: Sequence[Task],
        label: str,
        in_turn: bool = False,
    ) -> list[Result]:
        """Call `function(task, threads)` for tasks of about equal cost.

        The last tasks, which would leave threads idle, run one at a time and share
        the threads inside their transforms. With `in_turn`, all do.
        """
        n_pooled = max(len(tasks) - (len(tasks) % self.threads or 1), 0)
        n_pooled *= not in_turn
        if ducc0.misc.thread_pool_size() < min(self.threads, cpu_count()):
            n_pooled = len(tasks)  # OMP_NUM_THREADS has capped the threads inside
        return self._run(function, tasks, label, n_pooled)

    def _run(
        self,
        function: Callable[[Task, int], Result],
        tasks: Sequence[Task],
        label: str,
        n_pooled: int,
    ) -> list[Result]:
        results: dict[int, Result] = {}
        # Whichever thread is free first starts on the last tasks, as one batch.
        last = range(n_pooled, len(tasks))
        pending = [(last, self.threads)] if last else []
        pending += [(range(i, i + 1), 1) for i in reversed(range(n_pooled))]
        shown = Progress(label, len(tasks), self.verbose)

        def drain() -> None:
            while True:
                try:
                    batch, threads = pending.pop()
                except IndexError:
                    return
                for index in batch:
                    results[index] = function(tasks[index], threads)
                    shown.advance()

        try:
            with _serial_blas():
                n_threads = min(self.threads, len(pending))
                if n_threads > 1:
                    _on_threads(drain, n_threads)
                drain()
        finally:
            pending.clear()  # after an error or Ctrl-C, stop the other threads too
            shown.close()
        return [results[index] for index in range(len(tasks))]
