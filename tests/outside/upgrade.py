"""From the last release to this tree, under that release's command and libraries.

The script `upgrade` builds the release, and runs this.
"""

import contextlib
import json
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cluster import BINARY, PATIENCE, Node, Scripted, until

RELEASE = Path(os.environ["RELEASE"])
RELEASED = str(RELEASE / "trunkline")
PUPPETS = {
    "python": [RELEASE / "python/bin/python", RELEASE / "source/tests/outside/puppet.py"],
    "rust": [RELEASE / "puppet"],
}
TABLES = """
class.upper = { command = ["tr", "a-z", "A-Z"] }
class.orders = { audited = true, mode = "lines", command = ["tee", "-a", "worked"] }
class.waiting = { audited = true }
"""
LARGE = "x" * (1 << 20)


def output(node, *words, stdin=""):
    done = node.run(*words, stdin=stdin)
    assert done.returncode == 0, done.stderr
    return done.stdout


def history(node, name):
    lines = output(node, "journal", "replay", name, "-o", "json").splitlines()
    return [(entry["seq"], entry["id"], entry["body"]) for entry in map(json.loads, lines)]


def status(node):
    """As this tree's command shows it."""
    env = node.env | {"TRUNKLINE_SERVER": node.server}
    command = [BINARY, "status", "-o", "json"]
    return json.loads(subprocess.check_output(command, cwd=node.home, env=env))


def refusal_to_start(node):
    command = [node.binary, "node", f"--http={node.http}", *node.flags]
    done = subprocess.run(
        command, cwd=node.home, env=node.env, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 1, done.stderr
    return done.stderr


class Load:
    """Calls and audited sends, by the released command and both libraries, with no retries."""

    def __init__(self, stack, nodes):
        self.node, self.servers = nodes[0], ",".join(node.server for node in nodes)
        output(self.node, "user", "add", "load", "--call=*", "--serve=*")
        token = output(self.node, "user", "token", "load").strip()
        env = {"TRUNKLINE_SERVER": self.servers, "TRUNKLINE_TOKEN": token}

        def puppet(library):
            started = Scripted(PUPPETS[library], env)
            stack.callback(started.process.kill)
            assert started.first == "ready"
            return started

        self.callers, self.senders = [], []
        for library, other in [("python", "rust"), ("rust", "python")]:
            puppet(other).serves(f"echo-{other}", slots=4)
            self.callers.append(puppet(library))
            self.callers[-1].tell(f"load call echo-{other}")
            self.senders.append(puppet(library))
            self.senders[-1].tell("load send orders")
        self.rounds, self.enough = 0, threading.Event()
        self.commands = stack.enter_context(ThreadPoolExecutor(1)).submit(self.run_commands)
        stack.callback(self.enough.set)

    def run_commands(self):
        while not self.enough.is_set():
            server = f"--server={self.servers}"
            assert output(self.node, "call", "upper", "hello", server) == "HELLO"
            output(self.node, "send", "orders", f"command-{self.rounds}", server)
            self.rounds += 1

    def goes_on(self):
        for puppet in self.callers + self.senders:
            puppet.goes_on()
        goal = self.rounds + 2
        until("the commands", lambda: self.rounds >= goal or self.commands.done())
        assert not self.commands.done(), self.commands.exception()

    def finish(self):
        """Gives how many messages were acknowledged."""
        self.enough.set()
        self.commands.result()
        answers = [puppet.ask("stop") for puppet in self.callers + self.senders]
        assert all(answer.startswith("ok ") for answer in answers), answers
        print("calls and sends by each library:", answers, "and by the command:", self.rounds)
        return self.rounds + sum(int(answer[3:]) for answer in answers[len(self.callers) :])


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def nodes(stack, tmp_path):
    """Three released nodes, with large messages that wait."""
    nodes = []
    for name in ["n1", "n2", "n3"]:
        place = f"--join={nodes[0].nad}" if nodes else "--bootstrap"
        flags = [place, f"--data={name}", "--snapshot-every=16"]
        nodes.append(stack.enter_context(Node(tmp_path, name, *flags, binary=RELEASED)))
    output(nodes[0], "apply", "-f", "-", stdin=TABLES)
    for number in range(3):
        output(nodes[0], "send", "waiting", f"--id={number}", stdin=LARGE)
    return nodes


def replace(nodes, node, binary, *, empty=False):
    """The steps of the operations page."""
    output(node, "drain", node.flags[0].removeprefix("--name="))
    assert node.process.wait(PATIENCE) == 0
    node.binary = binary
    if empty:
        node.flags[node.flags.index("--data=n3")] = "--data=n3-anew"
    node.start()

    def is_linked():
        return all(len(row["trunks"]) == len(nodes) - 1 for row in status(node)["nodes"])

    until("the trunks", is_linked)


def test_a_loaded_cluster_is_upgraded_node_by_node_and_loses_nothing(stack, nodes):
    n1, n2, n3 = nodes
    load = Load(stack, nodes)
    load.goes_on()
    steps = [
        (n1, BINARY, {}),
        (n2, BINARY, {}),
        # A released node gets the whole journal from upgraded ones, and one of those goes back.
        (n3, RELEASED, {"empty": True}),
        (n2, RELEASED, {}),
        (n3, BINARY, {}),
    ]
    for number, (node, binary, how) in enumerate(steps):
        replace(nodes, node, binary, **how)
        output(node, "class", "add", f"step-{number}")
        output(node, "send", "waiting", f"--id=step-{number}", stdin=LARGE)
        load.goes_on()
        assert status(n1)["level"] == 1
    rows = status(n1)["nodes"]
    assert [(row["level"], row["version"] == "0.1.0") for row in rows] == [
        (2, False),
        (1, True),
        (2, False),
    ]

    replace(nodes, n2, BINARY)
    for node in nodes:
        until("the level", lambda node=node: status(node)["level"] == 2)
    load.goes_on()
    acknowledged = load.finish()

    stored = history(n1, "orders")
    assert [number for number, _, _ in stored] == list(range(1, acknowledged + 1))
    for node in nodes:
        assert history(node, "orders") == stored
        assert [body for _, _, body in history(node, "waiting")] == [LARGE] * (3 + len(steps))
        assert output(node, "send", "waiting", "again", "--id=0") == "1\n"
        assert len(json.loads(output(node, "class", "list", "-o", "json"))) == 3 + len(steps)

    def queue():
        return json.loads(output(n1, "queue", "list", "orders", "-o", "json"))[0]

    until("the work", lambda: queue()["depth"] == 0)
    worked = (n1.home / "worked").read_text().splitlines()
    assert queue()["parked"] == 0 and len(worked) >= acknowledged
    assert set(worked) == {body for _, _, body in stored}

    # It is now too late to go back, and the release says so before it changes anything.
    output(n3, "drain", "n3")
    n3.process.wait(PATIENCE)
    n3.binary = RELEASED
    assert "has format 2, and this release reads up to format 1" in refusal_to_start(n3)
    late = Node(n1.home, "n4", f"--join={n1.nad}", "--data=n4", binary=RELEASED)
    assert "it is at level 2" in refusal_to_start(late)
    n3.binary = BINARY
    assert history(n3.start(), "orders") == stored


def test_a_released_backup_restores_and_a_newer_one_is_refused_by_name(stack, nodes, tmp_path):
    output(nodes[0], "backup", "released.backup")
    new = stack.enter_context(Node(tmp_path, "new", "--bootstrap", "--data=new"))
    new.command = RELEASED
    output(new, "restore", "released.backup")
    assert history(new, "waiting") == history(nodes[0], "waiting")
    assert output(new, "send", "waiting", "again", "--id=2") == "3\n"
    assert output(new, "call", "upper", "hello") == "HELLO"

    output(new, "backup", "newer.backup")
    assert "has format 2" in nodes[0].run("restore", "newer.backup").stderr
