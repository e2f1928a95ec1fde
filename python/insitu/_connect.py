"""Indexes on a server or a cluster."""

import os
from typing import Any, Literal

from insitu import _insitu
from insitu._arguments import as_count
from insitu._index import Index

_Path = str | os.PathLike[str]


class Server:
    """A server at `http://HOST:PORT`, to make, list and drop its indexes. The other arguments are those of `connect`."""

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

    def _at(self, name: str) -> str:
        return f"{self._url}/{name.replace('%', '%25').replace('/', '%2F')}"

    def create(
        self,
        name: str,
        dim: int,
        dtype: Literal["u8", "i8", "f16", "f32"] = "f32",
        metric: Literal["l2", "cosine", "ip"] = "l2",
    ) -> Index:
        """Make an empty index unless one just like it is there, and connect to it."""
        return Index(_insitu.connect(self._at(name), self._connection, (as_count("dim", dim), dtype, metric)))

    def indexes(self) -> list[str]:
        """The names of its indexes."""
        return _insitu.indexes(self._url, self._connection)

    def drop(self, name: str) -> None:
        """Remove an index and all its vectors."""
        _insitu.drop_index(self._at(name), self._connection)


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

    `api_key` defaults to `INSITU_API_KEY`. `timeout` is the seconds that a request may take, with the retries that it
    gets while the server is overloaded or out of reach; a write that is sent again is applied once. `ca` is a PEM
    file to trust in place of the system's, and `identity` a certificate and its key for a server that asks for one.
    """
    server = Server(url, api_key=api_key, timeout=timeout, retry=retry, ca=ca, identity=identity)
    return Index(_insitu.connect(url, server._connection, None))
