"""The client, for code with no event loop. A thread runs one for it, and any thread may use it."""

import asyncio
import atexit
import functools
import os
import threading
from collections.abc import Awaitable, Iterator, Sequence
from typing import Self, TypeVar, Unpack

from . import _client, _connection
from ._client import Terms
from ._messages import Body, Entry, Receipt, Reply

T = TypeVar("T")

_starting = threading.Lock()


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="trunkline", daemon=True).start()
    return loop


def _wait(work: Awaitable[T]) -> T:
    async def result() -> T:
        return await work

    with _starting:
        loop = _loop()
    future = asyncio.run_coroutine_threadsafe(result(), loop)
    try:
        return future.result()
    finally:
        # After Ctrl-C, this withdraws it.
        future.cancel()


class Connection:
    """As `trunkline.Connection`."""

    def __init__(self, inner: _connection.Connection) -> None:
        self._inner = inner

    def read(self) -> bytes:
        return _wait(self._inner.read())

    def write(self, data: Body) -> None:
        _wait(self._inner.write(data))

    def write_eof(self) -> None:
        _loop().call_soon_threadsafe(self._inner.write_eof)

    def close(self) -> None:
        _wait(self._inner.close())

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        _wait(self._inner.__aexit__(kind, error, trace))


class Client:
    """As `trunkline.Client`. To serve, use `trunkline.worker`."""

    def __init__(self, inner: _client.Client) -> None:
        self._inner = inner

    def call(self, to: str, body: Body = b"", **terms: Unpack[Terms]) -> Reply:
        return _wait(self._inner.call(to, body, **terms))

    def send(self, to: str, body: Body = b"", **terms: Unpack[Terms]) -> Receipt:
        return _wait(self._inner.send(to, body, **terms))

    def open(self, to: str, greeting: Body = b"", **terms: Unpack[Terms]) -> Connection:
        return Connection(_wait(self._inner.open(to, greeting, **terms)))

    def alarm(self, to: str, code: int) -> None:
        _wait(self._inner.alarm(to, code))

    def replay(
        self, name: str, *, after: int | None = None, follow: bool = False
    ) -> Iterator[Entry]:
        entries = self._inner.replay(name, after=after, follow=follow)
        while entry := _wait(anext(entries, None)):
            yield entry

    def close(self) -> None:
        _wait(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    servers: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    ca: str | os.PathLike[str] | None = None,
) -> Client:
    """As `trunkline.connect`."""
    return Client(_wait(_client.connect(servers, token=token, ca=ca)))


_connecting = threading.Lock()


@functools.cache
def _default() -> Client:
    client = connect()
    atexit.register(client.close)
    return client


def call(to: str, body: Body = b"", **terms: Unpack[Terms]) -> Reply:
    """Makes a call, through one client that connects as the environment says."""
    with _connecting:
        client = _default()
    return client.call(to, body, **terms)


def send(to: str, body: Body = b"", **terms: Unpack[Terms]) -> Receipt:
    """Sends one way, through the same client as `call`."""
    with _connecting:
        client = _default()
    return client.send(to, body, **terms)


# A forked child has neither the thread nor the stream.
os.register_at_fork(after_in_child=_loop.cache_clear)
os.register_at_fork(after_in_child=_default.cache_clear)
