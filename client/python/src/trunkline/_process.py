"""A process: a name that others can send to, and the requests that it is given."""

import asyncio
from collections import deque
from typing import TYPE_CHECKING, Self

from ._connection import Connection
from ._errors import Disposition, Error
from ._messages import Alarm, Audit, Body, Headers, encoded, size_of
from ._sends import Pending
from .v1 import switch_pb2 as wire

if TYPE_CHECKING:
    from ._client import Client

HEADER_BYTES = 64 << 10


class Request:
    """A call, a one-way message or the offer of a connection. Answer it once, to free its slot."""

    __slots__ = (
        "_epoch",
        "_is_answered",
        "_number",
        "_process",
        "_task",
        "_terms",
        "body",
        "cancelled",
        "headers",
    )

    def __init__(
        self, process: "Process", terms: wire.Deliver, number: int, body: bytes, headers: Headers
    ) -> None:
        self.body, self.headers = body, headers
        #: Nobody wants the answer any more. An `async` handler is cancelled too.
        self.cancelled = False
        self._process, self._terms, self._number = process, terms, number
        self._epoch, self._is_answered = process._link.epoch, False
        self._task: asyncio.Task[None] | None = None

    @property
    def text(self) -> str:
        return self.body.decode()

    @property
    def sender(self) -> str:
        """The sender's specific name."""
        name: str = getattr(self._terms, "from")
        return name

    @property
    def user(self) -> str:
        """Whose credential the sender used, as the switch vouches for it."""
        return self._terms.user

    @property
    def one_way(self) -> bool:
        return self._terms.one_way

    @property
    def is_connection(self) -> bool:
        return self._terms.HasField("connect")

    @property
    def audit(self) -> Audit | None:
        """Set if it comes from the journal. It is then finished only by a reply."""
        audit = self._terms.audit
        return Audit(audit.sequence, audit.attempt, audit.id, audit.key) if audit.sequence else None

    def reply(self, body: Body = b"", headers: Headers | None = None) -> None:
        data, limit = encoded(body), self._process._link.welcome.max_body_bytes
        size = size_of(data, headers) if headers else len(data)
        if len(data) > limit or size - len(data) > HEADER_BYTES:
            self._refuse(
                Disposition.MESSAGE_TOO_LONG, f"the reply is over {limit} bytes; use a connection"
            )
        elif self._terms.HasField("connect"):
            self._refuse(
                Disposition.PROCESS_REQUESTED_CLOSE, "the process takes no connections; call it"
            )
        else:
            reply = wire.Reply(
                delivery=self._number,
                body=data,
                headers=headers,
                offer=not self._process._is_finishing,
            )
            self._answer(wire.ClientFrame(reply=reply), size)

    def fail(self, message: str) -> None:
        """Its sender gets `WORKER_FAILED`, or for a connection `PROCESS_REQUESTED_CLOSE`."""
        self._refuse(
            Disposition.PROCESS_REQUESTED_CLOSE
            if self.is_connection
            else Disposition.WORKER_FAILED,
            message,
        )

    async def accept(self) -> Connection:
        """Accepts a connection. That frees the slot."""
        client = self._process._client
        if not self.is_connection or self._is_answered or self.cancelled:
            raise Error(Disposition.NO_SUCH_CONNECTION, "no connection is offered, or is any more")
        accepted = Pending(
            wire.ClientFrame(reply=wire.Reply(delivery=self._number, offer=True)), None, 0, 30, 0
        )
        self._release()
        connection: Connection = await client._result(accepted)
        return connection

    def extend_lease(self, seconds: float) -> None:
        """Renews an audited message's lease, for this long from now. Any thread may call it."""
        extend = wire.ClientFrame(
            extend=wire.Extend(delivery=self._number, lease_ms=max(1, int(seconds * 1000)))
        )
        link = self._process._link

        def put() -> None:
            if self._epoch == link.epoch:
                link.put(extend)

        self._process._loop.call_soon_threadsafe(put)

    def _refuse(self, disposition: Disposition, message: str) -> None:
        name, text = (
            f"DISPOSITION_{disposition.name}",
            message[:4096].encode(errors="replace").decode(),
        )
        self._answer(
            wire.ClientFrame(
                refuse=wire.Refuse(
                    delivery=self._number,
                    disposition=name,
                    message=text,
                    offer=not self._process._is_finishing,
                )
            ),
            len(text),
        )

    def _release(self) -> None:
        self._is_answered = True
        self._process._busy -= not self._terms.specific
        if self._epoch == self._process._link.epoch:
            self._process._client._in_hand.pop(self._number, None)

    def _answer(self, frame: wire.ClientFrame, size: int) -> None:
        if self._is_answered:
            return
        self._release()
        process = self._process
        if process._has_stopped:
            return
        if self._epoch == process._link.epoch and not self._terms.one_way:
            process._link.put(frame, size)
        elif not self._terms.specific and not process._is_finishing:
            process._link.put(wire.ClientFrame(offer=wire.Offer(process=process._number, slots=1)))

    def _cancel(self) -> None:
        self.cancelled = True
        if self._task:
            self._task.cancel()


class Process:
    """It comes from `Client.attach`. Iterating gives its requests, until it is asked to finish.

    After the client has moved to another node, it has another name.
    """

    def __init__(self, client: "Client", number: int, name: str, slots: int, alarms: bool) -> None:
        #: Its specific name.
        self.name = ""
        self._client, self._link, self._loop = client, client._link, asyncio.get_running_loop()
        self._number, self._class, self._slots, self._takes_alarms = number, name, slots, alarms
        self._busy = 0
        self._unread: deque[Request] = deque()
        self._alarm: Alarm | None = None
        self._is_attached = self._is_finishing = self._has_stopped = False
        self._error: Error | None = None
        self._changed = asyncio.Event()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Request:
        while True:
            while not self._unread:
                if self._error:
                    raise self._error
                if self._is_finishing:
                    raise StopAsyncIteration
                await self._change()
            request = self._unread.popleft()
            # An ordered message must be seen even so, or it would leave a gap.
            if request.cancelled and not request._terms.order:
                request.fail("it was cancelled")
                continue
            if request._terms.one_way:
                self._client._in_hand.pop(request._number, None)
                self._link.put(wire.ClientFrame(taken=wire.Taken(deliveries=[request._number])))
            return request

    async def alarm(self) -> Alarm:
        """The next alarm. The process must have been attached with `alarms=True`."""
        while not self._alarm:
            if self._has_stopped:
                raise self._error or Error(
                    Disposition.MY_PROCESS_NAME_BAD, "the process has stopped"
                )
            await self._change()
        alarm, self._alarm = self._alarm, None
        self._link.put(wire.ClientFrame(alarm_read=wire.AlarmRead(process=self._number)))
        return alarm

    def finish(self) -> None:
        """Takes no more generic work. Iterating ends after what has already come."""
        if not self._is_finishing:
            self._link.put(
                wire.ClientFrame(offer=wire.Offer(process=self._number, slots=-self._slots))
            )
        self._is_finishing = True
        self._changed.set()

    async def stop(self) -> None:
        """Detaches it. What it has not begun goes to another process, once it answers the rest."""
        if self._has_stopped:
            return
        waiting = {request._number for request in self._unread}
        is_clear = all(
            number in waiting
            for number, request in self._client._in_hand.items()
            if request._process is self
        )
        self._link.put(
            wire.ClientFrame(stop_me=wire.StopMe(process=self._number, decline_unanswered=is_clear))
        )
        self._is_finishing = self._has_stopped = True
        self._unread.clear()
        self._changed.set()
        while self._is_attached:
            await self._change()
        self._ended(None)

    async def _change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def _materialize(self, id_prefix: str) -> None:
        slots = 0 if self._is_finishing else max(0, self._slots - self._busy)
        terms = wire.Materialize(
            process=self._number,
            slots=slots,
            open_inbox=self._number > 0,
            reads_runs=True,
            follows_windows=True,
            id_prefix=id_prefix,
        )
        setattr(terms, "class", self._class)
        self._link.put(wire.ClientFrame(materialize=terms))
        if self._takes_alarms:
            self._link.put(
                wire.ClientFrame(arm_alarms=wire.ArmAlarms(process=self._number, armed=True))
            )

    def _detached(self) -> None:
        """Its stream has gone, and with that whatever it had not begun."""
        self._busy -= sum(not request._terms.specific for request in self._unread)
        self._unread.clear()
        self._is_attached, self._alarm = False, None
        self._changed.set()

    def _ended(self, error: Error | None) -> None:
        self._is_finishing = self._has_stopped = True
        self._error = self._error or error
        self._detached()
        self._client._processes.pop(self._number, None)
        for number, request in list(self._client._in_hand.items()):
            if request._process is self:
                self._client._in_hand.pop(number)._cancel()
