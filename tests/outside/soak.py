"""Half an hour of churn, in which what a node holds must level off.

It is too long for every change:  tests/outside/run -s tests/outside/soak.py
"""

import contextlib
import getpass
import os
import socket
import threading
import time
from collections import Counter
from pathlib import Path

from cluster import Node, free_port

SECONDS = int(os.environ.get("SOAK_SECONDS", "1800"))
PARTS = 6

# What the last third may exceed the middle third by, besides a tenth.
SLACK = {"MiB of memory": 4, "descriptors": 8, "threads": 4, "children": 4, "MiB of disk": 16}

TABLES = """
class.once = { command = ["cat"], max = 2 }
class.echo = { command = ["cat"], mode = "lines", max = 2, max_idle = 0, idle_timeout = "1s" }
class.crash.command = ["sh", "-c", "kill -9 $$"]
class.slow = { command = ["sleep", "60"], max = 2 }
user.anonymous.call = ["once"]
[class.orders]
command = ["cat"]
mode = "lines"
audited = true
max_bytes = "8MiB"
id_window = "1m"
"""
LINES = ("x" * 500 + "\n") * 200


def held(node):
    """In the order of SLACK."""
    proc = Path(f"/proc/{node.process.pid}")
    status = dict(line.split(":") for line in (proc / "status").read_text().splitlines())
    children = disk = 0
    for task in proc.glob("task/*/children"):
        with contextlib.suppress(OSError):
            children += len(task.read_text().split())
    for folder, _, files in os.walk(node.data):
        for name in files:
            with contextlib.suppress(OSError):
                disk += os.stat(f"{folder}/{name}").st_blocks * 512
    memory, threads = int(status["VmRSS"].split()[0]) >> 10, int(status["Threads"])
    return memory, len(os.listdir(proc / "fd")), threads, children, disk >> 20


def chores(node, number):
    """Commands, each of them a client that comes and goes, and the exit code that each expects."""
    yield 0, ("call", "once", "hello"), ""
    yield 0, ("send", "echo", "--lines"), LINES
    yield 0, ("send", "orders", "--lines"), LINES
    yield 1, ("call", "crash", "x"), ""
    yield 4, ("call", "slow", "x", "--timeout=100ms"), ""
    yield 3, ("call", f"nobody{number}", "x"), ""
    yield 0, ("connect", "once"), LINES
    yield 0, ("class", "add", f"brief{number}", "--", "cat"), ""
    yield 0, ("call", f"brief{number}", "x"), ""
    yield 0, ("class", "rm", f"brief{number}"), ""
    yield 0, ("file", "put", "-", f"{node}:f{number}"), LINES
    yield 0, ("file", "rm", f"{node}:f{number}"), ""
    yield 0, ("job", "submit", node, "-"), "echo done"
    yield 0, ("status",), ""


def churn(nodes, telnet, enough, tally):
    for number in range(100 * SECONDS):
        if enough.wait(0.5):
            return
        node = nodes[number % 2]
        for code, words, stdin in chores(f"n{2 - number % 2}", number):
            done = node.run(*words, stdin=stdin)
            tally[words[0], "as expected" if done.returncode == code else done.stderr[:60]] += 1
            if words[0] == "job":
                job = done.stdout.strip()
        node.run("job", "cancel", job)
        node.run("job", "purge", job)
        with socket.create_connection(("127.0.0.1", telnet)) as terminal:
            terminal.sendall(b"once\r\nhello\r\n")
            terminal.recv(1000)


def test_memory_descriptors_children_and_disk_level_off(tmp_path):
    telnet, enough, tally = free_port(), threading.Event(), Counter()
    jobs = ["--jobs=1", f"--job-user={getpass.getuser()}"]
    nodes = [Node(tmp_path, "n1", "--bootstrap", f"--telnet=127.0.0.1:{telnet}", *jobs)]
    nodes += [Node(tmp_path, name, f"--join={nodes[0].nad}", *jobs) for name in ("n2", "n3")]
    with contextlib.ExitStack() as stack:
        for number, node in enumerate(nodes, 1):
            node.data = tmp_path / f"n{number}"
            node.flags.append(f"--data={node.data}")
            stack.enter_context(node)
        nodes[0].run("apply", "-f", "-", stdin=TABLES).check_returncode()
        churning = threading.Thread(target=churn, args=(nodes, telnet, enough, tally))
        churning.start()
        stack.callback(churning.join)
        stack.callback(enough.set)

        # n1 and n2 stay up and are measured. n3 is killed and drained by turns.
        samples, began = [], time.monotonic()
        while time.monotonic() < began + SECONDS:
            time.sleep(1)
            samples.append([max(pair) for pair in zip(*map(held, nodes[:2]), strict=True)])
            if len(samples) % 30 == 0:
                nodes[2].process.send_signal(9 if len(samples) % 60 else 15)
                nodes[2].process.communicate()
                nodes[2].start()
        assert churning.is_alive()

    print(*sorted(tally.items()), sep="\n")
    step, grown = len(samples) // PARTS, []
    for column, (name, slack) in enumerate(SLACK.items()):
        peaks = [max(row[column] for row in samples[n * step :][:step]) for n in range(PARTS)]
        print(f"{name}, at most, in each sixth: {peaks}")
        grown += [name] if max(peaks[4:]) > 1.1 * max(peaks[2:4]) + slack else []
    assert grown == []
    # A node that is killed takes some work with it.
    surprises = sum(count for (_, how), count in tally.items() if how != "as expected")
    assert surprises < tally.total() / 50
