"""Call and serve programs by name through a Trunkline cluster.

`connect` gives an asyncio client, and `blocking.connect` one for ordinary code. For the simplest
programs there are `call`, `send`, `worker` and `run`. `trunkline.v1` has the whole gRPC API.
"""

from . import blocking
from ._client import Client, connect
from ._connection import Connection
from ._errors import Delivered, Disposition, Error
from ._messages import Alarm, Audit, Entry, Receipt, Reply
from ._process import Process, Request
from ._worker import Worker, run, worker
from .blocking import call, send

__all__ = [
    "Alarm",
    "Audit",
    "Client",
    "Connection",
    "Delivered",
    "Disposition",
    "Entry",
    "Error",
    "Process",
    "Receipt",
    "Reply",
    "Request",
    "Worker",
    "blocking",
    "call",
    "connect",
    "run",
    "send",
    "worker",
]
