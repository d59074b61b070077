"""The Debian package, the systemd unit, and the manifests for schedulers."""

import functools
import os
import shutil
import socket
import subprocess

import pytest

import images
from cluster import BINARY, PATIENCE, ROOT, Cluster

DEPLOY = ROOT / "deploy"

# The validators warn on standard error, so the tests here read that too.
run = functools.partial(images.run, stderr=subprocess.STDOUT)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deb")
    return folder / run(DEPLOY / "debian/build", BINARY, cwd=folder).splitlines()[-1]


@pytest.fixture(scope="module")
def unpacked(package):
    run("dpkg-deb", "--raw-extract", package, package.with_name("root"))
    return package.with_name("root")


def test_dpkg_installs_it_and_neither_an_upgrade_nor_a_purge_takes_the_key(package):
    tools = "dpkg dpkg-deb dpkg-split tar diff ldconfig start-stop-daemon getent useradd setpriv "
    tools += "sh cat chown ls mkdir mkfifo rm stat tr"
    script = """
        mkdir -p /var/lib/dpkg /var/log /tmp
        echo root:x:0:0::/:/bin/sh > /etc/passwd; echo root:x:0: > /etc/group
        dpkg --force-depends --install /package.deb
        key=$(cat /etc/trunkline/cluster.key)
        [ "$(stat -c '%U %a' /etc/trunkline/cluster.key)" = "trunkline 600" ]

        mkdir /var/lib/trunkline; chown trunkline /var/lib/trunkline
        echo "bootstrap = true" >> /etc/trunkline/node.toml
        mkfifo /tmp/said
        setpriv --reuid trunkline --regid trunkline --clear-groups \\
            trunkline node --name box --config /etc/trunkline/node.toml > /tmp/said &
        exec < /tmp/said; read ready
        export TRUNKLINE_KEY=/etc/trunkline/cluster.key
        trunkline class add upper -- tr a-z A-Z
        [ "$(trunkline call upper hello)" = HELLO ]
        kill $!; wait $!

        dpkg --force-depends --install /package.deb
        dpkg --purge trunkline
        [ ! -e /usr/bin/trunkline ]
        [ "$(cat /etc/trunkline/cluster.key)" = "$key" ]
        [ "$(ls /var/lib/trunkline)" ]
    """
    with images.base_image(*tools.split()) as base:
        given = ["--rm", "--network=none", f"--volume={package}:/package.deb:ro"]
        run("docker", "run", *given, base, "sh", "-exc", script)


def test_the_package_has_its_manual_completions_and_a_unit_that_verifies(unpacked):
    shared = unpacked / "usr/share"
    assert "bootstrap" in run("zcat", shared / "man/man1/trunkline-node.1.gz")
    assert "trunkline" in run(
        "bash",
        "-c",
        ". $0; complete -p trunkline",
        shared / "bash-completion/completions/trunkline",
    )
    unit = unpacked / "trunkline.service"
    text = (unpacked / "lib/systemd/system/trunkline.service").read_text()
    unit.write_text(text.replace("/usr/bin/", f"{unpacked}/usr/bin/"))
    assert "trunkline" not in run("systemd-analyze", "verify", "--man=no", unit)


def test_its_node_tells_systemd_when_it_is_ready_and_when_it_stops(unpacked, tmp_path):
    program, settings = unpacked / "usr/bin/trunkline", unpacked / "etc/trunkline/node.toml"
    key = settings.with_name("cluster.key")
    key.write_text(run(program, "keygen"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(PATIENCE)
        env = {
            "NOTIFY_SOCKET": systemd.getsockname(),
            "TRUNKLINE_NAME": "box",
            "PATH": os.environ["PATH"],
        }
        ports = [f"--{flag}=127.0.0.1:0" for flag in ("listen", "http", "nad")]
        command = [
            program,
            "node",
            "--config",
            settings,
            "--bootstrap",
            "--data",
            tmp_path / "data",
            *ports,
        ]
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as node:
            try:
                assert systemd.recv(100) == b"READY=1"
                server = node.stdout.readline().split()[1].removeprefix("listen=")
                client = {"TRUNKLINE_SERVER": server, "TRUNKLINE_KEY": key}
                run(program, "class", "add", "upper", "--", "tr", "a-z", "A-Z", env=client)
                assert run(program, "call", "upper", "hello", env=client) == "HELLO"
            finally:
                node.terminate()
            assert systemd.recv(100) == b"STOPPING=1"


def validate(path):
    report = run("kubernetes-validate", "--strict", path)
    assert "WARN" not in report
    return report.count("passed for resource")


def test_the_manifests_and_a_workers_job_are_valid(tmp_path):
    folder = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes")
    (folder / "cluster.key").write_text(run(BINARY, "keygen"))
    (tmp_path / "all.yaml").write_text(run("kubectl", "kustomize", folder))
    assert validate(tmp_path / "all.yaml") == 9

    (tmp_path / "kubectl").write_text("#!/bin/sh\nsed 's/generateName: .*-/name: worker/'")
    (tmp_path / "kubectl").chmod(0o755)
    env = {f"TRUNKLINE_{name}": "x" for name in ("NODE", "CLASS", "TOKEN")}
    env |= {
        "CLUSTER_KEY": folder / "cluster.key",
        "PATH": f"{tmp_path}:{os.path.dirname(BINARY)}:{os.defpath}",
    }
    job = run("sh", folder / "submit-job.sh", "image", env=env)
    (tmp_path / "job.yaml").write_text(job)
    assert "BEGIN CERTIFICATE" in job and validate(tmp_path / "job.yaml") == 1


def test_the_batch_classes_and_composes_prometheus_settings_are_taken(tmp_path):
    run("promtool", "check", "config", "--syntax-only", DEPLOY / "compose/prometheus.yml")
    with Cluster(tmp_path, 1) as cluster:
        for path in DEPLOY.glob("batch/*.toml"):
            cluster.run("apply", "-f", str(path))
        assert [row["mode"] for row in cluster.json("class", "list")] == ["batch", "batch"]
