"""The client for indexes on a server or a cluster: `connect` and `Server`."""

import os
from typing import Any, Literal

from insitu import _insitu
from insitu._arguments import Indexed, as_count, as_json
from insitu._fields import Fields, as_declarations
from insitu._index import Index

_Path = str | os.PathLike[str]


class Server:
    """A server at `http://HOST:PORT`, to create, list and drop indexes. The keyword arguments are as for `connect`."""

    def __init__(
        self,
        url: str,
        *,
        api_key: str | None = None,
        timeout: float = 60,
        retry: bool = True,
        ca: _Path | None = None,
        identity: tuple[_Path, _Path] | None = None,
    ) -> None:
        self._url = url.rstrip("/")
        self._connection: dict[str, Any] = {
            "api_key": api_key or os.environ.get("INSITU_API_KEY") or None,
            "timeout": float(timeout),
            "retry": bool(retry),
            "ca": ca or os.environ.get("INSITU_CA") or None,
            "identity": identity,
        }

    def _index_url(self, name: str) -> str:
        return f"{self._url}/{name.replace('%', '%25').replace('/', '%2F')}"

    def create(
        self,
        name: str,
        dim: int,
        dtype: Literal["u8", "i8", "f16", "f32"] = "f32",
        metric: Literal["l2", "cosine", "ip"] = "l2",
        *,
        id_type: Literal["int", "str"] = "int",
        fields: Fields | None = None,
        indexed: Indexed = "all",
    ) -> Index:
        """Create an empty index, as `insitu.create` does, and connect to it. An existing one that is alike is reused."""
        shape = (as_count("dim", dim), dtype, metric, id_type, as_json("indexed", indexed), as_declarations(fields))
        return Index(_insitu.connect(self._index_url(name), self._connection, shape))

    def indexes(self) -> list[str]:
        """The names of the server's indexes."""
        return _insitu.indexes(self._url, self._connection)

    def drop(self, name: str) -> None:
        """Remove an index and all its vectors."""
        _insitu.drop_index(self._index_url(name), self._connection)


def connect(
    url: str,
    *,
    api_key: str | None = None,
    timeout: float = 60,
    retry: bool = True,
    ca: _Path | None = None,
    identity: tuple[_Path, _Path] | None = None,
) -> Index:
    """Connect to the index at `http://HOST:PORT/NAME`, or the same with `https`.

    `api_key` defaults to `INSITU_API_KEY`. `timeout` is the limit in seconds for one request, including its retries
    while the server is overloaded or unreachable. A write that is retried is applied only once. `ca` is a PEM file
    of certificate authorities to trust in place of the system's. `identity` is a client certificate and its private
    key, for a server that asks for one.
    """
    server = Server(url, api_key=api_key, timeout=timeout, retry=retry, ca=ca, identity=identity)
    return Index(_insitu.connect(url, server._connection, None))
