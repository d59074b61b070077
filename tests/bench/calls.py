"""One end of the benchmark's row for Python: calls.py SYSTEM ROLE SERVER [SECONDS]."""

import asyncio
import sys
import time

import nats
import trunkline

IN_FLIGHT, BODY = 256, b"x" * 128


async def with_trunkline(role, server):
    client = await trunkline.connect(server)
    if role == "call":

        async def call():
            return (await client.call("echo", BODY)).body

        return call

    @trunkline.worker("echo", slots=IN_FLIGHT)
    async def echo(request):
        return request.body

    return asyncio.create_task(echo.serve_with(await client.attach("echo", slots=IN_FLIGHT)))


async def with_nats(role, server):
    client = await nats.connect(server)
    if role == "call":

        async def call():
            return (await client.request("echo", BODY, timeout=30)).data

        return call

    async def echo(message):
        await message.respond(message.data)

    await client.subscribe("echo", "workers", cb=echo)
    await client.flush()
    return client


async def rate(call, seconds):
    async def caller():
        count = 0
        while time.monotonic() < began + seconds:
            assert await call() == BODY
            count += 1
        return count

    began = time.monotonic()
    return sum(await asyncio.gather(*(caller() for _ in range(IN_FLIGHT)))) / (
        time.monotonic() - began
    )


async def main(system, role, server, seconds="0"):
    end = await {"trunkline": with_trunkline, "nats": with_nats}[system](role, server)
    if role == "call":
        await rate(end, float(seconds) / 5)
    print(await rate(end, float(seconds)) if role == "call" else "ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


asyncio.run(main(*sys.argv[1:]))
