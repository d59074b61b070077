"""The image and the Compose cluster, on a base made of this machine's shell and C library."""

import json
import os
import re
import shutil
import subprocess
import threading

import pytest
import trunkline

from cluster import BINARY, PATIENCE, ROOT, free_port, until
from images import base_image, run

NODES = ("n1", "n2", "n3")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    run("strip", "-o", folder / "trunkline", BINARY)
    with base_image("sh", "mkdir", "chown", "chmod", "mv", "cat", "sleep") as base:
        name, build = f"{base}-node", ["--network=none", f"--file={ROOT}/deploy/Dockerfile"]
        bases = [f"--build-arg={argument}={base}" for argument in ("BUILDER", "BASE")]
        run("docker", "build", *build, *bases, "-t", name, folder)
        yield name
        run("docker", "rmi", name)


class Compose:
    def __init__(self, image, folder):
        self.name, self.folder = image, folder
        self.ports = {name: str(free_port()) for name in ("N1", "N2", "N3", "N1_HTTP")}
        self.env = os.environ | {f"{name}_PORT": port for name, port in self.ports.items()}
        self.env |= {"TRUNKLINE_IMAGE": image, "OTEL_EXPORTER_OTLP_ENDPOINT": ""}
        # A name that Docker does not know is then asked of nobody else.
        private = {name: {"dns": ["127.0.0.1"]} for name in (*NODES, "observer")}
        (folder / "private.json").write_text(json.dumps({"services": private}))

    def __call__(self, *words):
        program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        files = [
            "-f",
            ROOT / "deploy/compose/docker-compose.yml",
            "-f",
            self.folder / "private.json",
        ]
        return run(*program, "-p", self.name, *files, *words, env=self.env)

    def container(self, node):
        labels = [
            f"--filter=label=com.docker.compose.{k}"
            for k in (f"project={self.name}", f"service={node}")
        ]
        return run("docker", "ps", "-aq", *labels).strip()

    def inspect(self, node):
        return json.loads(run("docker", "inspect", self.container(node)))[0]

    def verb(self, node, *words):
        return run("docker", "exec", self.container(node), "trunkline", *words)

    def status(self, node):
        return json.loads(self.verb(node, "status", "-o", "json"))

    def whole(self):
        def is_whole():
            if any(self.inspect(node)["State"]["Health"]["Status"] != "healthy" for node in NODES):
                return False
            status = self.status("n1")
            return status["leader"] and all(len(node["trunks"]) == 2 for node in status["nodes"])

        until("a whole cluster", is_whole)

    def cut(self, network, node):
        run("docker", "network", "disconnect", f"{self.name}_trunk-{network}", self.container(node))

    def mend(self, network, node):
        alias = f"--alias={node}-{network}"
        run(
            "docker",
            "network",
            "connect",
            alias,
            f"{self.name}_trunk-{network}",
            self.container(node),
        )


@pytest.fixture(scope="module")
def compose(image, tmp_path_factory):
    compose = Compose(image, tmp_path_factory.mktemp("compose"))
    try:
        compose("up", "-d")
        compose.whole()
        compose.verb("n1", "class", "add", "echo", "--mode", "lines", "--", "cat")
        compose.verb("n1", "user", "add", "load", "--call", "echo")
        yield compose
    finally:
        print(compose("logs", "--no-color", "--tail=60"))
        compose("--profile=observe", "down", "--volumes", "--timeout=1")


class Load(threading.Thread):
    """Calls over TLS from outside, never retried. Leaving it asserts that none has failed."""

    def __init__(self, compose, *addresses):
        super().__init__()
        servers = [f"https://127.0.0.1:{compose.ports[node.upper()]}" for node in NODES]
        token, ca = compose.verb("n1", "user", "token", "load"), compose.verb("n1", "ca")
        self.client = trunkline.blocking.connect(servers, token=token, ca=ca)
        self.addresses, self.count, self.failures, self.ended = addresses, 0, [], threading.Event()

    def run(self):
        while not self.ended.wait(0.002):
            try:
                address = self.addresses[self.count % len(self.addresses)]
                assert self.client.call(address, str(self.count)).text == str(self.count)
            except Exception as error:
                self.failures.append(error)
            self.count += 1

    def goes_on(self):
        count = self.count
        until("more calls", lambda: self.count > count + 50)

    def __enter__(self):
        self.start()
        self.goes_on()
        return self

    def __exit__(self, *_):
        self.ended.set()
        self.join()
        self.client.close()
        assert self.failures == []


def test_the_cluster_forms_and_speaks_only_tls(compose):
    assert compose.inspect("n1")["Config"]["User"] == "7400:7400"
    assert compose.verb("n2", "call", "echo@n3", "hello") == "hello"

    # Plain text reaches nothing, even with a good credential, and is told the cure.
    token, plain = compose.verb("n1", "user", "token", "load").strip(), "NOT_PERMITTED.*https://"
    server = f"127.0.0.1:{compose.ports['N1']}"
    with pytest.raises(trunkline.Error, match=plain):
        trunkline.blocking.connect(server, token=token)
    call = [BINARY, "call", "echo", "hello", f"--server={server}", f"--token={token}"]
    done = subprocess.run(call, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 3 and re.search(plain, done.stderr), done.stderr
    for route in ("healthz", "metrics", "v1/call/echo"):
        url = f"http://127.0.0.1:{compose.ports['N1_HTTP']}/{route}"
        assert re.match(plain, run("curl", "-s", "--noproxy", "*", "--oauth2-bearer", token, url))

    # What the profile gives Prometheus lets it in, and nothing less does.
    compose("--profile=observe", "run", "--rm", "--no-deps", "observer")
    given = [
        "docker",
        "run",
        "--rm",
        "--network=none",
        f"-v={compose.name}_observer:/given",
        "--entrypoint=cat",
        compose.name,
    ]
    (compose.folder / "ca.pem").write_text(run(*given, "/given/ca.pem"))
    curl = [
        "curl",
        "-s",
        "--noproxy",
        "*",
        "--cacert",
        compose.folder / "ca.pem",
        f"https://127.0.0.1:{compose.ports['N1_HTTP']}/metrics",
    ]
    assert "NOT_PERMITTED" in run(*curl)
    assert "trunkline_info" in run(
        *curl, "-H", f"Authorization: Bearer {run(*given, '/given/token').strip()}"
    )


@pytest.mark.parametrize("network", "ab")
def test_a_trunk_network_is_cut_and_no_call_fails(compose, network):
    with Load(compose, "echo@n2", "echo@n3") as load:
        for node in NODES:
            compose.cut(network, node)
        load.goes_on()
        for node in NODES:
            compose.mend(network, node)
        load.goes_on()
    compose.whole()


def test_the_leader_is_isolated(compose):
    leader = compose.status("n1")["leader"]
    other = next(node for node in NODES if node != leader)
    for network in "ab":
        compose.cut(network, leader)
    until("another leader", lambda: compose.status(other)["leader"] not in (leader, None, ""))
    compose.verb(other, "lid", "add", "meanwhile", other)
    assert compose.verb(leader, "call", "echo", "alone") == "alone"
    for network in "ab":
        compose.mend(network, leader)
    compose.whole()
    until("its tables", lambda: "meanwhile" in compose.verb(leader, "lid", "list", "--local"))


def test_a_container_is_made_again_at_a_new_address(compose):
    def addresses():
        networks = compose.inspect("n2")["NetworkSettings"]["Networks"]
        return {networks[f"{compose.name}_trunk-{network}"]["IPAddress"] for network in "ab"}

    before = addresses()
    run("docker", "rm", "--force", compose.container("n2"))
    squat = ["docker", "run", "-d", "--entrypoint=sleep"]
    squatters = [
        run(*squat, f"--network={compose.name}_trunk-{n}", compose.name, "300").strip()
        for n in "ab"
    ]
    try:
        compose("up", "-d", "--no-recreate")
        assert addresses().isdisjoint(before)
    finally:
        run("docker", "rm", "--force", *squatters)
    compose.whole()
    assert compose.verb("n1", "call", "echo@n2", "moved") == "moved"


def test_all_are_restarted_in_turn_and_no_call_fails(compose):
    with Load(compose, "echo") as load:
        for node in NODES:
            compose("restart", node)
            compose.whole()
            load.goes_on()
