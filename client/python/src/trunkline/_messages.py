"""What a program is given."""

from collections.abc import Mapping
from dataclasses import dataclass

Body = bytes | bytearray | memoryview | str
Headers = Mapping[str, str]


def encoded(body: Body) -> bytes:
    if isinstance(body, bytes):
        return body
    if isinstance(body, str):
        return body.encode()
    if isinstance(body, bytearray | memoryview):
        return bytes(body)
    raise TypeError(f"a body is bytes or str, not {type(body).__name__}; try json.dumps")


def size_of(body: bytes, headers: Headers) -> int:
    """What a message counts for in the node's limits."""
    return len(body) + sum(len(f"{key}{value}".encode()) + 64 for key, value in headers.items())


@dataclass(slots=True)
class Reply:
    """A worker's answer. `sequence` is set if the class is audited."""

    body: bytes
    headers: Headers
    process: str
    sequence: int | None = None

    @property
    def text(self) -> str:
        return self.body.decode()


@dataclass(slots=True)
class Receipt:
    """Which process took a one-way message; or for an audited class, where it is stored."""

    process: str | None = None
    sequence: int | None = None
    repeated: bool = False


@dataclass(slots=True)
class Alarm:
    code: int
    sender: str
    user: str


@dataclass(slots=True)
class Audit:
    """Which attempt at which audited message a request is."""

    sequence: int
    attempt: int
    id: str
    key: str


@dataclass(slots=True)
class Entry:
    """A message in an audited class's history. `replayed` is false for one that is news."""

    sequence: int
    body: bytes
    headers: Headers
    id: str
    key: str
    user: str
    unix_ms: int
    is_reply: bool
    replayed: bool
