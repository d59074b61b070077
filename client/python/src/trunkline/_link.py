"""The stream to a node: it is written in batches, always read, and replaced when it breaks."""

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import Iterator
from typing import Protocol

import grpc

from ._errors import Disposition, Error
from ._options import Options
from .v1 import switch_pb2 as wire

ANSWER_WITHIN = 4.0
BATCH_BYTES = 128 << 10
FRAME_BYTES = 64
PAUSES = (0.025, 1.0)

Stream = grpc.aio.StreamStreamCall[wire.AttachRequest, wire.AttachResponse]

log = logging.getLogger("trunkline")


class Owner(Protocol):
    def _connected(self) -> None: ...
    def _receive(self, frame: wire.NodeFrame) -> None: ...
    def _ready_sends(self) -> Iterator[tuple[wire.ClientFrame, int]]: ...
    def _may_leave(self) -> bool: ...
    def _disconnected(self, why: Error, for_good: bool) -> None: ...


class Link:
    def __init__(self, options: Options, owner: Owner) -> None:
        self.options, self.owner = options, owner
        self.welcome = wire.Welcome()
        #: Why there is no stream, if there is none.
        self.down: Error | None = Error(Disposition.NO_PATH, "it is not connected yet")
        #: Counts the streams. What came on one is answered on no other.
        self.epoch = 0
        self.frames: deque[tuple[wire.ClientFrame, int]] = deque()
        self.ready = asyncio.Event()
        self.server = -1

    def put(self, frame: wire.ClientFrame, size: int = 0) -> None:
        if not self.down:
            self.frames.append((frame, size))
            self.ready.set()

    async def open(self) -> tuple[grpc.aio.Channel, Stream]:
        """Tries each server once, beginning after the last."""
        causes = []
        for _ in self.options.servers:
            self.server = (self.server + 1) % len(self.options.servers)
            address = self.options.servers[self.server]
            channel = self.options.channel(address)
            try:
                return channel, await asyncio.wait_for(self.greet(channel), ANSWER_WITHIN)
            except BaseException as failure:
                await channel.close()
                if isinstance(failure, TimeoutError):
                    causes.append(f"{address}: no answer in {ANSWER_WITHIN} s")
                elif not isinstance(failure, grpc.aio.AioRpcError):
                    raise
                elif (error := Error._of_status(failure)).retryable:
                    causes.append(f"{address}: {error.message}")
                else:
                    raise error from None
        cure = "check the address and TRUNKLINE_CA, or start one with `trunkline dev`"
        message = f"cannot reach a node ({'; '.join(causes)}); {cure}"
        raise Error(Disposition.NO_PATH, message, retryable=True)

    async def greet(self, channel: grpc.aio.Channel) -> Stream:
        attach: grpc.aio.StreamStreamMultiCallable[wire.AttachRequest, wire.AttachResponse]
        attach = channel.stream_stream(
            "/trunkline.v1.SwitchService/Attach",
            wire.AttachRequest.SerializeToString,
            wire.AttachResponse.FromString,
        )
        stream = attach(metadata=self.options.metadata)
        first = await stream.read()
        if not isinstance(first, wire.AttachResponse):
            raise TimeoutError
        self.welcome, self.down = first.frames[0].welcome, None
        self.epoch += 1
        self.frames.clear()
        self.owner._connected()
        for frame in first.frames[1:]:
            self.owner._receive(frame)
        return stream

    async def run(self, channel: grpc.aio.Channel, stream: Stream) -> None:
        """Keeps the client attached, until it is refused."""
        pause = 0.0
        while True:
            began, writing = time.monotonic(), asyncio.create_task(self.write(stream))
            try:
                cause = await self.read(stream)
            finally:
                writing.cancel()
                await channel.close()
            log.info("left %s: %s", self.options.servers[self.server], cause)
            # A node that drops every stream at once must not be dialled in a tight loop.
            pause = 0.0 if time.monotonic() - began > PAUSES[1] else pause
            while True:
                self.down = cause
                self.owner._disconnected(cause, cause.disposition == Disposition.NOT_PERMITTED)
                if cause.disposition == Disposition.NOT_PERMITTED:
                    return
                await asyncio.sleep(pause * random.uniform(0.5, 1))
                pause = min(max(2 * pause, PAUSES[0]), PAUSES[1])
                try:
                    channel, stream = await self.open()
                    break
                except Error as error:
                    cause = error

    async def read(self, stream: Stream) -> Error:
        receive = self.owner._receive
        try:
            while isinstance(batch := await stream.read(), wire.AttachResponse):
                for frame in batch.frames:
                    receive(frame)
                self.ready.set()
        except grpc.aio.AioRpcError as status:
            return Error._of_status(status)
        return Error(Disposition.SHUTTING_DOWN, "the node has ended the stream", retryable=True)

    def batch(self) -> wire.AttachRequest:
        frames, size, sends = [], 0, self.owner._ready_sends()
        while size < BATCH_BYTES and (
            pair := self.frames.popleft() if self.frames else next(sends, None)
        ):
            frames.append(pair[0])
            size += pair[1] + FRAME_BYTES
        return wire.AttachRequest(frames=frames)

    async def write(self, stream: Stream) -> None:
        try:
            while True:
                self.ready.clear()
                while (batch := self.batch()).frames:
                    await stream.write(batch)
                if self.owner._may_leave():
                    await stream.write(self.batch())
                    return await stream.done_writing()
                await self.ready.wait()
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass  # The reader learns why.
