"""The one error type."""

from enum import Enum, IntEnum
from typing import Self

import grpc

from .v1.disposition_pb2 import Failure


class Disposition(IntEnum):
    """How a send has ended. One that this release does not know is `UNSPECIFIED`."""

    UNSPECIFIED = 0
    SUCCESSFUL = 1
    MESSAGE_TOO_LONG = 2
    RESCINDED = 3
    BAD_HOST = 4
    BAD_INCARNATION = 5
    BAD_INSTANCE = 6
    BAD_GENERIC_NAME = 7
    MUST_RESYNC = 8
    ALARM_NOT_ACCEPTED = 9
    ALARM_QUEUED = 10
    NO_RECEIVE_PENDING = 11
    TIMEOUT_EXCEEDED = 12
    DESTINATION_QUEUE_FULL = 13
    MY_PROCESS_NAME_BAD = 14
    NO_RESOURCES_TO_START = 15
    DESTINATION_HOST_DIED = 16
    DUPLICATE_CONNECTION = 17
    NO_RESOURCES_FOR_CONN = 18
    PROCESS_REQUESTED_CLOSE = 19
    CONNECTION_ABORTED = 20
    NO_SUCH_CONNECTION = 21
    TYPE_MISMATCH = 22
    BYTE_MISMATCH = 23
    TRANSMISSION_ERROR = 24
    WORKER_FAILED = 25
    PROCESS_DIED = 26
    START_FAILED = 27
    NOT_PERMITTED = 28
    LID_DISABLED = 29
    CLASS_DISABLED = 30
    NO_PATH = 31
    NO_QUORUM = 32
    SHUTTING_DOWN = 33
    LIMIT_REACHED = 34

    @classmethod
    def _missing_(cls, value: object) -> "Disposition":
        return cls.UNSPECIFIED


class Delivered(Enum):
    """Whether a failed message has reached a process. Only after `NO` can it not have run."""

    NO = "no"
    YES = "yes"
    UNKNOWN = "unknown"


class Error(Exception):
    """Why something failed, whether it was delivered all the same, and whether a retry can help."""

    def __init__(
        self,
        disposition: Disposition,
        message: str,
        delivered: Delivered = Delivered.NO,
        retryable: bool = False,
    ) -> None:
        super().__init__(disposition, message, delivered, retryable)
        self.disposition = disposition
        self.message = message
        self.delivered = delivered
        self.retryable = retryable

    def __str__(self) -> str:
        # A worker's own text may be in it.
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in self.message)
        return f"{self.disposition.name}: {shown}"

    @classmethod
    def _of_failure(cls, failure: Failure) -> Self:
        delivered = {1: Delivered.NO, 2: Delivered.YES}.get(failure.delivered, Delivered.UNKNOWN)
        return cls(Disposition(failure.disposition), failure.message, delivered, failure.retryable)

    @classmethod
    def _of_status(cls, status: grpc.aio.AioRpcError) -> Self:
        facts = {key: str(value) for key, value in status.trailing_metadata() or ()}
        message, name = status.details() or "", facts.get("trunkline-disposition")
        if name is not None:
            return cls(
                Disposition.__members__.get(name, Disposition.UNSPECIFIED),
                message.removeprefix(f"{name}: "),
                Delivered(facts.get("trunkline-delivered", "unknown")),
                facts.get("trunkline-retryable") == "true",
            )
        if status.code() == grpc.StatusCode.INVALID_ARGUMENT:
            return cls(Disposition.UNSPECIFIED, message)
        return cls(Disposition.TRANSMISSION_ERROR, message, Delivered.UNKNOWN, retryable=True)
