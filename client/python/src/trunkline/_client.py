"""A client: one stream to one node at a time, and the processes on it."""

import asyncio
import contextlib
import itertools
import os
import uuid
from collections.abc import AsyncIterator, Iterator, Sequence
from types import MappingProxyType
from typing import Any, Self, TypedDict, Unpack

from . import _replay, _tracing
from ._connection import Connection
from ._errors import Delivered, Disposition, Error
from ._link import Link
from ._messages import Alarm, Body, Entry, Headers, Receipt, Reply, encoded, size_of
from ._options import Options
from ._process import HEADER_BYTES, Process, Request
from ._sends import Pending, Sends
from .v1 import switch_pb2 as wire

TIMEOUT = 30.0
CLOSE_WITHIN = 5.0
NO_HEADERS: Headers = MappingProxyType({})


class Terms(TypedDict, total=False):
    """How to send."""

    #: In seconds; 30 by default.
    timeout: float
    headers: Headers
    #: Fail, unless a process is free now.
    no_wait: bool
    #: Try so often again after a failure that may pass, even if the work may have run.
    retry: int
    #: For an audited class: a message that repeats it is not stored again.
    id: str
    #: For an audited class: messages that share it are worked one at a time, in order.
    key: str


class Client:
    """It comes from `connect`, and belongs to one event loop.

    When its node goes away it moves to the next, with its processes. A send that had left then
    fails with `TRANSMISSION_ERROR`, unless it has `retry` or its class is audited. Cancelling a
    send withdraws it.
    """

    def __init__(self, options: Options) -> None:
        self._link = Link(options, self)
        self._sends = Sends(self._link)
        self._id_prefix = uuid.uuid4().hex
        self._numbers = itertools.count(1)
        self._own = Process(self, 0, "", 0, alarms=False)
        self._processes = {0: self._own}
        self._in_hand: dict[int, Request] = {}
        self._connections: dict[int, Connection] = {}
        #: The node is draining.
        self._is_moving = False
        self._running: asyncio.Task[None] | None = None

    @property
    def node(self) -> str:
        """The node to which it is attached, or last was."""
        return self._link.welcome.node

    async def call(self, to: str, body: Body = b"", **terms: Unpack[Terms]) -> Reply:
        """`to` is `class`, `class@place`, or a process's specific name."""
        reply: Reply = await self._result(self._pending(to, body, terms))
        return reply

    async def send(self, to: str, body: Body = b"", **terms: Unpack[Terms]) -> Receipt:
        """One way. It returns when a process has taken it, or a quorum has stored it."""
        pending = self._pending(to, body, terms)
        pending.frame.send.one_way = True
        receipt: Receipt = await self._result(pending)
        return receipt

    async def open(self, to: str, greeting: Body = b"", **terms: Unpack[Terms]) -> Connection:
        """Opens a connection."""
        pending = self._pending(to, greeting, terms)
        pending.frame.send.connect.SetInParent()
        connection: Connection = await self._result(pending)
        return connection

    async def alarm(self, to: str, code: int) -> None:
        """Sends one process a 16-bit code, which overtakes its messages."""
        frame = wire.ClientFrame(send_alarm=wire.SendAlarm(to=to, code=code))
        await self._result(Pending(frame, frame.send_alarm, 0, TIMEOUT, 0))

    async def attach(self, name: str = "", *, slots: int = 1, alarms: bool = False) -> Process:
        """Attaches a process of a class, which takes up to `slots` messages to that at once."""
        self._check_open()
        process = Process(self, next(self._numbers), name, slots if name else 0, alarms)
        self._processes[process._number] = process
        process._materialize(self._id_prefix)
        try:
            return await self._attached(process)
        except BaseException:
            await process.stop()
            raise

    def replay(
        self, name: str, *, after: int | None = None, follow: bool = False
    ) -> AsyncIterator[Entry]:
        """An audited class's messages after a checkpoint, and with `follow` those to come."""
        return _replay.entries(self._link.options, name, after, follow)

    async def close(self) -> None:
        """Stops every process, so that the answers that they have given reach the node."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_WITHIN):
                await asyncio.gather(
                    *(process.stop() for process in list(self._processes.values()))
                )
        if self._running:
            self._running.cancel()
            await asyncio.wait([self._running])
        self._link.down = Error(Disposition.NO_PATH, "the client is closed; connect again")
        self._disconnected(self._link.down, for_good=True)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _attached(self, process: Process) -> Process:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT):
                while not process._is_attached and not process._has_stopped:
                    await process._change()
        if not process._is_attached:
            raise (
                process._error
                or self._link.down
                or Error(Disposition.TIMEOUT_EXCEEDED, "the node does not answer")
            )
        return process

    def _check_open(self) -> None:
        if self._own._has_stopped:
            raise self._own._error or Error(
                Disposition.NO_PATH, "the client is closed; connect again"
            )

    def _pending(self, to: str, body: Body, terms: Terms) -> Pending:
        data, headers, limit = (
            encoded(body),
            _tracing.with_context(terms.get("headers")),
            self._link.welcome.max_body_bytes,
        )
        size = size_of(data, headers) if headers else len(data)
        frame = wire.ClientFrame(send=wire.Send(to=to[:300], body=data, headers=headers))
        if terms:
            if unknown := terms.keys() - Terms.__optional_keys__:
                raise TypeError(
                    f"{unknown.pop()!r} is not one of {sorted(Terms.__optional_keys__)}"
                )
            frame.send.no_wait = terms.get("no_wait", False)
            if "id" in terms or "key" in terms:
                frame.send.label.CopyFrom(
                    wire.Label(id=terms.get("id", "")[:300], key=terms.get("key", "")[:300])
                )
        if len(data) > limit or size - len(data) > HEADER_BYTES:
            raise Error(
                Disposition.MESSAGE_TOO_LONG,
                f"a body may have {limit} bytes, and headers 64 KiB; use a connection",
            )
        return Pending(
            frame, frame.send, size, terms.get("timeout", TIMEOUT), terms.get("retry", 0)
        )

    async def _result(self, pending: Pending) -> Any:
        self._check_open()
        self._sends.start(pending)
        try:
            return await pending.future
        except asyncio.CancelledError:
            self._sends.rescind(pending)
            raise

    def _has_work(self) -> bool:
        return bool(self._in_hand or self._connections) or any(
            p._busy for p in self._processes.values()
        )

    def _ready_sends(self) -> Iterator[tuple[wire.ClientFrame, int]]:
        # New sends wait for the next node, unless work in hand may depend on them.
        is_waiting = self._is_moving and not self._has_work()
        return iter(()) if is_waiting else self._sends.ready()

    def _may_leave(self) -> bool:
        if not self._is_moving or self._in_hand or self._connections or self._sends.count:
            return False
        for number in self._processes:
            self._link.put(
                wire.ClientFrame(stop_me=wire.StopMe(process=number, decline_unanswered=True))
            )
        # Whatever crosses this is declined by it, and must not be begun.
        self._link.down = Error(Disposition.SHUTTING_DOWN, "the node is draining", retryable=True)
        return True

    def _connected(self) -> None:
        self._is_moving = False
        self._sends.audited = frozenset()
        for process in self._processes.values():
            process._materialize(self._id_prefix)

    def _disconnected(self, why: Error, for_good: bool) -> None:
        self._sends.disconnected(why, for_good)
        while self._in_hand:
            self._in_hand.popitem()[1]._cancel()
        for connection in list(self._connections.values()):
            connection._end(
                Error(Disposition.CONNECTION_ABORTED, why.message, Delivered.UNKNOWN, True)
            )
        for process in list(self._processes.values()):
            if for_good or process._has_stopped:
                process._ended(why if not process._has_stopped else None)
            process._detached()

    def _receive(self, frame: wire.NodeFrame) -> None:
        sends = self._sends
        match frame.WhichOneof("kind"):
            case _ if self._link.down:
                pass
            case "answered":
                answer = frame.answered
                by, headers = answer.by, dict(answer.headers) if answer.headers else NO_HEADERS
                sends.succeed(answer.id, Reply(answer.body, headers, by, answer.sequence or None))
                for number, body in zip(answer.run.ids, answer.run.bodies, strict=True):
                    sends.succeed(number, Reply(body, NO_HEADERS, by))
            case "deliver":
                self._deliver(frame.deliver)
            case "succeeded":
                for number in frame.succeeded.ids:
                    sends.succeed(number, Receipt(frame.succeeded.by))
            case "stored":
                repeated = set(frame.stored.repeated)
                for number, sequence in zip(frame.stored.ids, frame.stored.sequences, strict=True):
                    sends.succeed(number, Receipt(None, sequence, number in repeated))
            case "failed":
                sends.attempt_failed(frame.failed.id, Error._of_failure(frame.failed.failure))
            case "opened":
                number = frame.opened.id
                opened = Connection(
                    self._link, frame.opened, lambda: self._connections.pop(number, None)
                )
                self._connections[number] = opened
                if not sends.succeed(number, opened):
                    opened.abort("it is no longer wanted")
            case "signal" if connection := self._connections.get(frame.signal.connection):
                connection._receive(frame.signal)
            case "cancel" if request := self._in_hand.get(frame.cancel.delivery):
                request._cancel()
            case "audited_classes":
                sends.audited = frozenset(frame.audited_classes.classes)
            case "move":
                self._is_moving = True
            case "materialized" | "stopped" | "terminate" | "alarm" as kind:
                if process := self._processes.get(getattr(frame, kind).process):
                    self._tell(process, kind, frame)

    def _deliver(self, terms: wire.Deliver) -> None:
        process = self._processes.get(terms.process)
        if process is None or process._has_stopped:
            return
        requests = [
            Request(
                process,
                terms,
                terms.delivery,
                terms.body,
                dict(terms.headers) if terms.headers else NO_HEADERS,
            )
        ]
        requests += (
            Request(process, terms, number, body, NO_HEADERS)
            for number, body in zip(terms.run.ids, terms.run.bodies, strict=True)
        )
        self._in_hand.update((request._number, request) for request in requests)
        process._busy += 0 if terms.specific else len(requests)
        process._unread += requests
        process._changed.set()

    def _tell(self, process: Process, kind: str, frame: wire.NodeFrame) -> None:
        if kind == "materialized":
            process.name, process._is_attached = frame.materialized.name, True
        elif kind == "terminate":
            process._is_finishing = True
        elif kind == "alarm":
            process._alarm = Alarm(frame.alarm.code, getattr(frame.alarm, "from"), frame.alarm.user)
        elif not frame.stopped.HasField("failure"):
            process._ended(None)
        elif (
            error := Error._of_failure(frame.stopped.failure)
        ).disposition == Disposition.SHUTTING_DOWN:
            # It attaches at the next node.
            self._is_moving = True
        else:
            process._ended(error)
        process._changed.set()


async def connect(
    servers: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    ca: str | os.PathLike[str] | None = None,
) -> Client:
    """Attaches to the first server that answers.

    The defaults are `TRUNKLINE_SERVER` or 127.0.0.1:7400, `TRUNKLINE_TOKEN`, and `TRUNKLINE_CA`. A
    node sets them for the programs that it starts.
    """
    client = Client(Options(servers, token, ca))
    client._running = asyncio.create_task(client._link.run(*await client._link.open()))
    try:
        await client._attached(client._own)
    except BaseException:
        await client.close()
        raise
    return client
