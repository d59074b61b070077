"""A real local cluster, and waiting for things."""

import json
import os
import queue
import re
import socket
import subprocess
import threading
import time
import urllib.request
from pathlib import Path

BINARY = os.environ["TRUNKLINE_BIN"]
ROOT = Path(__file__).parents[2]
PATIENCE = 60

# Loopback is never reached through a proxy.
web = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(what, look):
    """Gives the first true result of `look`."""
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Cluster:
    """`trunkline dev`, on free ports, with a home of its own."""

    def __init__(self, home, nodes=3, **variables):
        self.home, self.children = home, []
        self.env = {"HOME": str(home), "PATH": os.environ["PATH"]}
        log = home / "dev.log"
        with log.open("w") as errors:
            command = [BINARY, "dev", "--port-base=0", f"--nodes={nodes}", f"--dir={home}/dev"]
            self.dev = subprocess.Popen(command, env=self.env | variables, stderr=errors)
        until("the cluster", lambda: "Stop it" in log.read_text() or self.dev.poll() is not None)
        welcome = log.read_text()
        found = re.findall(r"(n\d+)  server (\S+)  (\S+)  pid (\d+)", welcome)
        assert len(found) == nodes, welcome
        self.servers = {name: server for name, server, _, _ in found}
        self.urls = {name: url for name, _, url, _ in found}
        self.pids = {name: int(pid) for name, _, _, pid in found}
        self.telnet = re.search(r"telnet \S+ \d+", welcome)[0]
        self.link = re.search(r"\S+#token=\S+", welcome)[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in [*self.children, self.dev]:
            process.terminate()
            process.wait(PATIENCE)

    def run(self, *words, status=0, stdin=""):
        done = subprocess.run(
            [BINARY, *words],
            env=self.env,
            input=stdin,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    def json(self, *words):
        return json.loads(self.run(*words, "-o", "json"))

    def apply(self, tables):
        (self.home / "tables.toml").write_text(tables)
        self.run("apply", "-f", str(self.home / "tables.toml"))

    def post(self, node, path, body, **headers):
        """Gives the status and the body."""
        request = urllib.request.Request(self.urls[node] + path, body.encode(), headers)
        try:
            with web.open(request, timeout=PATIENCE) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()


class Node:
    """One `trunkline node`, for tests that stop and start it. Its cluster's key is in `home`."""

    def __init__(self, home, name, *flags, binary=BINARY):
        # `binary` is what the node runs from its next start, and `command` what runs the verbs.
        self.binary = self.command = binary
        self.home, self.log = home, home / f"{name}.log"
        self.server, self.nad, self.http = (f"127.0.0.1:{free_port()}" for _ in range(3))
        self.env = {"HOME": str(home), "PATH": os.environ["PATH"], "TRUNKLINE_KEY": "key"}
        self.flags = [f"--name={name}", f"--listen={self.server}", f"--nad={self.nad}", *flags]
        if not (home / "key").exists():
            (home / "key").write_text(self.run("keygen").stdout)

    def start(self):
        command = [self.binary, "node", f"--http={self.http}", *self.flags]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command, cwd=self.home, env=self.env, stdout=subprocess.PIPE, stderr=log
            )
        assert self.process.stdout.readline().startswith(b"ready"), self.log.read_text()
        return self

    __enter__ = start

    def __exit__(self, *_):
        self.process.terminate()
        self.process.communicate(timeout=PATIENCE)

    def run(self, *words, stdin=""):
        return subprocess.run(
            [self.command, *words],
            cwd=self.home,
            env=self.env | {"TRUNKLINE_SERVER": self.server},
            input=stdin,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )


class Scripted:
    """A program that takes orders, a line each: `puppet.py` or `puppet.rs`."""

    def __init__(self, command, env):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, env=env, **pipes)
        self.lines = queue.Queue()
        threading.Thread(
            target=lambda: [self.lines.put(line.strip()) for line in self.process.stdout]
        ).start()
        self.first = self.says()

    def tell(self, order):
        print(order, file=self.process.stdin, flush=True)

    def says(self, skipping="going"):
        while (line := self.lines.get(timeout=PATIENCE)) == skipping:
            pass
        return line

    def ask(self, order):
        self.tell(order)
        return self.says()

    def serves(self, name, slots=1):
        """Gives its specific name."""
        return self.ask(f"serve {name} {slots}").removeprefix("ok ")

    def goes_on(self):
        while not self.lines.empty():
            assert self.lines.get() == "going"
        assert self.says(skipping=None) == "going"
