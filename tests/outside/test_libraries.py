"""One set of scenarios, for each library as the caller and each as the worker."""

import itertools
import os
import signal
import sys
from pathlib import Path

import pytest

from cluster import BINARY, Cluster, Scripted, until

PUPPETS = {
    "python": [sys.executable, str(Path(__file__).with_name("puppet.py"))],
    "rust": [str(Path(BINARY).parent / "examples/puppet")],
}
names = (f"class-{n}" for n in itertools.count())


class Puppet(Scripted):
    def __init__(self, library, cluster, *nodes, **variables):
        servers = ",".join(cluster.servers[node] for node in nodes)
        super().__init__(PUPPETS[library], cluster.env | {"TRUNKLINE_SERVER": servers} | variables)
        cluster.children.append(self.process)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), 2) as cluster:
        yield cluster


@pytest.fixture(params=itertools.product(PUPPETS, repeat=2), ids=" calls ".join)
def libraries(request):
    return request.param


@pytest.fixture
def pair(cluster, libraries):
    """A caller, a worker on another node, and a class of their own."""
    caller, worker = Puppet(libraries[0], cluster, "n1"), Puppet(libraries[1], cluster, "n2")
    yield caller, worker, next(names)
    caller.process.kill()
    worker.process.kill()


def test_calls_sends_alarms_and_connections(pair):
    caller, worker, name = pair
    process = worker.serves(name)
    for to in (name, f"{name}@n2", process):
        assert caller.ask(f"call {to} héllo") == "ok héllo"
    assert caller.ask(f"call {name} header:colour colour=red") == "ok red"
    assert (caller.ask(f"send {name} note"), worker.says()) == (f"ok {process}", "took note")
    assert (caller.ask(f"alarm {process} -7"), worker.says()) == ("ok alarmed", "alarm -7")
    assert caller.ask(f"stream {name} 5000000") == "ok true"
    assert caller.ask(f"large {name} 3000000") == "ok 3000000"
    assert caller.ask(f"large {name} 100000000").startswith("error MESSAGE_TOO_LONG no")
    assert caller.ask("call nobody x").startswith("error BAD_GENERIC_NAME no")
    failure = caller.ask(f"call {name} fail")
    assert failure.startswith("error WORKER_FAILED yes") and "out of ink" in failure


def test_slots_cancellation_and_a_workers_end(pair, cluster):
    caller, worker, name = pair
    process = worker.serves(name, slots=2)
    for _ in range(2):
        caller.tell(f"abandon {name} hang")
        assert worker.says() == "hanging"
    assert caller.ask(f"call {name} x no_wait=1").startswith("error NO_RECEIVE_PENDING no")
    caller.tell("stop")
    assert [caller.says(), caller.says(), worker.says(), worker.says()] == 2 * [
        "ok abandoned"
    ] + 2 * ["cancelled"]
    assert caller.ask(f"call {name} x") == "ok x"
    assert caller.ask(f"call {name} hang timeout=1000").startswith("error TIMEOUT_EXCEEDED")
    assert [worker.says(), worker.says()] == ["hanging", "cancelled"]
    cluster.run("stop", process)
    assert worker.says() == "ok finished"

    worker.serves(name)
    caller.tell(f"call {name} hang")
    assert worker.says() == "hanging"
    worker.process.kill()
    assert caller.says().startswith("error PROCESS_DIED")


def test_audited_messages_and_replay(pair, cluster):
    caller, worker, name = pair
    cluster.run("class", "add", name, "--audited", "--retry-delay", "1ms")
    answers = [caller.ask(f"send {name} {order}") for order in ("a one", "b", "a one")]
    assert answers == ["ok 1 false", "ok 2 false", "ok 1 true"]
    worker.serves(name)
    assert caller.ask(f"call {name} flaky") == "ok attempt-2"
    assert caller.ask(f"replay {name} 1") == "ok 2=b 3=flaky"


def test_trace_context_reaches_a_workers_own_calls(pair, cluster):
    caller, worker, name = pair
    worker.serves(name, slots=2)
    trace = os.urandom(16).hex()
    seen = caller.ask(
        f"call {name} relay:{name}:header:traceparent traceparent=00-{trace}-{'1' * 16}-01"
    )
    assert seen.startswith(f"ok 00-{trace}-")
    spans = {span["span_id"]: span for span in cluster.json("trace", trace)}
    inner_call = spans[spans[seen.split("-")[2]]["parent_id"]]
    assert spans[inner_call["parent_id"]]["name"] == f"process {name}"


def test_tokens_and_tls(libraries, cluster):
    name = next(names)
    cluster.run("user", "add", name, "--call", name, "--serve", name)
    token, ca = cluster.run("user", "token", name).strip(), cluster.run("ca")
    secure = {"TRUNKLINE_SERVER": f"https://{cluster.servers['n1']}", "TRUNKLINE_CA": ca}
    caller, worker = (
        Puppet(library, cluster, **secure, TRUNKLINE_TOKEN=token) for library in libraries
    )
    worker.serves(name)
    assert caller.ask(f"call {name} who") == f"ok {name}"
    assert caller.ask("call other x").startswith("error NOT_PERMITTED no")
    assert Puppet(libraries[0], cluster, **secure, TRUNKLINE_TOKEN="wrong").first.startswith(
        "error NOT_PERMITTED no"
    )
    assert Puppet(libraries[0], cluster, **secure | {"TRUNKLINE_CA": ""}).first.startswith(
        "error N"
    )
    cluster.run("user", "disable", name)
    assert worker.says().startswith("error NOT_PERMITTED")


def test_no_call_fails_in_a_drain_and_no_audited_send_in_a_crash(libraries, tmp_path):
    with Cluster(tmp_path, 5) as cluster:
        caller = Puppet(libraries[0], cluster, "n1", "n3", "n5")
        worker = Puppet(libraries[1], cluster, "n1", "n3", "n5")
        worker.serves("echo", slots=2)
        caller.tell("load call echo")
        caller.goes_on()
        cluster.run("drain", "n1")
        caller.goes_on()
        assert caller.ask("stop").startswith("ok ")
        assert (caller.ask("node"), worker.ask("node")) == ("ok n3", "ok n3")

        cluster.run("class", "add", "orders", "--audited")
        sender = Puppet(libraries[0], cluster, "n3", "n5")
        sender.tell("load send orders")
        caller.tell("call echo hang")
        assert worker.says() == "hanging"
        sender.goes_on()
        os.kill(cluster.pids["n3"], signal.SIGKILL)
        assert caller.says().startswith("error TRANSMISSION_ERROR unknown")
        assert worker.says() == "cancelled"
        until("the worker", lambda: caller.ask("call echo back retry=3") == "ok back")
        sender.goes_on()
        sent = int(sender.ask("stop").removeprefix("ok "))
        assert len(sender.ask("replay orders 0").split()) - 1 == sent
