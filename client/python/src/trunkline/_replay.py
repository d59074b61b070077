"""Reads an audited class's history, through the loss of a node."""

import asyncio
import itertools
from collections.abc import AsyncIterator

import grpc

from ._errors import Error
from ._messages import Entry
from ._options import Options
from .v1.journal_pb2 import ReplayRequest, ReplayResponse

#: So many attempts in a row may fail, this far apart.
ATTEMPTS, PAUSE = 120, 0.25


async def entries(
    options: Options, name: str, after: int | None, follow: bool
) -> AsyncIterator[Entry]:
    request, failures, is_history = ReplayRequest(after=after, follow=follow), 0, True
    setattr(request, "class", name)
    for server in itertools.cycle(options.servers):
        async with options.channel(server) as channel:
            replay: grpc.aio.UnaryStreamMultiCallable[ReplayRequest, ReplayResponse] = (
                channel.unary_stream(
                    "/trunkline.v1.JournalService/Replay",
                    ReplayRequest.SerializeToString,
                    ReplayResponse.FromString,
                )
            )
            try:
                async for response in replay(request, metadata=options.metadata):
                    for e in response.entries:
                        replayed = response.replayed and is_history
                        yield Entry(
                            e.sequence,
                            e.body,
                            dict(e.headers),
                            e.id,
                            e.key,
                            e.user,
                            e.unix_ms,
                            e.reply,
                            replayed,
                        )
                    request.position, failures = response.position, 0
                    is_history &= not response.end
                    if response.end and not follow:
                        return
            except grpc.aio.AioRpcError as status:
                if not (error := Error._of_status(status)).retryable or failures == ATTEMPTS:
                    raise error from None
        failures += 1
        await asyncio.sleep(PAUSE)
