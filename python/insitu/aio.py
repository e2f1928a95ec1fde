"""The same API for `asyncio`: every call is awaited, and takes the arguments of its namesake in `insitu`.

    async with await insitu.aio.connect("http://localhost:7700/docs") as index:
        hits = await index.query({"text": "boundary layer", "field": "body"})
        async for record in index.scan(): ...

Each call runs on a worker thread, so the event loop is never blocked. Cancelling a task, as `asyncio.wait_for` does,
stops its call as Ctrl-C would. A cancelled write is applied whole or not at all.
"""

import asyncio
import functools
import itertools
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Concatenate, ParamSpec, TypeVar, final

import insitu
from insitu._insitu import Cancellation

__all__ = ["Index", "Server", "build", "connect", "create", "open"]

# The most calls on one index that run at once. Others wait their turn. Threads are started only as they are needed.
MAX_CONCURRENT_CALLS = 64
# How many records of a scan are handed from a worker thread to the event loop at a time.
RECORDS_PER_HANDOFF = 1000

_P = ParamSpec("_P")
_T = TypeVar("_T")


async def _run(executor: Executor | None, call: Callable[[], _T]) -> _T:
    """Run `call` on a thread. If the task is cancelled, stop the call, and wait until it has let go of its arguments."""
    cancellation, started = Cancellation(), threading.Event()

    def work() -> _T:
        started.set()
        return cancellation.run(call)

    running = asyncio.get_running_loop().run_in_executor(executor, work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        cancellation.cancel()
        # A call that has not started by now never reaches the engine, so there is nothing to wait for.
        if not started.is_set():
            running.cancel()
        await asyncio.gather(running, return_exceptions=True)
        raise


def _method(blocking: Callable[Concatenate[Any, _P], _T]) -> Callable[Concatenate[Any, _P], Coroutine[Any, Any, _T]]:
    @functools.wraps(blocking)
    async def method(self: Any, /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
        return await _run(self._executor, lambda: blocking(self.blocking, *arguments, **keywords))

    return method


def _opener(blocking: Callable[_P, insitu.Index]) -> Callable[_P, Coroutine[Any, Any, "Index"]]:
    @functools.wraps(blocking)
    async def function(*arguments: _P.args, **keywords: _P.kwargs) -> Index:
        return Index(await _run(None, lambda: blocking(*arguments, **keywords)))

    return function


@final
class Index:
    """An open index whose calls are awaited. `blocking` is the `insitu.Index` that it wraps."""

    def __init__(self, blocking: insitu.Index) -> None:
        self.blocking = blocking
        # Its threads end when this object is collected.
        self._executor = ThreadPoolExecutor(MAX_CONCURRENT_CALLS, "insitu-aio")

    upsert = _method(insitu.Index.upsert)
    set_attributes = _method(insitu.Index.set_attributes)
    update_attributes = _method(insitu.Index.update_attributes)
    add_field = _method(insitu.Index.add_field)
    attributes = _method(insitu.Index.attributes)
    facets = _method(insitu.Index.facets)
    count = _method(insitu.Index.count)
    delete = _method(insitu.Index.delete)
    get = _method(insitu.Index.get)
    contains = _method(insitu.Index.__contains__)
    compact = _method(insitu.Index.compact)
    export = _method(insitu.Index.export)
    backup = _method(insitu.Index.backup)
    tune = _method(insitu.Index.tune)
    verify = _method(insitu.Index.verify)
    info = _method(insitu.Index.info)
    close = _method(insitu.Index.close)

    async def search(self, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """See `insitu.Index.search`."""
        return await _run(self._executor, lambda: self.blocking.search(*arguments, **keywords))

    async def query(self, tree: Any) -> list[Any]:
        """See `insitu.Index.query`."""
        return await _run(self._executor, lambda: self.blocking.query(tree))

    async def scan(self, *arguments: Any, **keywords: Any) -> AsyncIterator[dict[str, Any]]:
        """See `insitu.Index.scan`. Iterate with `async for`."""
        records = await _run(self._executor, lambda: self.blocking.scan(*arguments, **keywords))
        count = min(keywords.get("page_size") or RECORDS_PER_HANDOFF, RECORDS_PER_HANDOFF)
        while some := await _run(self._executor, lambda: list(itertools.islice(records, count))):
            for record in some:
                yield record

    async def __aenter__(self) -> "Index":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        await self.close(wait=kind is None)


@final
class Server:
    """A server whose calls are awaited. It takes the arguments of `insitu.Server`."""

    def __init__(self, url: str, **connection: Any) -> None:
        self.blocking = insitu.Server(url, **connection)
        self._executor = None

    indexes = _method(insitu.Server.indexes)
    drop = _method(insitu.Server.drop)

    async def create(self, *arguments: Any, **keywords: Any) -> Index:
        """See `insitu.Server.create`."""
        return Index(await _run(None, lambda: self.blocking.create(*arguments, **keywords)))


build = _opener(insitu.build)
connect = _opener(insitu.connect)
create = _opener(insitu.create)
open = _opener(insitu.open)
