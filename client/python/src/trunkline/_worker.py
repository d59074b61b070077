"""A worker is a function."""

import asyncio
import contextlib
import contextvars
import inspect
import logging
import signal
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from . import _tracing
from ._client import Client, connect
from ._messages import Body
from ._process import Process, Request

Result = TypeVar("Result", bound=Body | Awaitable[Body | None] | None, covariant=True)

log = logging.getLogger("trunkline")


class Worker(Generic[Result]):
    """It comes from `worker`. Calling it calls the function."""

    def __init__(self, name: str, slots: int, function: Callable[[Request], Result]) -> None:
        self.name, self.slots, self.function = name, max(1, slots), function
        self.__doc__ = function.__doc__

    def __call__(self, request: Request) -> Result:
        return self.function(request)

    async def serve(self, client: Client) -> None:
        """Attaches a process, and serves until that is asked to finish."""
        await self.serve_with(await client.attach(self.name, slots=self.slots))

    async def serve_with(self, process: Process) -> None:
        """Serves with a process that is already attached, and stops that in the end."""
        is_async = inspect.iscoroutinefunction(self.function)
        threads = None if is_async else ThreadPoolExecutor(self.slots, self.name)
        # Slots do not limit messages to the process's own name, so this does.
        room, working = asyncio.Semaphore(self.slots), set[asyncio.Task[None]]()
        try:
            async for request in process:
                if is_specific := request._terms.specific and not request.is_connection:
                    await room.acquire()
                task = asyncio.create_task(self._handle(request, threads))
                working.add(task)
                task.add_done_callback(working.discard)
                if is_specific:
                    task.add_done_callback(lambda _: room.release())
            await asyncio.gather(*working)
        finally:
            for task in working:
                task.cancel()
            await process.stop()
            if threads:
                threads.shutdown(wait=False)

    async def _handle(self, request: Request, threads: ThreadPoolExecutor | None) -> None:
        is_traced = "traceparent" in request.headers
        try:
            with _tracing.continuing(request.headers) if is_traced else contextlib.nullcontext():
                if threads:
                    # A thread cannot be stopped, so its slot stays taken until it returns.
                    context, loop = contextvars.copy_context(), asyncio.get_running_loop()
                    result: object = await loop.run_in_executor(
                        threads, context.run, self.function, request
                    )
                else:
                    request._task = asyncio.current_task()
                    result = self.function(request)
                if inspect.isawaitable(result):
                    result = await result
            request.reply(b"" if result is None else result)  # type: ignore[arg-type]
        except asyncio.CancelledError:
            if not request.cancelled:
                raise
            request.fail("it was cancelled")
        except Exception as error:
            log.exception("%s has failed", self.name)
            request.fail(f"{type(error).__name__}: {error}")


def worker(name: str, *, slots: int = 1) -> Callable[[Callable[[Request], Result]], Worker[Result]]:
    """Makes a function the worker of a class, for up to `slots` messages at once.

    What it returns is the reply, and an exception fails that call alone. An `async` function is
    cancelled with its call; any other runs on a thread, and can look at `Request.cancelled`.
    """
    return lambda function: Worker(name, slots, function)


def run(*workers: Worker[Body | Awaitable[Body | None] | None]) -> None:
    """Connects as the environment says, and serves until the node or a signal asks for an end."""

    async def serve() -> None:
        async with await connect() as client:
            processes = [await client.attach(one.name, slots=one.slots) for one in workers]
            loop = asyncio.get_running_loop()

            def finish(number: int) -> None:
                # A second signal has its usual effect.
                loop.remove_signal_handler(number)
                for process in processes:
                    process.finish()

            for number in (signal.SIGINT, signal.SIGTERM):
                loop.add_signal_handler(number, finish, number)
            await asyncio.gather(*map(Worker.serve_with, workers, processes))

    asyncio.run(serve())
