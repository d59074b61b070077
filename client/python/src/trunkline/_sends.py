"""Pending requests, from their start to their one disposition."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from ._errors import Delivered, Disposition, Error
from ._link import Link
from .v1 import switch_pb2 as wire

SWEEP_EVERY = 0.05
#: How long after a deadline the node may take to report it, before the client does.
GRACE = 1.0
REST = 0.1


class Pending:
    __slots__ = (
        "deadline",
        "earlier",
        "frame",
        "future",
        "id",
        "is_sent",
        "rests_until",
        "retries",
        "size",
        "terms",
    )

    def __init__(
        self,
        frame: wire.ClientFrame,
        terms: wire.Send | wire.SendAlarm | None,
        size: int,
        timeout: float,
        retries: int,
    ) -> None:
        self.frame, self.terms, self.size, self.retries = frame, terms, size, retries
        self.future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.deadline = time.monotonic() + timeout
        self.id, self.is_sent, self.rests_until = 0, False, 0.0
        #: An attempt that may have run.
        self.earlier: Error | None = None


class Sends:
    """The node limits what each process has pending. All of them together keep to that here."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.all: dict[int, Pending] = {}
        self.held: deque[Pending] = deque()
        self.numbers = itertools.count(1)
        self.count = self.bytes = 0
        self.audited: frozenset[str] = frozenset()
        self.sweeper: asyncio.TimerHandle | None = None

    def start(self, pending: Pending) -> None:
        """One with no terms is an acceptance, which leaves at once."""
        pending.id = next(self.numbers)
        self.all[pending.id] = pending
        if pending.terms is None:
            pending.frame.reply.connection = pending.id
            self.hand_over(pending)
            self.link.put(pending.frame)
        elif isinstance(pending.terms, wire.SendAlarm) and not self.link.down:
            pending.terms.id = pending.id
            self.hand_over(pending)
            self.link.put(pending.frame)
        else:
            pending.terms.id = pending.id
            self.held.append(pending)
            self.link.ready.set()
        self.sweeper = self.sweeper or asyncio.get_running_loop().call_later(
            SWEEP_EVERY, self.sweep
        )

    def hand_over(self, pending: Pending) -> None:
        if pending.terms is not None:
            left = (pending.deadline - time.monotonic()) * 1000
            pending.terms.timeout_ms = int(min(max(left + 1, 1), 0xFFFFFFFF))
        pending.is_sent = True
        self.count += 1
        self.bytes += pending.size

    def ready(self) -> Iterator[tuple[wire.ClientFrame, int]]:
        most, most_bytes = self.link.welcome.max_pending, self.link.welcome.max_pending_bytes
        while self.held and self.count < most:
            if self.count and self.bytes + self.held[0].size > most_bytes:
                return
            if (pending := self.held.popleft()).id in self.all:
                self.hand_over(pending)
                yield pending.frame, pending.size

    def take_back(self, pending: Pending) -> None:
        if pending.is_sent:
            pending.is_sent = False
            self.count -= 1
            self.bytes -= pending.size

    def succeed(self, number: int, result: object) -> bool:
        """Says whether anybody still wanted it."""
        if (pending := self.all.pop(number, None)) is None:
            return False
        self.take_back(pending)
        if wanted := not pending.future.done():
            pending.future.set_result(result)
        return wanted

    def fail(self, pending: Pending, error: Error) -> None:
        del self.all[pending.id]
        self.take_back(pending)
        self.tell(pending, error)

    def tell(self, pending: Pending, error: Error) -> None:
        delivered = error.delivered
        if pending.earlier and delivered == Delivered.NO:
            delivered = pending.earlier.delivered
        if not pending.future.done():
            pending.future.set_exception(
                Error(error.disposition, error.message, delivered, error.retryable)
            )

    def attempt_failed(self, number: int, error: Error) -> None:
        if (pending := self.all.get(number)) is None:
            return
        terms = pending.terms
        is_audited = (
            isinstance(terms, wire.Send)
            and "/" not in terms.to
            and terms.to.partition("@")[0].lower() in self.audited
        )
        is_cut_off = error.disposition in (
            Disposition.TRANSMISSION_ERROR,
            Disposition.SHUTTING_DOWN,
            Disposition.NO_QUORUM,
        )
        # Neither what a stopping node gave back nor what the journal knows by id can run twice.
        is_given_back = (
            error.disposition == Disposition.SHUTTING_DOWN and error.delivered == Delivered.NO
        )
        is_free = is_given_back or (is_audited and is_cut_off and error.retryable)
        again = is_free or (error.retryable and pending.retries > 0)
        if (
            not again
            or terms is None
            or pending.future.done()
            or time.monotonic() + REST > pending.deadline
        ):
            return self.fail(pending, error)
        self.take_back(pending)
        pending.retries -= not is_free
        pending.rests_until = time.monotonic() + REST
        pending.earlier = pending.earlier if error.delivered == Delivered.NO else error

    def rescind(self, pending: Pending) -> None:
        if pending.is_sent:
            self.link.put(wire.ClientFrame(rescind=wire.Rescind(id=pending.id)))
        else:
            self.all.pop(pending.id, None)

    def disconnected(self, why: Error, for_good: bool) -> None:
        lost = Error(
            Disposition.TRANSMISSION_ERROR,
            f"the stream broke ({why.message})",
            Delivered.UNKNOWN,
            True,
        )
        for pending in list(self.all.values()):
            if for_good:
                self.fail(pending, lost if pending.is_sent else why)
            elif pending.is_sent:
                self.attempt_failed(pending.id, lost)

    def sweep(self) -> None:
        """The node enforces deadlines. This covers what it has not seen, and a frozen node."""
        now, late = time.monotonic(), Disposition.TIMEOUT_EXCEEDED
        for pending in [p for p in self.all.values() if now >= p.deadline or p.rests_until]:
            if pending.is_sent:
                if now >= pending.deadline + GRACE and not pending.future.done():
                    self.tell(
                        pending,
                        Error(
                            late,
                            "the node has said nothing; check that it runs",
                            Delivered.UNKNOWN,
                            True,
                        ),
                    )
                    self.rescind(pending)
            elif now >= pending.deadline:
                down = self.link.down and Error(
                    Disposition.NO_PATH, self.link.down.message, retryable=True
                )
                behind = Error(
                    late, "it waited behind earlier sends; send fewer at once", retryable=True
                )
                self.fail(pending, down or behind)
            elif now >= pending.rests_until:
                pending.rests_until = 0.0
                self.held.append(pending)
        if len(self.held) > 2 * len(self.all):
            self.held = deque(pending for pending in self.held if pending.id in self.all)
        self.link.ready.set()
        self.sweeper = (
            asyncio.get_running_loop().call_later(SWEEP_EVERY, self.sweep) if self.all else None
        )
