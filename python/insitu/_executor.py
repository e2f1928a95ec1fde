"""Builds an index from several files, or at a store's URL, with the tasks spread over a `concurrent.futures.Executor`.

The native module plans the tasks and runs them. A task and its result are short `bytes`, and all data passes through
the store. This module only submits the tasks, waits for them, and submits a failed one again.
"""

import functools
import os
import queue
import re
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from insitu import _insitu

# How often a task is submitted before its failure fails the build.
MAX_ATTEMPTS = 3


def is_url(path: object) -> bool:
    return isinstance(path, str) and re.match(r"[A-Za-z0-9]+://", path) is not None


def _paths_in(value: object) -> list[str] | None:
    """The paths or URLs that `value` is one or a list of. None if it is anything else, such as a list of vectors."""
    items: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    are_paths = all(isinstance(item, str | os.PathLike) for item in items)
    return [os.fspath(item) for item in items] if are_paths else None


def is_distributed(path: object, source: object, executor: Executor | None) -> bool:
    """Whether these arguments of `insitu.build` are for `build_from_files`."""
    is_list = isinstance(source, list | tuple) and bool(_paths_in(source))
    return executor is not None or is_list or is_url(path) or is_url(source)


def as_files(source: object) -> list[str]:
    files = _paths_in(source)
    if files is None:
        raise ValueError("a build with an executor or at a URL takes files; save the vectors with numpy.save first")
    return files


def _companions(name: str, value: object, count: int) -> Sequence[str | None]:
    """The file of ids or of attributes for each of `count` files of vectors."""
    if value is None or isinstance(value, bool):
        return [None] * count
    files = _paths_in(value)
    if files is None or len(files) != count:
        raise ValueError(f"in this build, {name} must be a list of files: one for each of the {count} files of vectors")
    return files


def build_from_files(
    path: str, files: list[str], ids: object, attributes: object, settings: dict[str, Any], executor: Executor | None
) -> int:
    """Build an index at `path`, a folder or a store's URL, and return how many lists it has."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
    companions = _companions("ids", ids, len(files)), _companions("attributes", attributes, len(files))
    run_stage = None if executor is None else functools.partial(_run_stage, executor)
    inputs = list(zip(files, *companions, strict=True))
    return _insitu.build_from_files(path, inputs, attributes is not False, settings, run_stage)


def run_build_task(task: bytes, attempt: int) -> bytes:
    """Run a task on a worker. `attempt` keeps an executor that caches by arguments, as Dask does, from reusing a failure."""
    return _insitu.run_task(task)


def _run_stage(executor: Executor, stage: str, tasks: list[bytes]) -> list[bytes]:
    """Run all `tasks`, and return their results in order. If one fails for good, the others are cancelled."""
    running: dict[Future[bytes], tuple[int, int]] = {}
    finished: queue.SimpleQueue[Future[bytes]] = queue.SimpleQueue()
    results = [b""] * len(tasks)

    def submit(number: int, attempt: int) -> None:
        future = executor.submit(run_build_task, tasks[number], attempt)
        if not isinstance(future, Future):
            future.cancel()
            raise TypeError("executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor()")
        running[future] = number, attempt
        future.add_done_callback(finished.put)

    try:
        for number in range(len(tasks)):
            submit(number, 1)
        while running:
            number, attempt = running.pop(future := finished.get())
            error = CancelledError("the executor cancelled it") if future.cancelled() else future.exception()
            if error is None:
                results[number] = future.result()
            elif attempt < MAX_ATTEMPTS and _may_pass_next_time(error):
                submit(number, attempt + 1)
            elif isinstance(error, ValueError | OSError) or not isinstance(error, Exception):
                raise error
            else:
                raise RuntimeError(f"the build failed while {stage}: {type(error).__name__}: {error}") from error
    finally:
        for future in running:
            future.cancel()
    return results


def _may_pass_next_time(error: BaseException) -> bool:
    """False for bad input, an interrupt, and an executor that takes no more tasks."""
    is_bad_input = isinstance(error, ValueError) and not isinstance(error, _insitu.DamagedIndexError)
    return isinstance(error, Exception) and not is_bad_input and not isinstance(error, BrokenExecutor)
