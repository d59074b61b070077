"""What only the Python library has."""

import asyncio
import signal
import subprocess
import sys

import pytest
import trunkline
from opentelemetry import trace
from trunkline.v1 import disposition_pb2

from cluster import PATIENCE, Cluster, until

WORKER = """
import pathlib, time, trunkline

@trunkline.worker("upper", slots=2)
def upper(request):
    if request.text == "slow":
        pathlib.Path("begun").touch()
        while not pathlib.Path("go").exists():
            time.sleep(0.01)
    return {"number": 7}.get(request.text, request.body.upper())

trunkline.run(upper)
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), 1) as cluster:
        (cluster.home / "worker.py").write_text(WORKER)
        yield cluster


@pytest.fixture
def client(cluster):
    with trunkline.blocking.connect(cluster.servers["n1"]) as client:
        yield client


def test_a_signal_lets_a_worker_finish_what_it_has(cluster):
    env = cluster.env | {"TRUNKLINE_SERVER": cluster.servers["n1"]}
    worker = subprocess.Popen([sys.executable, "worker.py"], cwd=cluster.home, env=env)
    until("the worker", lambda: cluster.json("ps"))
    line = "import trunkline; print(trunkline.call('upper', 'slow').text)"
    caller = subprocess.Popen(
        [sys.executable, "-c", line], env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    until("its work", (cluster.home / "begun").exists)
    worker.send_signal(signal.SIGTERM)
    until("its slots to go", lambda: cluster.json("ps")[0]["free_slots"] == 0)
    (cluster.home / "go").touch()
    assert (caller.communicate(timeout=PATIENCE)[0], worker.wait(PATIENCE)) == (b"SLOW\n", 0)


def test_a_native_class_starts_a_worker_and_retires_it(cluster, client):
    terms = ["--mode", "native", "--idle-timeout", "300ms", "--dir", str(cluster.home)]
    cluster.run("class", "add", "upper", *terms, "--", sys.executable, "worker.py")
    assert client.call("upper", "hello").text == "HELLO"
    with pytest.raises(trunkline.Error, match="a body is bytes or str, not int"):
        client.call("upper", "number")
    until("a clean exit", lambda: "exited with status 0" in cluster.run("logs", "upper"))


def test_the_blocking_client_streams_and_replays(cluster, client):
    cluster.apply('class.cat.command = ["cat"]\nclass.log.audited = true')
    with client.open("cat") as connection:
        connection.write("one")
        connection.write_eof()
        assert b"".join(connection) == b"one"
    following = client.replay("log", follow=True)
    for body, replayed in (("old", True), ("new", False)):
        client.send("log", body, key="k")
        entry = next(following)
        assert (entry.body.decode(), entry.key, entry.replayed) == (body, "k", replayed)
    with pytest.raises(TypeError, match="timeout"):
        client.call("cat", timout=1)


def test_opentelemetrys_current_span_goes_with_a_call(cluster, client):
    cluster.run("class", "add", "context", "--", "printenv", "TRACEPARENT")
    span = trace.NonRecordingSpan(trace.SpanContext(0xABC, 0xDEF, False, trace.TraceFlags(1)))
    with trace.use_span(span):
        assert client.call("context").text.startswith(f"00-{0xABC:032x}-")


def test_more_sends_than_the_node_takes_at_once_wait_their_turn(cluster):
    @trunkline.worker("echo", slots=64)
    async def echo(request):
        return request.body

    async def flood():
        async with await trunkline.connect(cluster.servers["n1"]) as client:
            process = await client.attach("echo", slots=64)
            serving = asyncio.create_task(echo.serve_with(process))
            replies = await asyncio.gather(*(client.call("echo", str(n)) for n in range(10_000)))
            process.finish()
            await serving
            return [int(reply.text) for reply in replies]

    assert asyncio.run(flood()) == list(range(10_000))


def test_mistakes_name_their_cures_and_every_disposition_is_known():
    for terms, cure in (
        ({"servers": "a b"}, "host:port"),
        ({"ca": "absent"}, "trunkline ca"),
        ({"token": "é"}, "copy it"),
    ):
        with pytest.raises(trunkline.Error, match=cure):
            trunkline.blocking.connect(**terms)
    ours = {f"DISPOSITION_{known.name}": known.value for known in trunkline.Disposition}
    assert ours == dict(disposition_pb2.Disposition.items())
