"""Runs the manual's examples as they stand, each page in namespaces where its ports are free.

A block that cannot run here follows a comment that says why. Its commands must still parse.
A block of Python or TOML whose first line is `# NAME` is saved under that name.
"""

import os
import re
import shlex
import subprocess

import pytest

from cluster import BINARY, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PRELUDE = "trunkline dev &\ntrunkline class add upper -- tr a-z A-Z\ntrunkline call upper first\n"


def commands(kind, text):
    lines = text.replace("\\\n", "").splitlines()
    return lines if kind == "sh" else [line[2:] for line in lines if line.startswith("$ ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_work(page, tmp_path):
    script, expected = [], []
    for excuse, kind, text in BLOCK.findall(page.read_text()):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
        if kind not in ("sh", "console"):
            continue
        if not excuse:
            # What installs or tests the program has been run by now.
            script += [
                line for line in commands(kind, text) if not re.search(r"\bcargo |^pip ", line)
            ]
            expected += re.findall(r"^\w+$", text, re.MULTILINE) if kind == "console" else []
            continue
        for words in re.findall(
            r"(?:^| )trunkline ([a-z][^|>&#\n]*?)(?= -- | \.\.\.|[|>&#]|$)",
            "\n".join(commands(kind, text)),
            re.MULTILINE,
        ):
            subprocess.run(
                [BINARY, *shlex.split(words), "--help"], check=True, stdout=subprocess.DEVNULL
            )
    if not script:
        return
    script = "\n".join(script)
    script = script if "trunkline dev" in script else PRELUDE + script
    env = {
        "HOME": tmp_path,
        "USER": "root",
        "PATH": f"{os.path.dirname(BINARY)}:{os.environ['PATH']}",
    }
    alone = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
    command = [*alone, "bash", "-euxo", "pipefail", "-c", f"ip link set lo up\n{script}"]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=env,
        capture_output=True,
        text=True,
        timeout=120,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stderr
    assert [word for word in expected if word not in done.stdout] == []


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], f"{page.name}: {target}#{anchor}"
