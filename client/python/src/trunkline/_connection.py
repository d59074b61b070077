"""A stream of bytes between two processes."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Self

from ._errors import Delivered, Disposition, Error
from ._link import Link
from ._messages import Body, encoded
from .v1 import switch_pb2
from .v1.connection_pb2 import Ack, Block, Mark, Opened, Signal
from .v1.disposition_pb2 import Failure

BLOCK_BYTES = 64 << 10


class Connection:
    """It has its own flow control. An abort is an `Error`, and never the end of the data.

    As a context manager it closes in order, or aborts if there is an exception. Iterating over it
    gives what `read` does.
    """

    def __init__(self, link: Link, opened: Opened, forget: Callable[[], object]) -> None:
        #: The specific name of the process at the other end.
        self.peer = opened.peer
        self._link, self._number, self._terms, self._forget = link, opened.id, opened.terms, forget
        self._window_bytes = opened.terms.window_bytes
        least_window = opened.least_window_bytes or self._window_bytes
        self._block_bytes = max(1, min(BLOCK_BYTES, least_window // 4, link.welcome.max_body_bytes))
        #: Blocks, and None where a break waits for its reset.
        self._unread: deque[Block | None] = deque()
        self._unacknowledged: deque[int] = deque()
        self._bytes_out = 0
        self._got_end = self._got_close = self._sent_end = self._sent_close = False
        self._error: Error | None = None
        self._changed = asyncio.Event()
        self._writing = asyncio.Lock()

    async def read(self) -> bytes:
        """The next bytes; none once the other end has sent all."""
        while True:
            await self._until(lambda: bool(self._unread or self._got_end or self._error))
            if not self._unread:
                if self._error and not self._got_end:
                    raise self._error
                return b""
            block = self._unread.popleft()
            self._signal(Signal(reset=Mark()) if block is None else Signal(ack=Ack(blocks=1)))
            self._answer_close()
            if block and block.data and not block.qualified:
                return block.data

    async def write(self, data: Body) -> None:
        """Waits while the other end is behind."""
        whole = encoded(data)
        async with self._writing:
            for start in range(0, len(whole), self._block_bytes):
                await self._until(lambda: self._has_room() or self._is_over())
                if self._is_over():
                    closed = "the connection is closed for writing"
                    raise self._error or Error(Disposition.PROCESS_REQUESTED_CLOSE, closed)
                part = whole[start : start + self._block_bytes]
                self._unacknowledged.append(len(part))
                self._bytes_out += len(part)
                self._signal(Signal(block=Block(data=part, end_of_message=True)), len(part))

    def write_eof(self) -> None:
        """Says that nothing more will be written. This end can still read."""
        if not self._is_over():
            self._signal(Signal(end_of_data=Mark()))
        self._sent_end = True

    async def close(self) -> None:
        """Closes in order, and waits until the other end has read all that was written."""
        self._unread.clear()
        self._send_close()
        await self._until(lambda: self._got_close or self._error is not None)
        if self._error or self._unacknowledged:
            unread = "the other end has closed without reading everything"
            raise self._error or Error(
                Disposition.PROCESS_REQUESTED_CLOSE, unread, Delivered.UNKNOWN
            )

    def abort(self, reason: str = "it was aborted") -> None:
        if not self._error and not (self._sent_close and self._got_close):
            self._link.put(
                switch_pb2.ClientFrame(
                    signal=Signal(connection=self._number, abort=Failure(message=reason))
                )
            )
            self._end(Error(Disposition.CONNECTION_ABORTED, reason, Delivered.UNKNOWN))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                await self.close()
        finally:
            self.abort(repr(error))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if data := await self.read():
            return data
        raise StopAsyncIteration

    async def _until(self, holds: Callable[[], bool]) -> None:
        while not holds():
            self._changed.clear()
            await self._changed.wait()

    def _has_room(self) -> bool:
        has_bytes = self._bytes_out + self._block_bytes <= self._window_bytes
        return has_bytes and len(self._unacknowledged) < self._terms.window_blocks

    def _is_over(self) -> bool:
        return bool(self._error or self._sent_end or self._sent_close or self._got_close)

    def _signal(self, signal: Signal, size: int = 0) -> None:
        if not self._error and not self._sent_close:
            signal.connection = self._number
            self._link.put(switch_pb2.ClientFrame(signal=signal), size)

    def _send_close(self) -> None:
        self._signal(Signal(close=Mark()))
        self._sent_close = True
        self._changed.set()
        if self._got_close:
            self._forget()

    def _answer_close(self) -> None:
        if self._got_close and not self._unread:
            self._send_close()

    def _end(self, error: Error) -> None:
        self._error = error
        self._forget()
        self._changed.set()

    def _receive(self, signal: Signal) -> None:
        match signal.WhichOneof("kind"):
            case "block" if not self._sent_close:
                self._unread.append(signal.block)
            case "ack":
                for _ in range(min(signal.ack.blocks, len(self._unacknowledged))):
                    self._bytes_out -= self._unacknowledged.popleft()
            case "end_of_data":
                self._got_end = True
            case "close":
                self._got_end = self._got_close = True
                self._answer_close()
            case "abort":
                self._end(Error._of_failure(signal.abort))
            case "attention":
                self._signal(Signal(attention_read=Mark()))
            case "break":
                terms = getattr(signal, "break")
                if terms.discard_output and (blocks := sum(b is not None for b in self._unread)):
                    self._signal(Signal(ack=Ack(blocks=blocks, discarded=True)))
                    self._unread = deque(block for block in self._unread if block is None)
                if terms.discard_input:
                    self._unread.append(None)
            case "window_bytes":
                self._window_bytes = signal.window_bytes
                self._signal(Signal(window_bytes=signal.window_bytes))
            case "peer_changed":
                self.peer = signal.peer_changed.name
        self._changed.set()
