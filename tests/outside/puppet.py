"""Obeys a script with the Python library, as `puppet.rs` does with Rust's.

Each line of input is an order, which runs beside the others. Each line of output is a result.
"""

import asyncio
import sys

import trunkline


def say(*words):
    print(*words, flush=True)


async def answer(client, request):
    if request.is_connection:
        async with await request.accept() as connection:
            async for data in connection:
                await connection.write(data)
        return None
    match request.text.split(":"):
        case ["fail"]:
            raise ValueError("out of ink")
        case ["hang"]:
            try:
                say("hanging")
                await asyncio.Event().wait()
            finally:
                say("cancelled")
        case ["flaky"] if request.audit.attempt == 1:
            raise ValueError("not yet")
        case ["flaky"]:
            request.extend_lease(60)
            return f"attempt-{request.audit.attempt}"
        case ["who"]:
            return request.user
        case ["header", name]:
            return request.headers[name]
        case ["relay", to, *rest]:
            return (await client.call(to, ":".join(rest))).body
    if request.one_way:
        say("took", request.text)
    return request.body


async def stream(client, to, size):
    data = bytes(range(251)) * (size // 251)
    async with await client.open(to) as connection:

        async def write():
            await connection.write(data)
            connection.write_eof()

        async def read():
            return b"".join([part async for part in connection])

        return (await asyncio.gather(write(), read()))[1] == data


async def load(client, how, to, stop):
    async def caller():
        count = 0
        while not stop.is_set():
            await getattr(client, how)(to, "x")
            count += 1
            if count % 100 == 0:
                say("going")
        return count

    return sum(await asyncio.gather(*(caller() for _ in range(4))))


async def obey(client, words, stop):
    match words:
        case ["serve", name, slots]:

            @trunkline.worker(name, slots=int(slots))
            async def worker(request):
                return await answer(client, request)

            process = await client.attach(name, slots=int(slots), alarms=True)
            say("ok", process.name)
            serving = asyncio.create_task(worker.serve_with(process))
            alarm = asyncio.create_task(process.alarm())
            alarm.add_done_callback(
                lambda a: a.cancelled() or a.exception() or say("alarm", a.result().code)
            )
            await serving
            return "finished"
        case ["call", to, body, *options]:
            terms = dict(option.split("=") for option in options)
            timeout, retry = int(terms.pop("timeout", 30_000)) / 1000, int(terms.pop("retry", 0))
            call = client.call(
                to,
                body,
                timeout=timeout,
                retry=retry,
                no_wait=bool(terms.pop("no_wait", "")),
                headers=terms,
            )
            return (await call).text
        case ["abandon", to, body]:
            call = asyncio.create_task(client.call(to, body))
            await stop.wait()
            call.cancel()
            return "abandoned"
        case ["send", to, body, *identity]:
            receipt = await client.send(to, body, **({"id": identity[0]} if identity else {}))
            return receipt.process or f"{receipt.sequence} {str(receipt.repeated).lower()}"
        case ["large", to, size]:
            return len((await client.call(to, b"x" * int(size))).body)
        case ["alarm", to, code]:
            await client.alarm(to, int(code))
            return "alarmed"
        case ["stream", to, size]:
            return str(await stream(client, to, int(size))).lower()
        case ["replay", name, after]:
            return " ".join(
                [
                    f"{e.sequence}={e.body.decode()}"
                    async for e in client.replay(name, after=int(after))
                ]
            )
        case ["load", how, to]:
            return await load(client, how, to, stop)
        case ["node"]:
            return client.node
    raise SystemExit(f"there is no such order: {words}")


async def report(work):
    try:
        say("ok", await work)
    except trunkline.Error as error:
        say("error", error.disposition.name, error.delivered.value, error.message)


async def play():
    stop = asyncio.Event()
    async with await trunkline.connect() as client, asyncio.TaskGroup() as orders:
        say("ready")
        while words := (await asyncio.to_thread(sys.stdin.readline)).split():
            if words == ["stop"]:
                stop.set()
            else:
                orders.create_task(report(obey(client, words, stop)))


asyncio.run(report(play()))
