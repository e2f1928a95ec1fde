"""The asyncio client: its calls equal the blocking ones, leave the event loop free, and can be cancelled."""

import asyncio
import socket

import pytest

import insitu
from harness import clustered

ROWS = clustered(300)


def test_every_blocking_call_has_an_awaited_one():
    for blocking, awaited in ((insitu.Index, insitu.aio.Index), (insitu.Server, insitu.aio.Server)):
        assert {name for name in dir(blocking) if not name.startswith("_")} <= set(dir(awaited))


@pytest.mark.parametrize("where", ["local", "remote"])
def test_concurrent_calls_give_the_blocking_answers(where, tmp_path, serve):
    async def main():
        if where == "local":
            index = await insitu.aio.create(tmp_path / "index", 16)
        else:
            await (server := insitu.aio.Server(url := serve().url)).create("docs", 16)
            assert await server.indexes() == ["docs"]
            index = await insitu.aio.connect(f"{url}/docs")
        async with index:
            await asyncio.gather(*(index.upsert(range(at, at + 30), ROWS[at : at + 30]) for at in range(0, 300, 30)))
            assert await index.count() == 300 and await index.contains(299)
            answers = await asyncio.gather(*(index.query({"nearest": row, "k": 1}) for row in ROWS[:100]))
            assert [hits[0]["id"] for hits in answers] == list(range(100))
            assert ((await index.search(ROWS, 3))[0] == index.blocking.search(ROWS, 3)[0]).all()
            assert [record["id"] async for record in index.scan(page_size=64)] == list(range(300))
            with pytest.raises(KeyError):
                await index.get([300])
        with pytest.raises(ValueError, match="closed"):
            await index.count()

    asyncio.run(main())


def test_a_call_to_a_silent_server_leaves_the_loop_free_and_can_be_cancelled():
    async def main():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.setblocking(False)
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/docs"
            call = asyncio.create_task(insitu.aio.connect(url, timeout=3600))
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            with connection:
                assert not call.done()
                call.cancel()
                await asyncio.wait([call], timeout=60)
                assert call.cancelled()

    asyncio.run(main())


def test_a_cancelled_build_stops_and_leaves_nothing(tmp_path):
    async def main():
        call = asyncio.create_task(insitu.aio.build(tmp_path / "index", clustered(300_000, 64), effort="full"))
        while not any(tmp_path.iterdir()):
            assert not call.done()
            await asyncio.sleep(0.001)
        call.cancel()
        with pytest.raises(asyncio.CancelledError):
            await call
        assert not any(tmp_path.iterdir())

    asyncio.run(main())
