"""A node on a small file system that really fills."""

import contextlib
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cluster import Node, until

MESSAGE = "x" * (1 << 20)


@pytest.fixture
def disk(tmp_path):
    """160 MiB, mounted in a namespace of its own and reached through the process that holds it."""
    script = 'mount -t tmpfs -o size=160m disk "$0" && echo mounted && read -r _'
    (tmp_path / "disk").mkdir()
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path / "disk"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"mounted\n"
        yield Path(f"/proc/{holder.pid}/root{tmp_path}/disk")


def fill(path):
    with path.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
        for _ in range(1000):
            file.write(MESSAGE.encode())


def refused(done, *words):
    return done.returncode == 3 and all(word in done.stderr for word in ("LIMIT_REACHED", *words))


def stored(node):
    return [
        (entry["seq"], len(entry["body"]))
        for entry in map(
            json.loads, node.run("journal", "replay", "orders", "-o", "json").stdout.splitlines()
        )
    ]


def test_durable_writes_are_refused_and_all_is_intact_once_there_is_room(tmp_path, disk):
    ballast = disk / "ballast"
    ballast.write_text(MESSAGE * 60)
    with Node(tmp_path, "n1", "--bootstrap", f"--data={disk}/n1") as node:
        node.run("class", "add", "orders", "--audited").check_returncode()
        node.run("class", "add", "upper", "--", "tr", "a-z", "A-Z").check_returncode()
        sends = (node.run("send", "orders", stdin=MESSAGE) for _ in range(100))
        count, last = next((n, sent) for n, sent in enumerate(sends) if sent.returncode)
        assert count > 5 and refused(last, "n1's disk is full", "make room"), last.stderr
        assert node.run("class", "add", "still", "--", "true").returncode == 0

        fill(ballast)
        assert refused(node.run("class", "add", "late", "--", "true"), "disk is full")
        assert refused(node.run("file", "put", "-", "n1:late", stdin="late"), "disk is full")
        assert node.run("call", "upper", "hello").stdout == "HELLO"

        ballast.unlink()
        assert node.run("send", "orders", "-", stdin=MESSAGE).stdout == f"{count + 1}\n"
        assert stored(node) == [(n + 1, len(MESSAGE)) for n in range(count + 1)]


def test_a_follower_whose_disk_fills_under_load_stays_up_and_catches_up(tmp_path, disk):
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(Node(tmp_path, "n1", "--bootstrap", "--data=n1"))
        stack.enter_context(Node(tmp_path, "n2", f"--join={first.nad}", "--data=n2"))
        small = stack.enter_context(
            Node(tmp_path, "n3", f"--join={first.nad}", f"--data={disk}/n3")
        )
        first.run("class", "add", "orders", "--audited").check_returncode()
        first.run("class", "add", "upper", "--on=n3", "--", "tr", "a-z", "A-Z").check_returncode()
        senders = stack.enter_context(ThreadPoolExecutor(3))
        for rounds in range(1, 4):
            sends = [senders.submit(first.run, "send", "orders", stdin=MESSAGE) for _ in range(9)]
            sends[0].result()
            fill(disk / "ballast")
            for send in sends:
                send.result().check_returncode()
            first.run("send", "orders", stdin=MESSAGE).check_returncode()
            first.run("class", "add", f"class-{rounds}").check_returncode()
            assert refused(small.run("send", "orders", "late"), "n3's disk is full")
            assert "n3's disk is full" in first.run("status").stdout
            assert small.run("call", "upper", "hello").stdout == "HELLO"

            (disk / "ballast").unlink()
            whole = [(n + 1, len(MESSAGE)) for n in range(10 * rounds)]
            until("n3 to catch up", lambda whole=whole: stored(small) == whole)
        assert small.process.poll() is None

        small.__exit__()
        small.start()
        assert stored(small) == whole
        assert "class-3" in small.run("class", "list").stdout
        assert "damaged" not in small.log.read_text()
